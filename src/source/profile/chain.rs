//! Follows `source_profile` from a profile down to its base, and builds the plan back up.
//!
//! ```text
//! [profile prod]
//! role_arn = arn:aws:iam::123456789012:role/Admin
//! source_profile = base
//! mfa_serial = arn:aws:iam::111111111111:mfa/me
//! ```

use super::{base, role};
use crate::model::plan::Place;
use crate::model::region::Partition;
use crate::model::step::{AssumeRole, Command, Mfa, Session, Step, Sts, Unkeyed};
use crate::model::{Plan, Problem, Result, text};
use crate::profile::{Property, Section};
use crate::source::{Endpoints, Parsed, store};

const HOP_LIMIT: usize = 32;
/// The most that STS gives a role assumed from another role or from an MFA session.
const CHAINED_SECONDS: i32 = 3600;

type Named<'a> = (&'a str, &'a Section);

pub struct Planner<'a> {
    pub(super) parsed: &'a Parsed<'a>,
    pub endpoints: Endpoints,
    region: Option<&'a str>,
    partition: Option<&'static Partition>,
    pub variables: Vec<String>,
    /// No SDK would find the base of the chain.
    pub needs_credkeep: bool,
    /// Takes the place of what `credential_source` names.
    stand_in: Option<Plan>,
}

/// Where a chain of roles ends.
enum End<'a> {
    Profile(Named<'a>),
    CredentialSource(&'a Section, &'a Property),
    /// Stored keys that have no profile.
    Stored(Plan),
}

impl<'a> Planner<'a> {
    pub fn new(parsed: &'a Parsed<'a>, region: Option<&'a str>) -> Self {
        let endpoints = parsed.endpoints.clone();
        Self {
            parsed,
            endpoints,
            region,
            partition: None,
            variables: Vec::new(),
            needs_credkeep: false,
            stand_in: None,
        }
    }

    /// Every hop calls STS where the id itself does.
    pub fn sts(&self) -> Sts {
        self.endpoints.sts(self.region, self.partition)
    }

    pub fn plan(&mut self, name: &'a str, profile: &'a Section) -> Result<Plan> {
        let (roles, end) = self.walk((name, profile))?;
        self.needs_credkeep = match &end {
            End::Profile((_, base)) => !base::has_source_for_sdks(base),
            End::CredentialSource(..) => false,
            End::Stored(_) => true,
        };
        self.endpoints = Endpoints::of_profile(self.parsed, profile)?;
        let device = || Partition::named(profile.text("mfa_serial")?.split(':').nth(1)?);
        let role = profile.text("role_arn").and_then(|arn| self.endpoints.role(arn));
        self.endpoints.has_own_regions |=
            role.as_ref().is_some_and(|arn| arn.partition().is_none());
        self.partition = role.and_then(|arn| arn.partition()).or_else(device);

        let (mut plan, mut source) = match end {
            End::Profile((base_name, base)) => {
                let plan = base::own(self, base_name, base).map_err(blame(name, base_name))?;
                (plan, Some(base))
            }
            End::CredentialSource(..) if let Some(plan) = self.stand_in.take() => (plan, None),
            End::CredentialSource(section, kind) => (base::ambient(self, section, kind)?, None),
            End::Stored(plan) => (plan, None),
        };
        self.partition = self.partition.or(plan.partition());
        if roles.is_empty() {
            return self.with_own_mfa(plan, profile);
        }
        let mut mfa_process = source.and_then(|source| source.given("mfa_process"));
        for (role_name, role) in roles.into_iter().rev() {
            mfa_process = role.given("mfa_process").or(mfa_process);
            let process = mfa_process.or_else(|| profile.given("mfa_process"));
            plan = self
                .assume(plan, source.take(), (role_name, role), process)
                .map_err(blame(name, role_name))?;
        }
        Ok(plan)
    }

    /// The steps after the base, as they are on temporary credentials. None for an invalid profile.
    pub fn hops_on_any_keys(mut self, name: &'a str, profile: &'a Section) -> Vec<Step> {
        self.stand_in =
            Some(Plan::base(Step::Instance { endpoint: String::new() }, Place::named("")));
        let plan = self.plan(name, profile).ok();
        plan.iter().flat_map(Plan::in_order).skip(1).map(|it| it.step().clone()).collect()
    }

