//! What a profile rests on. Where it mixes sources, the AWS CLI's order decides.

use super::{Planner, role};
use crate::model::step::{
    Command, Keys, Process, Saved, SecretRef, Step, Unkeyed, WebIdentity, WebToken,
};
use crate::model::{Plan, Problem, Result, Time, text};
use crate::profile::keys::{ACCESS_KEY_ID, EXPIRIES, SECRET_ACCESS_KEY, TOKEN_PROCESS};
use crate::profile::{File, Property, Section};
use crate::source::{Parsed, env, sign_in, store};

const SSO_KEYS: [&str; 2] = ["sso_account_id", "sso_role_name"];

pub fn has_keys(section: &Section) -> bool {
    section.get(ACCESS_KEY_ID).is_some() || section.get(SECRET_ACCESS_KEY).is_some()
}

/// Whether its lines give it credentials of its own.
pub fn has_written_source(section: &Section) -> bool {
    let others = ["web_identity_token_file", TOKEN_PROCESS, "login_session", "credential_process"];
    has_keys(section) || SSO_KEYS.iter().chain(&others).any(|key| section.get(key).is_some())
}

/// The same, without what is inherited or only credkeep reads.
pub fn has_source_for_sdks(section: &Section) -> bool {
    let others = [ACCESS_KEY_ID, "web_identity_token_file", "login_session", "credential_process"];
    SSO_KEYS.iter().chain(&others).any(|key| section.get(key).is_some_and(|it| !it.is_inherited))
}

pub fn has_own_source(parsed: &Parsed, name: &str, section: &Section) -> bool {
    has_written_source(section) || store::has(parsed.inputs, name)
}

/// A bad line may have been meant as a source, so it counts as one.
pub fn has_source(parsed: &Parsed, name: &str) -> bool {
    parsed.profiles.profiles.get(name).is_some_and(|section| {
        has_own_source(parsed, name, section)
            || section.get("role_arn").is_some()
            || section.fault.is_some()
    })
}

/// The line that gives a web identity. As in aws-vault, another source beats the process.
pub fn web_token(section: &Section) -> Option<&Property> {
    let has_source =
        ["source_profile", "credential_source"].iter().any(|key| section.get(key).is_some());
    section.get("web_identity_token_file").or(section.given(TOKEN_PROCESS).filter(|_| !has_source))
}

/// The profile's own credentials, leaving aside any role that it assumes with them.
pub fn own(planner: &Planner, name: &str, section: &Section) -> Result<Plan> {
    let parsed = planner.parsed;
    let key_id = section.get(ACCESS_KEY_ID);
    let (step, at) = if let Some(file) = web_token(section) {
        if file.text().is_empty() {
            let message = "its web_identity_token_file is empty";
            return Err(parsed.invalid(file.spot, message, "name the file, or remove the line"));
        }
        let (mut role, _) = role::read(planner, name, section)?;
        role.sts = planner.endpoints.sts(Some(&role.sts.region), role.arn.partition());
        let token = match section.get("web_identity_token_file") {
            Some(_) => WebToken::File(parsed.inputs.paths.expand_home(file.text())),
            None => WebToken::Process(planner.command(TOKEN_PROCESS, file)?),
        };
        (Step::WebIdentity(Box::new(WebIdentity { token, role })), file)
    } else if let Some(first) = SSO_KEYS.iter().find_map(|key| section.get(key)) {
        (sign_in::sso(parsed, section, &planner.endpoints)?, first)
    } else if let Some(id) = key_id.filter(|id| id.spot.file == File::Credentials) {
        let keys = keys(parsed, section, id)?;
        // Some helpers save their session here too. It wins, as in the AWS CLI, but only while it lasts.
        let line = section.get("credential_process").filter(|_| keys.session_token.is_some());
        match line.and_then(|line| planner.command("credential_process", line).ok()) {
            Some(command) => {
                let saved = Some(Box::new(Saved { keys, sts: Unkeyed(planner.sts()) }));
                (Step::Process(Process { command, plugin_revision: None, saved }), id)
            }
            None => (Step::Keys(keys), id),
        }
    } else if let Some(session) = section.given("login_session") {
        (sign_in::console(parsed, name, section, session.text(), &planner.endpoints), session)
    } else if let Some(line) = section.get("credential_process") {
        (process(parsed, line, planner.command("credential_process", line)?)?, line)
    } else if let Some(half) = key_id.or_else(|| section.get(SECRET_ACCESS_KEY)) {
        (Step::Keys(keys(parsed, section, half)?), half)
    } else {
        check_no_half_source(parsed, name, section)?;
        // The stored keys of the same name, which is where `import profile --move` puts them.
        return Ok(Plan::base(store::step(parsed, name)?, parsed.place(section.spot)));
    };
    Ok(Plan::base(step, parsed.place(at.spot)))
}

