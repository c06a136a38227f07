use std::collections::BTreeMap;

use proptest::prelude::*;

use super::*;

type Model = BTreeMap<String, BTreeMap<String, String>>;

fn model(parsed: &Profiles) -> Model {
    let properties = |section: &Section| {
        section.properties.iter().map(|(key, it)| (key.clone(), it.text().into())).collect()
    };
    parsed.profiles.iter().map(|(name, section)| (name.clone(), properties(section))).collect()
}

fn value(config: &str, key: &str) -> Option<String> {
    let parsed = parse(format!("[profile a]\n{config}").as_bytes(), b"");
    assert_eq!(parsed.profiles["a"].fault, None, "{config}");
    parsed.profiles["a"].text(key).map(Into::into)
}

fn fault_line(config: &str) -> Option<usize> {
    Some(
        parse(format!("[profile a]\n{config}").as_bytes(), b"").profiles["a"]
            .fault
            .as_ref()?
            .spot
            .line,
    )
}

#[test]
fn a_comment_ends_a_value_but_not_a_commands_quotes() {
    assert_eq!(value("region = 'x' # 'y'", "region").unwrap(), "x");
    assert_eq!(value("region = it's ; y", "region").unwrap(), "it's");
    let command = r#"run "a ; b" 'c # d' e\ #f"#;
    assert_eq!(
        value(&format!("credential_process = {command} ; note"), "credential_process").unwrap(),
        command
    );
}

#[test]
fn an_indented_key_is_a_key_and_a_sub_property_is_not() {
    assert_eq!(value("region = x\n  role_arn = y", "role_arn").unwrap(), "y");
    assert_eq!(value("region = x\n  role_arn: y", "role_arn").unwrap(), "y");
    assert_eq!(value("aws_session_token =\n  region = y", "region").unwrap(), "y");
    assert_eq!(value("s3 =\n  region = y", "region"), None);
    assert_eq!(
        value("credential_process = env\n  A=b run", "credential_process").unwrap(),
        "env\nA=b run"
    );
}

#[test]
fn a_line_that_was_meant_to_count_is_never_passed_over() {
    for line in [
        "role_arn arn:aws:iam::1:role/a",
        "role arn = x",
        "export AWS_ACCESS_KEY_ID=x",
        "word",
        "  role_arn x",
    ] {
        assert_eq!(fault_line(&format!("region = x\n{line}")), Some(3), "{line}");
    }
    assert_eq!(fault_line("aws_secret_access_key = ab\n  cd"), Some(3));
}

#[test]
fn keys_under_a_broken_header_join_no_profile_and_spoil_the_one_meant() {
    for header in
        ["[profile b", "profile b]", "[profile b] role_arn = x", "[profile b role_arn = x"]
    {
        let parsed = parse(
            format!("[profile a]\nregion = x\n{header}\nk = v\n").as_bytes(),
            b"[b]\nown = 1\n",
        );
        assert_eq!(parsed.profiles["a"].fault, None, "{header}");
        assert_eq!(parsed.profiles["b"].fault.as_ref().unwrap().spot.line, 3, "{header}");
        assert!(parsed.profiles.values().all(|section| section.get("k").is_none()), "{header}");
    }
}

#[test]
fn the_usual_slips_say_what_to_write() {
    let parsed = parse(b"[DEFAULT]\n[dev]\n[profile a b]\n", b"[profile ci]\n");
    let hints: Vec<_> = parsed.slips.values().map(|slip| slip.hint.as_str()).collect();
    assert_eq!(
        hints,
        ["write [profile \"a b\"]", "write [ci]", "write [default]", "write [profile dev]"]
    );
    assert!(parsed.profiles.is_empty());
}

#[test]
fn a_legacy_byte_changes_only_its_own_line() {
    let parsed = parse(b"# caf\xe9\n[profile \xc3\xa9]\n[profile \xfc]\n", b"");
    assert_eq!(parsed.profiles.keys().collect::<Vec<_>>(), ["é", "ü"]);
    assert_eq!(parsed.warnings.iter().map(|warning| warning.spot.line).collect::<Vec<_>>(), [3]);
}

/// One way that people and editors write the same profiles.
#[derive(Clone, Debug)]
struct Style {
    newline: &'static str,
    indent: &'static str,
    separator: &'static str,
    quote: &'static str,
    comment: &'static str,
    upper_case: bool,
    final_newline: bool,
    encoding: u8,
}

