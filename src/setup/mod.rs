//! `setup`: from a portal's start URL to a profile for each role.

use std::collections::{BTreeMap, BTreeSet};

use url::Url;

use crate::client::Shell;
use crate::daemon;
use crate::import::sso;
use crate::model::step::Portal;
use crate::model::{Problem, Result, region};
use crate::person::portal::Browser;
use crate::platform::file::Bytes;
use crate::platform::user_file;
use crate::profile::{Profiles, Section, edit};
use crate::resolve::sso::start_url;
use crate::source::{Parsed, sign_in};
use crate::terminal::{output, prompt};

pub struct Wishes {
    pub start_url: Option<String>,
    pub sso_region: Option<String>,
    pub region: Option<String>,
    pub browser: Browser,
    pub may_ask: bool,
}

/// As people copy it from a browser: with no scheme, or with `/#/` after it.
fn tidy(text: &str) -> Result<Url> {
    let text = text.trim();
    let whole = if text.contains("://") { text.into() } else { format!("https://{text}") };
    let is_sound = |url: &Url| {
        url.scheme() == "https"
            && url.password().is_none()
            && url.domain().is_some_and(|it| it.contains('.'))
    };
    let mut url = Url::parse(&whole).ok().filter(is_sound).ok_or_else(|| {
        Problem::invalid(
            "that is not a start URL",
            "give your portal's address, as https://acme.awsapps.com/start",
        )
    })?;
    url.set_fragment(None);
    url.set_query(None);
    let is_bare = url.path() == "/" && url.domain().is_some_and(|it| it.ends_with(".awsapps.com"));
    let path = if is_bare { "/start".into() } else { url.path().trim_end_matches('/').to_owned() };
    url.set_path(&path);
    Ok(url)
}

fn new_name(url: &Url, present: &Profiles) -> String {
    let label = url.domain().and_then(|it| it.split('.').next()).unwrap_or_default();
    let stem: String = label.chars().filter(|c| c.is_ascii_alphanumeric() || *c == '-').collect();
    let mut names =
        [stem.clone()].into_iter().chain((2..).map(|number| format!("{stem}-{number}")));
    names
        .find(|name| !name.is_empty() && !present.sso_sessions.contains_key(name))
        .unwrap_or_default()
}

/// The commonest among the session's profiles.
fn usual_region(present: &Profiles, session: &str) -> Option<Option<String>> {
    let mut counts = BTreeMap::<_, usize>::new();
    for profile in present.profiles.values().filter(|it| it.text("sso_session") == Some(session)) {
        *counts.entry(profile.text("region")).or_default() += 1;
    }
    counts.into_iter().max_by_key(|(_, count)| *count).map(|(region, _)| region.map(Into::into))
}

fn ask_region(question: &str, usual: Option<&str>) -> Result<String> {
    let shown = usual.map(|it| format!(" [{it}]")).unwrap_or_default();
    loop {
        let typed = prompt::ask(&format!("{question}{shown}: "))
            .ok_or_else(|| Problem::invalid("no region was given", "run `credkeep setup` again"))?;
        let answer = Some(typed.expose()).filter(|it| !it.is_empty()).or(usual).unwrap_or_default();
        match region::check(answer, None) {
            Ok(()) => return Ok(answer.into()),
            Err(problem) => output::say(problem.to_string()),
        }
    }
}

/// `section` is one that the config file is yet to get.
fn portal_with(shell: &Shell, name: &str, section: &str) -> Result<Portal> {
    let mut inputs = shell.aws_files()?;
    let [config, credentials] = inputs.aws_files?;
    inputs.aws_files = Ok([Bytes::new(edit::append(&config, section)).into(), credentials]);
    sign_in::portal_of_session(&Parsed::new(&inputs), name)
}

fn has_portal(section: &Section, url: &Url) -> bool {
    section.text("sso_start_url").is_some_and(|text| tidy(text).is_ok_and(|it| it == *url))
}

/// That of a profile in the older form, which has the portal's address in itself.
fn legacy_region<'a>(present: &'a Profiles, url: &Url) -> Option<&'a str> {
    let own = present.profiles.values().filter(|it| has_portal(it, url));
    own.filter_map(|it| it.text("sso_region")).find(|it| region::check(it, None).is_ok())
}