    /// The profiles that assume a role, from `top` down, and what the last one rests on.
    fn walk(&self, top: Named<'a>) -> Result<(Vec<Named<'a>>, End<'a>)> {
        let mut roles: Vec<Named> = Vec::new();
        let (mut name, mut section) = top;
        let is_stored = |name| store::has(self.parsed.inputs, name);
        loop {
            let invalid = |spot, message: &str, hint: &str| {
                Err(blame(top.0, name)(self.parsed.invalid(spot, message, hint)))
            };
            if let Some(fault) = &section.fault {
                return invalid(fault.spot, &fault.message, &fault.hint);
            }
            // As in the AWS CLI, a source that has keys stops the chain.
            let is_base = base::web_token(section).is_some()
                || (!roles.is_empty() && base::has_keys(section));
            let Some(arn) = section.get("role_arn").filter(|_| !is_base) else {
                return Ok((roles, End::Profile((name, section))));
            };
            if roles.len() == HOP_LIMIT {
                let message = format!("its chain has more than {HOP_LIMIT} roles");
                return Err(self.parsed.invalid(arn.spot, message, "shorten the chain"));
            }
            roles.push((name, section));
            let source = match (section.given("source_profile"), section.given("credential_source"))
            {
                (Some(source), None) => source,
                (None, Some(kind)) => return Ok((roles, End::CredentialSource(section, kind))),
                // As in aws-vault.
                (None, None) if is_stored(name) && !base::has_written_source(section) => {
                    return Ok((roles, End::Profile((name, section))));
                }
                (None, None) => {
                    let hint = match base::has_own_source(self.parsed, name, section) {
                        true => &format!(
                            "add `source_profile = {name}` to start from its own credentials"
                        ),
                        false => "add source_profile, credential_source or web_identity_token_file",
                    };
                    return invalid(arn.spot, "its role_arn has no source", hint);
                }
                (Some(_), Some(second)) => {
                    let message = "it has both source_profile and credential_source";
                    return invalid(second.spot, message, "remove one of them");
                }
            };
            if source.text() == name && base::has_own_source(self.parsed, name, section) {
                return Ok((roles, End::Profile((name, section))));
            }
            if let Some(start) = roles.iter().position(|(seen, _)| *seen == source.text()) {
                let names: Vec<_> = roles[start..].iter().map(|(name, _)| *name).collect();
                let message =
                    format!("source_profile loops: {} -> {}", names.join(" -> "), source.text());
                let hint = "point one of them at a profile with keys, SSO or a process";
                return Err(self.parsed.invalid(source.spot, message, hint));
            }
            let Some((next_name, next)) =
                self.parsed.profiles.profiles.get_key_value(source.text())
            else {
                if is_stored(source.text())
                    && !self.parsed.profiles.slips.contains_key(source.text())
                {
                    let step = store::step(self.parsed, source.text())?;
                    return Ok((
                        roles,
                        End::Stored(Plan::base(step, self.parsed.place(source.spot))),
                    ));
                }
                let message = format!("its source_profile \"{}\" does not exist", source.text());
                return invalid(
                    source.spot,
                    &message,
                    &self.missing_source_hint(name, source.text()),
                );
            };
            (name, section) = (next_name, next);
        }
    }

    fn missing_source_hint(&self, own: &str, source: &str) -> String {
        let profiles = &self.parsed.profiles;
        if let Some(slip) = profiles.slips.get(source) {
            return format!("{} at {}", slip.hint, self.parsed.place(slip.spot));
        }
        // Thousands of profiles can lose one source at once, so each looks only so far.
        let names = profiles.profiles.keys().map(String::as_str).filter(|name| *name != own);
        match text::nearest(source, names.take(200_000 / profiles.profiles.len().max(1))) {
            Some(nearest) => format!("did you mean \"{nearest}\"?"),
            None => "add that profile, or name another".into(),
        }
    }

