//! Where a profile would mean something else to credkeep than it does to aws-vault.

use super::profile::inherit::{self, in_aws_vault};
use super::{Catalog, Inputs, Parsed, store};
use crate::model::step::{Command, Step};
use crate::model::{Id, Plan, shell_syntax, words};
use crate::profile::{Section, keys};
use crate::store::keys::item_name;

/// The variables that only aws-vault goes by, each with what takes its place.
const VARIABLES: [(&str, &str); 10] = [
    ("AWS_MFA_SERIAL", "mfa_serial"),
    ("AWS_ROLE_ARN", "role_arn"),
    ("AWS_ROLE_SESSION_NAME", "role_session_name"),
    ("AWS_SESSION_TAGS", "session_tags"),
    ("AWS_TRANSITIVE_TAGS", "transitive_session_tags"),
    ("AWS_SOURCE_IDENTITY", "source_identity"),
    ("AWS_ASSUME_ROLE_TTL", "duration_seconds"),
    ("AWS_SESSION_TOKEN_TTL", "the setting session_duration"),
    ("AWS_CHAINED_SESSION_TOKEN_TTL", "the setting session_duration"),
    ("AWS_MIN_TTL", "the setting lease"),
];
/// Sources that loop are longer than this.
const CHAIN_LIMIT: usize = 64;

/// Each profile that aws-vault gives its endpoint or something of its identity from `[default]`,
/// and credkeep does not, with those keys.
pub fn lost_from_default(inputs: &Inputs) -> Vec<(Id, Vec<String>)> {
    let (ours, mut theirs) = (Parsed::new(inputs).profiles, Parsed::new(inputs).profiles);
    inherit::apply(&mut theirs, true, |name| store::has(inputs, name));
    let lost = |((name, ours), theirs): ((&String, &Section), &Section)| {
        let more = theirs.properties.keys().filter(|key| ours.get(key).is_none());
        let more: Vec<_> = more
            .filter(|key| keys::is_about_credentials(key) || *key == "endpoint_url")
            .cloned()
            .collect();
        (!more.is_empty()).then(|| (Id::new("profile", name), more))
    };
    ours.profiles.iter().zip(theirs.profiles.values()).filter_map(lost).collect()
}

/// Each with the profile or the variable that it is about.
pub fn differences(inputs: &Inputs) -> Vec<(String, String)> {
    let (catalog, parsed) = (Catalog::build(inputs), Parsed::new(inputs));
    let (mut found, lost) = (Vec::new(), lost_from_default(inputs));
    for (name, section) in &parsed.profiles.profiles {
        let Some(entry) = catalog.get(Id::new("profile", name).as_str()) else { continue };
        let of_default = lost.iter().find(|(id, _)| *id == entry.id).map(|(_, keys)| {
            let keys = keys.join(", ");
            format!(
                "aws-vault gives it {keys} from [default]; the setting inherit_default does that"
            )
        });
        let of_plan = match &entry.plan {
            // The rest may follow from that.
            _ if of_default.is_some() => of_default,
            Ok(plan) => of_route(&parsed, name, plan),
            Err(_) if !entry.has_source && section.get("source_profile").is_none() => None,
            Err(problem) => Some(format!("it is invalid here: {problem}")),
        };
        let all = of_plan.into_iter().chain(of_lines(&parsed, section));
        found.extend(all.map(|text| (entry.id.to_string(), text)));
    }
    let set = VARIABLES.into_iter().filter(|(name, _)| inputs.env.get_os(name).is_some());
    found.extend(set.map(|(name, ours)| {
        (
            name.into(),
            format!("aws-vault applies it to profiles, and credkeep takes {ours} instead"),
        )
    }));
    found
}

/// The way to a profile's credentials.
#[derive(PartialEq)]
struct Route<'a> {
    base: String,
    /// The last is assumed first.
    roles: Vec<&'a str>,
}

impl std::fmt::Display for Route<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.base)?;
        self.roles.iter().rev().try_for_each(|arn| write!(f, ", then {arn}"))
    }
}

const SSO: &str = "IAM Identity Center";
const WEB: &str = "a web identity";
const PROCESS: &str = "a credential_process";

fn stored(item: &str) -> String {
    format!("the stored keys {item}")
}

impl<'a> Route<'a> {
    fn of_plan(plan: &'a Plan) -> Self {
        let base = match plan.root().step() {
            Step::Stored(item) => &stored(&item.name),
            Step::Sso(_) => SSO,
            Step::WebIdentity(_) => WEB,
            Step::Process(_) => PROCESS,
            Step::Keys(_) => "keys in an AWS file",
            Step::ConsoleLogin(_) => "a login_session",
            _ => "a credential_source",
        };
        let roles = plan.prefixes().filter_map(|it| Some(it.step().role()?.arn.as_str()));
        Self { base: base.into(), roles: roles.collect() }
    }