fn style() -> impl Strategy<Value = Style> {
    let one = |options: &[&'static str]| proptest::sample::select(options.to_vec());
    let text = (
        one(&["\n", "\r\n", "\r"]),
        one(&["", "  ", "\t", "\u{a0}"]),
        one(&["=", " = ", ": ", "\u{a0}=\u{a0}"]),
        one(&["", "\"", "'"]),
        one(&["", " # a = b", "\t; [c]"]),
    );
    (text, any::<(bool, bool)>(), 0..5u8).prop_map(
        |((newline, indent, separator, quote, comment), (upper_case, final_newline), encoding)| {
            Style {
                newline,
                indent,
                separator,
                quote,
                comment,
                upper_case,
                final_newline,
                encoding,
            }
        },
    )
}

fn profiles() -> impl Strategy<Value = Model> {
    let properties =
        proptest::collection::btree_map("[a-z][a-z_]{0,8}", "[A-Za-z0-9/+=:é]{1,12}", 1..4);
    proptest::collection::btree_map("[a-z]{1,4}([ :.é][a-z]{1,3})?", properties, 1..5)
}

fn render(profiles: &Model, style: &Style) -> Vec<u8> {
    let Style { indent, separator, quote, comment, .. } = style;
    let mut lines = Vec::new();
    for (name, properties) in profiles {
        lines.push(format!("{}{comment}", profile_header(name, File::Config)));
        for (key, value) in properties {
            let key = if style.upper_case { key.to_uppercase() } else { key.clone() };
            lines.push(format!("{indent}{key}{separator}{quote}{value}{quote}{comment}"));
        }
    }
    lines.extend(style.final_newline.then(String::new));
    let text = lines.join(style.newline);
    match style.encoding {
        0 => text.into_bytes(),
        1 => format!("\u{feff}{text}").into_bytes(),
        2 => format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        3 => format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_be_bytes).collect(),
        _ => encoding_rs::WINDOWS_1252.encode(&text).0.into(),
    }
}

proptest! {
    #![proptest_config(crate::source::fixture::seeded(256))]

    #[test]
    fn every_style_reads_as_the_same_profiles(profiles in profiles(), style in style()) {
        let parsed = parse(&render(&profiles, &style), b"");
        prop_assert_eq!(model(&parsed), profiles);
        prop_assert!(parsed.profiles.values().all(|section| section.fault.is_none()));
    }

    #[test]
    fn an_edit_leaves_the_rest_as_it_was(mut profiles in profiles(), style in style()) {
        let before = render(&profiles, &style);
        let appended = edit::append(&before, "[profile added]\nk = v\n");
        prop_assert!(appended.starts_with(&before));
        let (name, properties) = profiles.iter_mut().next().unwrap();
        let (key, _) = properties.pop_first().unwrap();
        let after = edit::remove_keys(&appended, File::Config, name, &[&key]).unwrap();
        profiles.insert("added".into(), [("k".into(), "v".into())].into());
        prop_assert_eq!(model(&parse(&after, b"")), profiles);
        prop_assert_eq!(encoding::raw_lines(&after).len() + 1, encoding::raw_lines(&appended).len());
    }

    #[test]
    fn a_bad_line_spoils_no_other_profile_and_is_never_quoted(before in "[ a=:#\"'\\\\\\[\\]\t]{0,6}", after in "[ a=:#\"'\\\\\\[\\]\t]{0,6}") {
        let text = format!("[profile first]\nk = 1\n[profile bad]\nk = 2\n{before}x SECRET y{after}\n[profile last]\nk = 3\n");
        let parsed = parse(text.as_bytes(), b"");
        for (name, value) in [("first", "1"), ("last", "3")] {
            prop_assert_eq!(&model(&parsed)[name], &[("k".into(), value.into())].into());
            prop_assert_eq!(&parsed.profiles[name].fault, &None);
        }
        let faults = parsed.profiles.values().filter_map(|section| section.fault.as_deref());
        let said = format!("{:?}", faults.chain(&parsed.warnings).collect::<Vec<_>>());
        prop_assert!(!said.contains("SECRET"), "{}", said);
    }
}
