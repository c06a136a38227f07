use proptest::prelude::*;

use super::fixture::{catalog, seeded};
use crate::model::Plan;
use crate::model::step::Step;

const KEYS: &str = "[base]\naws_access_key_id = AKIA1\naws_secret_access_key = marked-secret\n";

fn plan(config: &str, name: &str) -> crate::model::Result<Plan> {
    let catalog = catalog(config.as_bytes(), KEYS.as_bytes(), b"");
    catalog.find(&catalog.id(name))?.plan.clone()
}

fn role(name: &str, source: &str, more: &str) -> String {
    format!(
        "[profile {name}]\nrole_arn = arn:aws:iam::123456789012:role/{name}\nsource_profile = {source}\n{more}\n"
    )
}

#[test]
fn a_chain_may_have_thirty_two_roles_and_no_more() {
    let config: String = (1..=33)
        .map(|n| {
            role(&format!("r{n}"), &if n == 1 { "base".into() } else { format!("r{}", n - 1) }, "")
        })
        .collect();
    assert_eq!(plan(&config, "r32").unwrap().prefixes().count(), 33);
    assert!(plan(&config, "r33").unwrap_err().message.contains("more than 32 roles"));
}

#[test]
fn roles_in_two_regions_share_one_mfa_session() {
    let config = role("a", "base", "mfa_serial = device\nregion = eu-west-1")
        + &role("b", "base", "mfa_serial = device\nmfa_process = code");
    let [a, b] = ["a", "b"].map(|name| plan(&config, name).unwrap());
    assert!(matches!(a.source().unwrap().step(), Step::Session(_)));
    assert_eq!(a.source().unwrap().key(), b.source().unwrap().key());
    assert_ne!(a.key(), b.key());
}

#[test]
fn a_sources_mfa_serial_is_not_skipped_by_a_long_role() {
    let plan = plan(
        &(role("a", "base", "duration_seconds = 7200") + "[profile base]\nmfa_serial = device\n"),
        "a",
    )
    .unwrap();
    assert!(plan.needs_code_each_renewal());
    assert!(matches!(plan.source().unwrap().step(), Step::Keys(_)));
}

#[test]
fn debug_output_holds_no_secret() {
    let config = role("a", "base", "external_id = marked-external")
        + "[profile p]\ncredential_process = run marked-argument\n";
    let settings = "[connection c]\nRoleArn = arn:aws:iam::123456789012:role/c\nUseOAuth = true\nOAuthUrl = https://example.com/?marked-query\nOAuthClientId = marked-id\nOAuthClientSecret = marked-client\n";
    let catalog = catalog(config.as_bytes(), KEYS.as_bytes(), settings.as_bytes());
    assert_eq!(catalog.plans().count(), 4);
    assert!(!format!("{:?}", catalog.entries()).contains("marked"));
}

/// Each setting that decides whose credentials a chain gives, with values that differ in little.
const CHOICES: [(&str, &str, [&str; 3]); 11] = [
    ("base", "aws_access_key_id", ["A", "AB", "a"]),
    ("base", "aws_secret_access_key", ["BC", "C", "c"]),
    ("base", "aws_session_token", ["", "T", "TT"]),
    (
        "middle",
        "role_arn",
        [
            "arn:aws:iam::111111111111:role/r",
            "arn:aws:iam::222222222222:role/r",
            "arn:aws:iam::111111111111:role/p/r",
        ],
    ),
    ("middle", "external_id", ["", "ab", "abc"]),
    ("middle", "role_session_name", ["cd", "ccd", "CD"]),
    (
        "top",
        "role_arn",
        [
            "arn:aws:iam::111111111111:role/r",
            "arn:aws:iam::222222222222:role/r",
            "arn:aws:iam::111111111111:role/R",
        ],
    ),
    ("top", "mfa_serial", ["", "one", "two"]),
    ("top", "duration_seconds", ["", "900", "901"]),
    ("top", "region", ["us-east-1", "us-east-2", "eu-west-1"]),
    ("top", "endpoint_url", ["", "http://127.0.0.1:1", "http://127.0.0.1:2"]),
];

fn chosen(picks: &[usize; 11], order: &[usize]) -> Plan {
    let lines = order.iter().map(|&index| {
        let (profile, key, values) = CHOICES[index];
        format!("# note {index}\n[profile {profile}]\n{key} = {}\n", values[picks[index]])
    });
    let config = lines.collect::<String>()
        + "[profile top]\nsource_profile = middle\n[profile middle]\nsource_profile = base\n";
    catalog(config.as_bytes(), b"", b"").get("profile:top").unwrap().plan.clone().unwrap()
}

proptest! {
    #![proptest_config(seeded(512))]

    /// The cache holds credentials by key, so two plans share them only where their keys are equal.
    #[test]
    fn two_plans_never_share_credentials(
        picks in proptest::array::uniform11(0..3usize),
        changes in proptest::collection::vec((0..11usize, 0..3usize), 0..3),
        order in Just((0..11).collect::<Vec<usize>>()).prop_shuffle(),
    ) {
        let mut other = picks;
        changes.into_iter().for_each(|(index, pick)| other[index] = pick);
        let (first, second) = (chosen(&picks, &(0..11).collect::<Vec<_>>()), chosen(&other, &order));
        prop_assert_eq!(first.key() == second.key(), picks == other);
        let base = |plan: &Plan| plan.prefixes().last().unwrap().key();
        prop_assert_eq!(base(&first) == base(&second), picks[..3] == other[..3]);
    }
}

#[test]
fn a_variable_that_no_source_reads_makes_no_other_catalog() {
    use crate::platform::Env;
    let read = |pairs| super::Inputs::variables(&Env::of(pairs), &Default::default());
    assert!(
        read(&[("AWS_S3_BUCKET", "a"), ("AWS_ACCOUNT_ID", "1"), ("AWS_PROFILE", "a")]) == read(&[])
    );
    assert!(read(&[("AWS_ENDPOINT_URL_STS", "a")]) != read(&[]));
}