    fn mfa(&self, section: &Section, process: Option<&Property>) -> Result<Option<(Mfa, Place)>> {
        let Some(serial) = section.given("mfa_serial") else { return Ok(None) };
        let process = process.map(|process| self.command("mfa_process", process)).transpose()?;
        let mfa = Mfa { serial: serial.text().into(), process: Unkeyed(process) };
        Ok(Some((mfa, self.parsed.place(serial.spot))))
    }

    pub(super) fn command(&self, key: &str, property: &Property) -> Result<Command> {
        let parse = match key {
            "credential_process" => Command::parse_for_any_sdk,
            _ => Command::parse_as_aws_vault,
        };
        parse(&format!("its {key}"), property.text(), &self.parsed.inputs.paths.home)
            .map_err(|problem| problem.at(self.parsed.place(property.spot)))
    }

    fn session(&self, plan: Plan, (mfa, place): (Mfa, Place)) -> Plan {
        let session = Session::new(Some(mfa), &self.sts(), self.parsed.session_seconds());
        plan.then(Step::Session(session), place)
    }

    /// A profile with `mfa_serial` and no role gets the MFA session itself. STS opens none for
    /// temporary credentials, which are served as they are.
    fn with_own_mfa(&self, plan: Plan, profile: &Section) -> Result<Plan> {
        let Some((mfa, place)) = self.mfa(profile, profile.given("mfa_process"))? else {
            return Ok(plan);
        };
        Ok(if plan.step().is_long_term() == Some(false) {
            plan
        } else {
            self.session(plan, (mfa, place))
        })
    }

    /// `base` is the profile that `plan` came from, when this is the first role.
    fn assume(
        &self,
        mut plan: Plan,
        base: Option<&Section>,
        (name, section): Named,
        mfa_process: Option<&Property>,
    ) -> Result<Plan> {
        let (role, place) = role::read(self, name, section)?;
        if let (Some(partition), Some(own)) = (plan.partition(), role.arn.partition())
            && partition != own
        {
            let message =
                format!("its role is outside {}, the partition of its source", partition.id);
            return Err(Problem::invalid(message, "use a source in the role's partition").at(place));
        }
        let is_long = role.arn.partition().is_some()
            && role.duration_seconds.is_some_and(|seconds| seconds > CHAINED_SECONDS);
        if let Some(duration) = section.get("duration_seconds").filter(|_| is_long)
            && (plan.step().role().is_some() || matches!(plan.step(), Step::Sso(_)))
        {
            let message =
                "its duration_seconds is over 3600, which STS refuses when the source is a role";
            let hint = "write 3600 or remove the line; credkeep renews the role in time";
            return Err(self.parsed.invalid(duration.spot, message, hint));
        }

        // The source's device counts too, since mfa_serial is never skipped.
        let base_process = base.and_then(|base| base.given("mfa_process")).or(mfa_process);
        let of_base = base.map_or(Ok(None), |base| self.mfa(base, base_process))?;
        let own = self.mfa(section, mfa_process)?;
        let two_devices =
            matches!((&of_base, &own), (Some(a), Some(b)) if a.0.serial != b.0.serial);
        let mfa = own.or_else(|| of_base.clone());
        let opens_session = if two_devices { of_base } else { mfa.clone().filter(|_| !is_long) };
        if let Some(device) = opens_session {
            if plan.step().is_long_term() != Some(false) {
                plan = self.session(plan, device);
            } else if two_devices {
                let message = "its source names another mfa_serial, and a role takes one code";
                return Err(Problem::invalid(message, "remove one mfa_serial").at(device.1));
            }
        }
        let external_id = role::external_id(self.parsed, section)?;
        let step = AssumeRole {
            role,
            external_id,
            labels: role::labels(self.parsed, section)?,
            mfa: mfa.map(|(mfa, _)| mfa),
        };
        Ok(plan.then(Step::AssumeRole(Box::new(step)), place))
    }
}

/// Says that a problem is in a profile further down the chain, where it is.
fn blame(top: &str, at: &str) -> impl Fn(Problem) -> Problem {
    move |problem| match top == at {
        true => problem,
        false => problem.within(format_args!("it rests on profile \"{at}\"")),
    }
}
