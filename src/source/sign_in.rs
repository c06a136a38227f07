//! Profiles that rest on a sign-in, and the cache files that the AWS CLI keeps for them.
//!
//! ```text
//! [sso-session corp]                       [profile console]
//! sso_start_url = https://…/start          login_session = arn:aws:iam::…:user/me
//! sso_region = us-east-1
//!
//! [profile dev]
//! sso_session = corp
//! sso_account_id = 123456789012
//! sso_role_name = Developer
//! ```

use std::collections::HashSet;

use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY, SHA256, digest};

use super::{Endpoints, Parsed};
use crate::model::region::{self, Partition};
use crate::model::step::{ConsoleLogin, Portal, SsoRole, Step, Unkeyed};
use crate::model::{Problem, Result, arn, text};
use crate::profile::{Profiles, Property, Section};
use crate::store::envelope;

const DEFAULT_SCOPE: &str = "sso:account:access";

/// The portal of an `sso-session`, apart from any profile.
pub fn portal_of_session(parsed: &Parsed, name: &str) -> Result<Portal> {
    portal(parsed, Some(name), session(parsed, name)?, &parsed.endpoints)
}

/// Each sign-in that the files name, once, whether or not a valid profile uses it.
pub fn portals(parsed: &Parsed) -> Vec<Portal> {
    let Profiles { sso_sessions, profiles, .. } = &parsed.profiles;
    let of_sessions = sso_sessions.keys().map(|name| portal_of_session(parsed, name));
    let mut seen = HashSet::new();
    let legacy = profiles.iter().filter(|(_, it)| {
        it.given("sso_session").is_none()
            && it.text("sso_start_url").is_some_and(|url| seen.insert(url))
    });
    let of_profiles = legacy.filter_map(|(name, _)| portal_of_profile(parsed, name));
    of_sessions.chain(of_profiles).flatten().collect()
}

fn session<'a>(parsed: &'a Parsed, name: &str) -> Result<&'a Section> {
    let sessions = &parsed.profiles.sso_sessions;
    let session = sessions.get(name).ok_or_else(|| {
        let hint = match text::nearest(name, sessions.keys().map(String::as_str)) {
            Some(nearest) => format!("did you mean \"{nearest}\"?"),
            None if name.contains("://") => format!("give the name of a section, as corp for [sso-session corp] with sso_start_url = {name} and sso_region"),
None if name.contains(' ') => {
                format!("a name with spaces needs quotes in its header: [sso-session \"{name}\"]")
            }
            None => format!("add [sso-session {name}] with sso_start_url and sso_region"),
        };
        Problem::invalid(format!("the sso-session \"{name}\" does not exist"), hint)
    })?;
    session.fault.as_ref().map_or(Ok(session), |fault| Err(parsed.problem(fault)))
}

fn needed<'a>(parsed: &Parsed, section: &'a Section, key: &str) -> Result<&'a Property> {
    section.given(key).ok_or_else(|| {
        let message = format!("IAM Identity Center needs {key}, which is missing");
        parsed.invalid(section.spot, message, format!("add {key} to that section"))
    })
}

fn portal(
    parsed: &Parsed,
    name: Option<&str>,
    section: &Section,
    endpoints: &Endpoints,
) -> Result<Portal> {
    let start_url = needed(parsed, section, "sso_start_url")?.text();
    let named = region::of_portal(start_url);
    let region = match section.given("sso_region") {
        // As in the AWS CLI, the host wins.
        _ if let Some(named) = &named => named,
        None if !region::is_portal_url(start_url) && start_url.starts_with("https://") => "",
        _ => {
            let region = needed(parsed, section, "sso_region")?;
            region::check(region.text(), None)
                .map_err(|problem| problem.at(parsed.place(region.spot)))?;
            region.text()
        }
    };
    let scopes = section.text("sso_registration_scopes").unwrap_or(DEFAULT_SCOPE);
    let scopes = scopes.split([',', ' ']).filter(|scope| !scope.is_empty()).map(Into::into);
    let hash = hex::encode(digest(&SHA1_FOR_LEGACY_USE_ONLY, name.unwrap_or(start_url).as_bytes()));
    let paths = &parsed.inputs.paths;
    let plain = paths.home.join(format!(".aws/sso/cache/{hash}.json"));
    let (cache_file, plain_file) = match parsed.inputs.settings.seals_sign_ins.clone()? {
        true => (envelope::in_place_of(paths, &plain), Some(plain)),
        false => (plain, None),
    };
    Ok(Portal {
        session: name.map(Into::into),
        start_url: start_url.into(),
        region: region.into(),
        scopes: Unkeyed(scopes.collect()),
        cache_file,
        plain_file,
        sso: endpoints.sso.clone(),
        oidc: endpoints.oidc.clone(),
    })
}