    /// With the profiles on the way, from `top` down. `None` where it finds no credentials, so
    /// that nobody can have used it for this profile.
    fn of_aws_vault(parsed: &'a Parsed, top: &'a str) -> Option<(Self, Vec<&'a str>)> {
        let (mut name, mut names, mut roles) = (top, Vec::new(), Vec::new());
        while names.len() < CHAIN_LIMIT {
            names.push(name);
            let get = |key| in_aws_vault(&parsed.profiles, name, key);
            let base = if store::has(parsed.inputs, name) {
                roles.extend(get("role_arn"));
                &stored(&item_name(name))
            } else if let Some(source) = get("source_profile") {
                roles.extend(get("role_arn"));
                name = source;
                continue;
            } else if get("sso_session").or(get("sso_start_url")).is_some() {
                SSO
            } else if get("web_identity_token_file").or(get(keys::TOKEN_PROCESS)).is_some() {
                roles.extend(get("role_arn"));
                WEB
            } else {
                get("credential_process").map(|_| PROCESS)?
            };
            return Some((Self { base: base.into(), roles }, names));
        }
        None
    }
}

fn of_route(parsed: &Parsed, name: &str, plan: &Plan) -> Option<String> {
    // It may be behind `sh -c` or `env`.
    let is_aws_vault = |it: &Command| {
        let words = it.arguments.iter().flat_map(|argument| argument.expose().split_whitespace());
        let is_it = |word: &str| word.trim_end_matches(".exe").ends_with("aws-vault");
        words.chain([&*it.program]).any(is_it)
    };
    if plan.step().helper().is_some_and(is_aws_vault) {
        return Some(
            "its credential_process still runs aws-vault; write `credkeep process` there".into(),
        );
    }
    let (ours, (theirs, names)) = (Route::of_plan(plan), Route::of_aws_vault(parsed, name)?);
    let get = |name, key| in_aws_vault(&parsed.profiles, name, key);
    let has_role = |name| get(name, "role_arn").is_some();
    let skips_mfa = !theirs.roles.is_empty()
        && !names.iter().any(|name| has_role(name) && get(name, "mfa_serial").is_some());
    let calls_elsewhere = names.iter().find(|below| {
        (has_role(below) || get(below, "mfa_serial").is_some())
            && get(below, "endpoint_url") != get(name, "endpoint_url")
    });
    // `credkeep process store:NAME` is read as those keys, and gives them to aws-vault too.
    let is_shortcut = theirs.base == PROCESS && matches!(plan.root().step(), Step::Stored(_));
    Some(if ours != theirs && !(is_shortcut && ours.roles == theirs.roles) {
        format!("aws-vault uses {theirs}; credkeep uses {ours}")
    } else if matches!(plan.step(), Step::Stored(_)) && !is_shortcut {
        format!(
            "programs get the keys themselves, where aws-vault gives a session; `session_token = true` under [id {name}] in the settings does that"
        )
    } else if skips_mfa && plan.prefixes().any(|it| it.step().mfa().is_some()) {
        "aws-vault passes over the mfa_serial of its source, and credkeep asks for a code".into()
    } else if let Some(below) = calls_elsewhere {
        format!(
            "aws-vault calls STS for \"{below}\" at that profile's endpoint, and credkeep at this one's; give both the same endpoint_url"
        )
    } else {
        return None;
    })
}

fn of_lines(parsed: &Parsed, section: &Section) -> Vec<String> {
    let mut found = Vec::new();
    let written = |key| section.given(key).filter(|it| !it.is_inherited).map(|it| it.text());
    let parse = |line| Command::parse_for_any_sdk("", line, &parsed.inputs.paths.home);
    if written("credential_process").is_some_and(|line| {
        shell_syntax::is_in(line) && parse(line).is_ok_and(|it| it.script.is_none())
    }) {
        found.push(format!(
            "aws-vault gives its credential_process to a shell, and credkeep, like the AWS CLI, does not; write it as {}",
            words::SHELL_LINE
        ));
    }
    for key in keys::COMMANDS {
        let Some(inner) = written(key).and_then(words::inside_quotes) else { continue };
        let first = inner.split_once(' ').map(|(first, _)| first);
        if first
            .is_some_and(|it| key == "credential_process" || it.contains(std::path::is_separator))
        {
            found.push(format!(
                "aws-vault drops the quotes around its {key}, and credkeep takes the whole for a program's path"
            ));
        }
    }
    if written("parent_profile").is_some() && written("include_profile").is_none() {
        found.push(
            "aws-vault 7 ignores its parent_profile, and credkeep includes that profile".into(),
        );
    }
    if written("sts_regional_endpoints") == Some("legacy") {
        found.push("aws-vault may call the global STS, and credkeep calls the region's".into());
    }
    found
}
