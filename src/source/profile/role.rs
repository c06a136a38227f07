//! A profile's role settings, checked against what STS accepts.

use super::Planner;
use crate::model::arn::{self, RoleArn};
use crate::model::plan::Place;
use crate::model::step::Role;
use crate::model::{Result, Secret};
use crate::profile::Section;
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
        None => arn::session_name_for(name),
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
    let role = Role { arn, session_name, duration_seconds: duration.transpose()?, sts };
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