/// The portal of a profile that names one. As for `aws sso login`, it need not name a role.
pub fn portal_of_profile(parsed: &Parsed, name: &str) -> Option<Result<Portal>> {
    let profile = parsed.profiles.profiles.get(name).filter(|it| it.fault.is_none())?;
    profile.given("sso_session").or(profile.given("sso_start_url"))?;
    Some(
        Endpoints::of_profile(parsed, profile)
            .and_then(|endpoints| portal_of(parsed, profile, &endpoints)),
    )
}

pub(super) fn names_only_a_portal(parsed: &Parsed, name: &str) -> bool {
    let of_a_role = ["sso_account_id", "sso_role_name", "role_arn"];
    let has_none = |profile: &Section| of_a_role.iter().all(|key| profile.get(key).is_none());
    parsed.profiles.profiles.get(name).is_some_and(has_none)
        && portal_of_profile(parsed, name).is_some_and(|portal| portal.is_ok())
}

fn portal_of(parsed: &Parsed, profile: &Section, endpoints: &Endpoints) -> Result<Portal> {
    let Some(name) = profile.given("sso_session") else {
        return portal(parsed, None, profile, endpoints);
    };
    let session = session(parsed, name.text()).map_err(|problem| {
        let known = parsed.profiles.sso_sessions.contains_key(name.text());
        if known { problem } else { problem.at(parsed.place(name.spot)) }
    })?;
    for key in ["sso_start_url", "sso_region"] {
        if let (Some(own), Some(shared)) = (profile.given(key), session.text(key))
            && own.text() != shared
        {
            let message = format!("its {key} differs from that of its sso-session");
            return Err(parsed.invalid(own.spot, message, "remove the profile's line"));
        }
    }
    portal(parsed, Some(name.text()), session, endpoints)
}

pub(super) fn sso(parsed: &Parsed, profile: &Section, endpoints: &Endpoints) -> Result<Step> {
    let portal = portal_of(parsed, profile, endpoints)?;
    let account = needed(parsed, profile, "sso_account_id")?;
    if !arn::is_account_id(account.text()) {
        let message = "its sso_account_id is not an account id";
        return Err(parsed.invalid(account.spot, message, "write all 12 digits"));
    }
    let role_name = needed(parsed, profile, "sso_role_name")?.text().into();
    Ok(Step::Sso(Box::new(SsoRole { portal, account_id: account.text().into(), role_name })))
}

pub(super) fn console(
    parsed: &Parsed,
    name: &str,
    profile: &Section,
    session: &str,
    endpoints: &Endpoints,
) -> Step {
    let inputs = parsed.inputs;
    let dir = inputs.env.get("AWS_LOGIN_CACHE_DIRECTORY").unwrap_or("~/.aws/login/cache");
    let hash = hex::encode(digest(&SHA256, session.as_bytes()));
    let partition = session.split(':').nth(1).and_then(Partition::named);
    Step::ConsoleLogin(Box::new(ConsoleLogin {
        session: session.into(),
        cache_file: inputs.paths.expand(dir).join(format!("{hash}.json")),
        upstream: endpoints.services.signin.clone(),
        region: Unkeyed(endpoints.sts(profile.text("region"), partition).region),
        has_region: Unkeyed(profile.text("region").is_some()),
        profile: Unkeyed(name.into()),
    }))
}