fn new_section(
    shell: &Shell,
    wishes: &Wishes,
    present: &Profiles,
    url: &Url,
    name: &str,
) -> Result<String> {
    let known = wishes.sso_region.as_deref().or_else(|| legacy_region(present, url));
    let url = url.as_str().trim_end_matches('/');
    let with = |region: &str| {
        format!(
            "\n[sso-session {name}]\nsso_start_url = {url}\nsso_region = {region}\nsso_registration_scopes = sso:account:access\n"
        )
    };
    if let Some(region) = known {
        return Ok(with(region));
    }
    let portal = portal_with(shell, name, &with("us-east-1"))?;
    match daemon::block_on(async {
        Ok(start_url::find_region(&*shell.resolver()?, &portal).await)
    })? {
        Some(region) => Ok(with(&region)),
        None if wishes.may_ask => {
            output::say(
                "The portal does not tell its region. It shows it under \"Access keys\", as SSO region.",
            );
            ask_region("The portal's region", None).map(|region| with(&region))
        }
        None => Err(Problem::invalid(
            "the portal does not tell its region",
            "add --sso-region REGION; the portal shows it under \"Access keys\"",
        )),
    }
}

/// Each session to bring up to date, with its section if that is new.
fn sessions(shell: &Shell, wishes: &Wishes, present: &Profiles) -> Result<Vec<(String, String)>> {
    let known = || present.sso_sessions.iter();
    let url = match &wishes.start_url {
        Some(url) => tidy(url)?,
        None if known().next().is_some() => {
            return Ok(known().map(|(name, _)| (name.clone(), String::new())).collect());
        }
        None if let Some(url) =
            present.profiles.values().find_map(|it| it.text("sso_start_url")) =>
        {
            tidy(url)?
        }
        None if wishes.may_ask
            && let Some(typed) = prompt::ask("Your portal's start URL: ") =>
        {
            tidy(typed.expose())?
        }
        None => {
            return Err(Problem::invalid(
                "there is no portal in your AWS files yet",
                "run `credkeep setup https://YOUR-COMPANY.awsapps.com/start`",
            ));
        }
    };
    if let Some((name, _)) = known().find(|(_, it)| has_portal(it, &url)) {
        return Ok(vec![(name.clone(), String::new())]);
    }
    let name = new_name(&url, present);
    Ok(vec![(name.clone(), new_section(shell, wishes, present, &url, &name)?)])
}

/// Nothing is written until the sign-in has worked.
pub fn profiles(shell: &Shell, wishes: &Wishes) -> Result<()> {
    for name in wishes.sso_region.iter().chain(&wishes.region) {
        region::check(name, None)?;
    }
    let inputs = shell.aws_files()?;
    let parsed = Parsed::new(&inputs);
    let present = parsed.profiles();
    if !present.profiles.is_empty() {
        output::say(format!("profiles in your AWS files already: {}", present.profiles.len()));
    }
    for (name, section) in sessions(shell, wishes, present)? {
        let portal = portal_with(shell, &name, &section)?;
        let args = |region| sso::Args::for_setup(name.clone(), region, wishes.browser.clone());
        let assignments = sso::assignments(shell, &portal, &args(None))?;
        let accounts: BTreeSet<_> = assignments.iter().map(|it| &it.account_id).collect();
        output::say(format!(
            "signed in to {name}; accounts: {}, roles: {}",
            accounts.len(),
            assignments.len()
        ));
        let partition = region::Partition::of_region(&portal.region);
        let of_default = present.profiles.get("default").and_then(|it| it.text("region"));
        let of_default = of_default.filter(|it| region::check(it, partition).is_ok());
        let own = Some(of_default.unwrap_or(&portal.region).to_owned()).filter(|it| !it.is_empty());
        let region = match (wishes.region.clone(), usual_region(present, &name)) {
            (Some(region), usual) => {
                if usual.is_some_and(|usual| usual.as_ref() != Some(&region)) {
                    output::note("--region is for new profiles; the others keep theirs");
                }
                Some(region)
            }
            (None, Some(usual)) => usual,
            (None, None) if wishes.may_ask => {
                Some(ask_region("The region that you mostly work in", own.as_deref())?)
            }
            (None, None) => own,
        };
        if let Some(region) = &region {
            region::check(region, partition)?;
        }
        if !section.is_empty() {
            user_file::edit(&shell.paths.aws_config, |bytes| {
                Ok(Some(edit::append(
                    bytes,
                    if bytes.is_empty() { section.trim_start() } else { &section },
                )))
            })?;
        }
        sso::write(shell, &portal, &assignments, &args(region))?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_start_url_is_taken_as_people_copy_it() {
        for text in ["acme.awsapps.com", " https://ACME.awsapps.com/start/#/?tab=accounts\n"] {
            assert_eq!(tidy(text).unwrap().as_str(), "https://acme.awsapps.com/start");
        }
        for text in ["acme", "http://acme.awsapps.com/start", "https://me:secret@acme.awsapps.com"]
        {
            assert!(tidy(text).is_err(), "{text}");
        }
    }
}
