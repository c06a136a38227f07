use super::*;
use crate::model::Secret;
use crate::source::fixture;

const CONFIG: &str = "
[default]
region = eu-west-1
[profile dev]
role_arn = arn:aws:iam::111111111111:role/Dev
source_profile = base
[profile prod]
credential_process = keys
";
const CREDENTIALS: &str = "[base]\naws_access_key_id = AKIA1\naws_secret_access_key = s\n";

/// For the CLI, boto3 and JavaScript.
fn found(variables: &Variables, generated: Option<&Generated>) -> [String; 3] {
    let catalog = fixture::catalog(CONFIG.as_bytes(), CREDENTIALS.as_bytes(), b"");
    [Sdk::Cli, Sdk::Boto3, Sdk::JavaScript].map(|sdk| {
        match search(sdk, variables, generated, &catalog) {
            Found::Profile { id, is_served: true, .. } => format!("served {}", id.name()),
            Found::Profile { id, .. } => id.name().into(),
            Found::Fails(_) => "Fails".into(),
            other => format!("{other:?}"),
        }
    })
}

fn naming(profile: &str) -> Variables {
    Variables { profile: Some(profile.into()), ..Variables::default() }
}

fn with_url(variables: Variables) -> Variables {
    Variables { url: Some(Secret::new("url")), ..variables }
}

fn with_keys(variables: Variables) -> Variables {
    Variables { access_key_id: Some(Secret::new("AKIA2")), has_secret_key: true, ..variables }
}

fn for_dev(is_alone: bool) -> Generated {
    Generated { own_names: vec!["dev".into()], is_alone, ..Generated::default() }
}

#[test]
fn a_default_profile_with_only_settings_signs_nothing() {
    assert_eq!(found(&Variables::default(), None), ["Nothing"; 3]);
}

#[test]
fn keys_beat_a_named_profile_except_in_javascript() {
    assert_eq!(found(&with_keys(naming("dev")), None), ["Keys", "Keys", "dev"]);
}

#[test]
fn each_sdk_has_its_own_order_of_the_profile_variables() {
    let both = Variables { default_profile: Some("prod".into()), ..naming("dev") };
    assert_eq!(found(&both, None), ["dev", "prod", "dev"]);
}

#[test]
fn the_real_files_beat_the_endpoint_and_the_generated_one_does_not() {
    assert_eq!(found(&with_url(naming("dev")), None), ["dev"; 3]);
    assert_eq!(found(&with_url(naming("dev")), Some(&for_dev(false))), ["Endpoint"; 3]);
}

#[test]
fn another_profile_is_served_unless_the_credentials_file_has_it() {
    assert_eq!(found(&with_url(naming("prod")), Some(&for_dev(false))), ["served prod"; 3]);
    assert_eq!(found(&with_url(naming("base")), Some(&for_dev(false))), ["base"; 3]);
}

#[test]
fn under_a_policy_another_profile_is_missing() {
    let stray = Variables { is_refused_by_guard: true, ..with_url(naming("prod")) };
    assert_eq!(found(&stray, Some(&for_dev(true))), ["Fails"; 3]);
}

#[test]
fn python_puts_a_web_identity_in_the_variables_after_a_role_and_before_a_process() {
    let web = |name| Variables { web_identity_role: Some("arn".into()), ..naming(name) };
    assert_eq!(found(&web("dev"), None), ["dev"; 3]);
    assert_eq!(found(&web("prod"), None), ["WebIdentity", "WebIdentity", "prod"]);
}

#[test]
fn keys_in_another_credentials_file_win_over_a_hidden_role() {
    let keys = format!("{CREDENTIALS}{}", CREDENTIALS.replace("base", "dev"));
    let catalog = fixture::catalog(CONFIG.as_bytes(), keys.as_bytes(), b"");
    let generated = Generated { is_for_other_files: true, ..for_dev(false) };
    let found = search(Sdk::Cli, &naming("dev"), Some(&generated), &catalog);
    assert!(matches!(found, Found::Other(_)), "{found:?}");
}
