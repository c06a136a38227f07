//! A profile's role settings, checked against what STS accepts.

use std::ops::RangeInclusive;

use super::Planner;
use crate::model::arn::{self, RoleArn};
use crate::model::plan::Place;
use crate::model::step::{Role, SessionLabels};
use crate::model::{Result, Secret};
use crate::profile::{Property, Section, keys};
use crate::source::Parsed;

pub fn read(planner: &Planner, name: &str, section: &Section) -> Result<(Role, Place)> {
    let (parsed, sts) = (planner.parsed, planner.sts());
    let Some(written) = section.get("role_arn") else {
        return Err(parsed.invalid(section.spot, "it has no role_arn", "add the role to assume"));
    };
    let arn = planner.endpoints.role(written.text()).ok_or_else(|| {
        let hint = format!("write it as {}", RoleArn::FORM);
        parsed.invalid(written.spot, "its role_arn is not a role's ARN", hint)
    })?;
    let session_name = match section.given("role_session_name") {
        None => parsed.session_name(name),
        Some(given) if arn::is_session_name(given.text()) => given.text().into(),
        Some(given) => {
            let message = "its role_session_name is not one that STS takes";
            return Err(parsed.invalid(
                given.spot,
                message,
                "write 2 to 64 letters, digits or _+=,.@-",
            ));
        }
    };
    let longest = if arn.partition().is_some() { 43_200 } else { i32::MAX };
    let duration = section.given("duration_seconds").map(|given| {
        given.text().parse().ok().filter(|seconds| (900..=longest).contains(seconds)).ok_or_else(
            || {
                let message = "its duration_seconds is not one that STS takes";
                parsed.invalid(given.spot, message, "write a whole number from 900 to 43200")
            },
        )
    });
    let duration_seconds = duration.transpose()?;
    let role = Role { arn, session_name, duration_seconds, sts, policy: None };
    Ok((role, parsed.place(written.spot)))
}

pub fn external_id(parsed: &Parsed, section: &Section) -> Result<Option<Secret>> {
    match section.given("external_id") {
        Some(given) if !arn::is_external_id(given.text()) => {
            let message = "its external_id is not one that STS takes";
            Err(parsed.invalid(given.spot, message, arn::EXTERNAL_ID_RULE))
        }
        given => Ok(given.map(|given| given.value.clone())),
    }
}

/// In aws-vault's spelling: `session_tags = team=blue,env=dev`.
pub fn labels(parsed: &Parsed, section: &Section) -> Result<SessionLabels> {
    let [tags, transitive, identity] = keys::SESSION_LABELS.map(|key| section.given(key));
    let refuse = |place: usize, given: Option<&Property>, hint: &str| {
        let message = format!("its {} is not one that STS takes", keys::SESSION_LABELS[place]);
        Err(parsed.invalid(given.map_or(section.spot, |it| it.spot), message, hint))
    };
    let items = |given: Option<&Property>| -> Vec<String> {
        let items = given.into_iter().flat_map(|it| it.text().split(',')).map(str::trim);
        items.filter(|item| !item.is_empty()).map(Into::into).collect()
    };
    let is_text = |text: &str, lengths: RangeInclusive<usize>| {
        lengths.contains(&text.chars().count())
            && text.chars().all(|c| c.is_alphanumeric() || " _.:/=+-@".contains(c))
    };
    let mut labels =
        SessionLabels { transitive_tags: items(transitive), ..SessionLabels::default() };
    let has = |labels: &SessionLabels, key: &str| {
        labels.tags.iter().any(|it| it.0.to_lowercase() == key.to_lowercase())
    };
    for item in items(tags) {
        match item.split_once('=').map(|(key, value)| (key.trim(), value.trim())) {
            Some((key, _)) if has(&labels, key) => {
                return refuse(0, tags, "give each key once, whatever its case");
            }
            Some((key, value))
                if is_text(key, 1..=128) && is_text(value, 0..=256) && labels.tags.len() < 50 =>
            {
                labels.tags.push((key.into(), value.into()));
            }
            _ => {
                let hint = "write up to 50 of KEY=VALUE with commas between, in letters, digits, spaces and _.:/=+-@";
                return refuse(0, tags, hint);
            }
        }
    }
    if !labels.transitive_tags.iter().all(|key| has(&labels, key)) {
        return refuse(1, transitive, "list only keys that session_tags has");
    }
    if identity.is_some_and(|it| !arn::is_source_identity(it.text())) {
        return refuse(2, identity, "write 2 to 256 letters, digits or _+=,.@-");
    }
    Ok(SessionLabels { source_identity: identity.map(|it| it.text().into()), ..labels })
}
