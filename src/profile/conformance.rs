//! The AWS SDKs' shared test cases, from the folder that `AWS_CONFORMANCE_DIR` names.

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::{Value, json};

use super::{Profiles, Section, parse};
use crate::platform::{Env, Paths};

fn cases(file: &str) -> Vec<Value> {
    let dir = std::env::var("AWS_CONFORMANCE_DIR").expect("AWS_CONFORMANCE_DIR");
    let json: Value =
        serde_json::from_slice(&std::fs::read(Path::new(&dir).join(file)).unwrap()).unwrap();
    json["tests"].as_array().unwrap().clone()
}

fn shape(sections: &BTreeMap<String, Section>) -> Value {
    let properties = |section: &Section| {
        section.properties.iter().map(|(key, it)| (key, it.text())).collect::<Value>()
    };
    sections.iter().map(|(name, section)| (name, properties(section))).collect()
}

/// Where the AWS CLI accepts a form that the cases refuse, credkeep accepts it.
fn own_result(name: &str) -> Option<Value> {
    Some(match name {
        // `key: value` is a property to the AWS CLI.
        "Property definitions must contain an equals sign." => json!({"foo": {"key": "value"}}),
        // The AWS CLI takes any character in a name.
        "Profile names support alphanumeric characters and - / . % @ _ : +" => {
            json!({"some-thing:long/the_one%only.foo@bar+": {}, "foo!bar": {}})
        }
        // In the credentials file, the AWS CLI takes the whole header as the name, spaces and all.
        "Invalid profile names are ignored." => json!({"in valid 2": {"name2": "value2"}}),
        // The AWS CLI takes the later of the two.
        "Default profile with profile prefix overrides default profile without prefix when profile prefix is first." =>
        {
            json!({"default": {"name2": "value2"}})
        }
        _ => return None,
    })
}

fn faults(parsed: &Profiles) -> impl Iterator<Item = usize> {
    parsed.profiles.values().filter_map(|section| Some(section.fault.as_ref()?.spot.line))
}

#[test]
#[ignore = "needs AWS_CONFORMANCE_DIR"]
fn the_parser_cases() {
    let (cases, mut differing) = (cases("profile-parser-tests.json"), 0);
    for case in &cases {
        let (name, input) = (case["name"].as_str().unwrap(), |file: &str| {
            case["input"][file].as_str().unwrap_or_default()
        });
        let parsed = parse(input("configFile").as_bytes(), input("credentialsFile").as_bytes());
        let own = own_result(name);
        differing += usize::from(own.is_some());
        if own.is_none() && case["output"]["errorContaining"].is_string() {
            // Each such case goes wrong on its last line.
            let lines: Vec<_> =
                faults(&parsed).chain(parsed.warnings.iter().map(|it| it.spot.line)).collect();
            assert!(lines.contains(&input("configFile").lines().count()), "{name}: {lines:?}");
            continue;
        }
        let expected = &case["output"]["config"];
        assert_eq!(
            &shape(&parsed.profiles),
            own.as_ref().unwrap_or(&expected["profiles"]),
            "{name}"
        );
        assert_eq!(
            &shape(&parsed.sso_sessions),
            expected.get("sso_sessions").unwrap_or(&json!({})),
            "{name}"
        );
        assert_eq!(faults(&parsed).count(), 0, "{name}");
    }
    assert_eq!((cases.len(), differing), (65, 4));
}

#[test]
#[ignore = "needs AWS_CONFORMANCE_DIR"]
fn the_file_location_cases() {
    let mut cases = cases("file-location-tests.json");
    cases.retain(|case| (case["platform"] == "windows") == cfg!(windows));
    assert_eq!(cases.len(), if cfg!(windows) { 5 } else { 4 });
    for case in cases {
        let variables = case["environment"].as_object().unwrap().iter();
        let env = Env::of(
            &variables
                .map(|(name, value)| (name.as_str(), value.as_str().unwrap()))
                .collect::<Vec<_>>(),
        );
        let paths = Paths::new(&env).unwrap();
        assert_eq!(json!(paths.aws_config), case["configLocation"], "{}", case["name"]);
        assert_eq!(json!(paths.aws_credentials), case["credentialsLocation"], "{}", case["name"]);
        assert_eq!(
            env.profile().unwrap_or("default"),
            case["profile"].as_str().unwrap_or("default")
        );
    }
}