fn check_no_half_source(parsed: &Parsed, name: &str, section: &Section) -> Result<()> {
    let any = |keys: [&str; 2]| keys.into_iter().find_map(|key| section.get(key));
    let source = any(["source_profile", "credential_source"]);
    if let (Some(source), None) = (source, section.get("role_arn")) {
        Err(parsed.invalid(
            source.spot,
            "it has a source but no role_arn",
            "add the role to assume",
        ))
    } else if let Some(sso) = any(["sso_session", "sso_start_url"]) {
        let message =
            "IAM Identity Center needs sso_account_id and sso_role_name, which are missing";
        Err(parsed.invalid(
            sso.spot,
            message,
            "add them; `credkeep import sso SESSION` lists yours",
        ))
    } else if !store::has(parsed.inputs, name) {
        let hint = format!(
            "add keys, role_arn, sso_session, login_session or credential_process, or run `credkeep add store {}`",
            text::shell_word(name)
        );
        Err(parsed.invalid(section.spot, "it has no credentials", hint))
    } else {
        Ok(())
    }
}

fn keys(parsed: &Parsed, section: &Section, at: &Property) -> Result<Keys> {
    let half = |missing| {
        let message = format!("it has half a key pair: {missing} is missing");
        parsed.invalid(at.spot, message, format!("add {missing} beside it"))
    };
    let id = section.given(ACCESS_KEY_ID).ok_or_else(|| half(ACCESS_KEY_ID))?;
    let secret = section.given(SECRET_ACCESS_KEY).ok_or_else(|| half(SECRET_ACCESS_KEY))?;
    let split = id.spot.file != secret.spot.file;
    // One file has a whole pair, and the other overrides half of it.
    if split && (id.shadows || secret.shadows) {
        return Err(half(if id.shadows { SECRET_ACCESS_KEY } else { ACCESS_KEY_ID }));
    }
    if let Some(bad) = [id, secret].into_iter().find(|key| key.text().contains(char::is_whitespace))
    {
        return Err(parsed.invalid(bad.spot, "a key has white space in it", "paste the key again"));
    }
    // A token in the other file belongs to that file's keys.
    let beside = |key| section.given(key).filter(|given| split || given.spot.file == id.spot.file);
    let token = beside("aws_security_token").or_else(|| beside("aws_session_token"));
    // A time with no offset is in UTC, as aws-mfa writes it.
    let time =
        |it: &Property| Time::parse(it.text()).or_else(|| Time::parse(&format!("{}Z", it.text())));
    Ok(Keys {
        expiry: token.and(EXPIRIES.into_iter().filter_map(|key| time(beside(key)?)).max()),
        access_key_id: SecretRef::Value(id.value.clone()),
        secret_access_key: SecretRef::Value(secret.value.clone()),
        session_token: token.map(|token| token.value.clone()),
        account_id: beside("aws_account_id").map(|account| account.text().into()),
    })
}

/// `credkeep process store:NAME` is read as the stored keys themselves. No process runs, they are
/// known to be long-term, and a change to them drops all that rests on them.
fn process(parsed: &Parsed, line: &Property, command: Command) -> Result<Step> {
    if let [verb, id] = &command.arguments[..]
        && command.is_credkeep()
        && verb.expose() == "process"
        && let Some(name) = id.expose().strip_prefix("store:")
        && !parsed.inputs.settings.session_token.contains_key(id.expose())
    {
        return store::step(parsed, name).map_err(|problem| problem.at(parsed.place(line.spot)));
    }
    Ok(Step::Process(Process { command, plugin_revision: None, saved: None }))
}

/// The base that `credential_source` names.
pub fn ambient(planner: &mut Planner, section: &Section, kind: &Property) -> Result<Plan> {
    let parsed = planner.parsed;
    let absent = |message: &str| Problem::invalid(message, env::SET_IT);
    let (variables, step): (&[&str], _) = match kind.text().to_ascii_lowercase().as_str() {
        "environment" => (
            &env::KEY_VARIABLES,
            env::keys(&parsed.inputs.env).and_then(|step| step.ok_or_else(env::no_keys)),
        ),
        "ecscontainer" => (
            &env::CONTAINER_VARIABLES,
            env::container(parsed).and_then(|step| {
                step.ok_or_else(|| {
                    absent("this shell has no container credentials URI other than credkeep's")
                })
            }),
        ),
        "ec2instancemetadata" => (
            &env::INSTANCE_VARIABLES,
            env::instance(
                &parsed.inputs.env,
                section.text("ec2_metadata_service_endpoint"),
                section.text("ec2_metadata_service_endpoint_mode"),
            )
            .ok_or_else(|| absent("this shell has AWS_EC2_METADATA_DISABLED=true")),
        ),
        _ => {
            let hint = "write Environment, Ec2InstanceMetadata or EcsContainer";
            return Err(parsed.invalid(kind.spot, "its credential_source is not known", hint));
        }
    };
    planner.variables.extend(variables.iter().map(ToString::to_string));
    let place = parsed.place(kind.spot);
    Ok(Plan::base(step.map_err(|problem| problem.at(&place))?, place))
}
