//! The one way from an entry of the catalog to a plan that the cache takes.
//!
//! Two requests that differ in anything that a step reads never share a cache key. That holds
//! because the steps are changed first, and the keys are made last, in one place.

use std::ops::Deref;
use std::sync::Arc;

use super::{Catalog, Entry};
use crate::model::arn;
use crate::model::policy::{Agent, Form};

use crate::model::step::{FromCaller, Narrow, Step, Sts, Unkeyed};
use crate::model::{Id, Kind, Plan, Policy, Problem, Result};
use crate::platform::Context;
use crate::platform::context::Digest;

const NARROWED_SECONDS: i32 = 3600;
const CONSOLE_SECONDS: i32 = 12 * 3600;

pub struct PlanRequest<'a> {
    pub context: &'a Context,
    /// Where to call STS, if not where the entry does.
    pub region: Option<&'a str>,
    pub policy: Option<&'a Arc<Policy>>,
    pub purpose: &'a Purpose,
}

#[derive(Clone, Default, PartialEq)]
pub enum Purpose {
    #[default]
    Credentials,
    /// The same, but that the id of the caller's shell takes the place of its key variables.
    InShellOf(Id),
    /// Nothing is handed out, so a source that takes no policy can still sign in and out.
    SignIn,
    /// The MFA session alone, with which a key is rotated.
    MfaSession,
    /// Without a last GetSessionToken, whose session opens no console.
    Console,
    /// The same, and then federated, for long-term keys.
    FederatedConsole,
}

/// A plan that `derive` has made.
#[derive(Clone, Debug)]
pub struct Derived(Plan);

impl Deref for Derived {
    type Target = Plan;

    fn deref(&self) -> &Plan {
        &self.0
    }
}

impl Derived {
    /// The prefix that ends in a session opened with an MFA code.
    pub fn mfa_part(&self) -> Option<Self> {
        self.mfa_session().cloned().map(Self)
    }

    #[cfg(test)]
    pub fn unchanged(plan: Plan) -> Self {
        Self(plan)
    }
}

/// A step, with the prefix in the catalog that it comes from or rests on.
type Steps<'a> = Vec<(Step, &'a Plan)>;

pub fn derive(catalog: &Catalog, entry: &Entry, request: &PlanRequest) -> Result<Derived> {
    let mut steps = match request.purpose {
        Purpose::InShellOf(id) if !entry.on_variables.is_empty() && *id != entry.id => {
            let mut steps = listed_steps(catalog.find(id)?)?;
            entry.on_variables.iter().for_each(|hop| extend(&mut steps, hop.clone()));
            steps
        }
        _ => listed_steps(entry)?,
    };
    if let Some(region) = request.region {
        entry.check_sts_region(region)?;
        if !entry.region_is_fixed {
            move_to_region(&mut steps, region);
        }
    }
    let sts = entry.sts_in(request.region.unwrap_or(&entry.sts.region));
    serve_purpose(&mut steps, request, &sts)?;

    let mut plan = None;
    for (step, origin) in steps {
        let input = input_of(&step, catalog, request.context)?;
        plan = Some(origin.derived(plan, step, input));
    }
    plan.map(Derived).ok_or_else(|| Problem::invalid("it has no steps", "report this as a bug"))
}

fn listed_steps(entry: &Entry) -> Result<Steps<'_>> {
    let listed = entry.plan.as_ref().map_err(Clone::clone)?;
    Ok(listed.in_order().into_iter().map(|it| (it.step().clone(), it)).collect())
}

/// A step that takes a code at each renewal stays where it is, with all that it rests on, so that
/// one code serves every region.
fn move_to_region(steps: &mut Steps, region: &str) {
    for (step, _) in steps.iter_mut().rev().take_while(|it| !it.1.needs_code_each_renewal()) {
        match step {
            Step::AssumeRole(step) => step.role.sts.region = region.into(),
            Step::WebIdentity(step) => step.role.sts.region = region.into(),
            Step::Session(step) => step.region = Unkeyed(region.into()),
            _ => {}
        }
    }
}

fn serve_purpose(steps: &mut Steps, request: &PlanRequest, sts: &Sts) -> Result<()> {
    let apply_policy = |steps: &mut Steps| match request.policy {
        Some(policy) => narrow(steps, policy, sts),
        None => Ok(()),
    };
    match request.purpose {
        Purpose::Credentials | Purpose::InShellOf(_) => apply_policy(steps)?,
        // A policy that cannot be applied leaves the steps as they were.
        Purpose::SignIn => apply_policy(steps).unwrap_or(()),
        Purpose::MfaSession if request.policy.is_some() => {
            let hint = "run it outside the `exec` or `env` that has the policy";
            return Err(Problem::invalid("no key is rotated under a session policy", hint));
        }
        Purpose::MfaSession => {
            let is_session = |(step, _): &(Step, _)| step.opens_mfa_session();
            steps.truncate(steps.iter().rposition(is_session).map_or(usize::MAX, |at| at + 1));
        }
        Purpose::Console | Purpose::FederatedConsole => {
            drop_last_session(steps);
            apply_policy(steps)?;
            if *request.purpose == Purpose::FederatedConsole {
                let policy = Policy::everything().into();
                let federate = Narrow { policy, sts: sts.clone(), seconds: CONSOLE_SECONDS };
                extend(steps, Step::Narrow(federate));
            }
        }
    }
    Ok(())
}

fn extend(steps: &mut Steps, step: Step) {
    if let Some(&(_, origin)) = steps.last() {
        steps.push((step, origin));
    }
}

fn drop_last_session(steps: &mut Steps) {
    steps.pop_if(|(step, _)| matches!(step, Step::Session(_)));
}

/// Leaves the identity no more than the policy allows, or says why that cannot be.
fn narrow(steps: &mut Steps, policy: &Arc<Policy>, sts: &Sts) -> Result<()> {
    policy.check(Form::Managed)?;
    let refuse = |why: &str, hint| {
        Err(Problem::invalid(
            format!("it cannot be limited by a session policy, because {why}"),
            hint,
        ))
    };
    let by_role = "give its text with --policy, or give it to a profile with role_arn and this one as its source_profile";
    let takes_a_code = steps.last().is_some_and(|it| it.1.needs_code_each_renewal());
    let role = match steps.last_mut().map(|(step, _)| step) {
        Some(Step::AssumeRole(step)) => &mut step.role,
        Some(Step::WebIdentity(step)) => &mut step.role,
        Some(step) if step.can_only_be_scoped() && !policy.arns.is_empty() => {
            return refuse(
                "GetScopedCredentials, the only way to narrow this session, takes no managed policy",
                by_role,
            );
        }
        last => {
            if last.is_some_and(|step| step.can_only_be_scoped()) {
                policy.check(Form::Inline)?;
            } else {
                drop_last_session(steps);
            }
            let (policy, sts) = (policy.clone(), sts.clone());
            let seconds =
                if policy.agent.is_some() { Agent::SESSION_SECONDS } else { NARROWED_SECONDS };
            extend(steps, Step::Narrow(Narrow { policy, sts, seconds }));
            return Ok(());
        }
    };
    if policy.has_managed() && role.arn.partition().is_none() {
        let why = "its role is not AWS's, and that server may pass over a managed policy";
        return refuse(
            why,
            "name services with --services, or give the policy's text with --policy",
        );
    }
    if let Some(agent) = &policy.agent {
        if !takes_a_code {
            role.duration_seconds = Some(Agent::SESSION_SECONDS);
        }
        // AssumeRole takes no description. A name that the user chose may be in a trust policy.
        if role.session_name.starts_with(arn::OWN_SESSION) {
            role.session_name = arn::session_name_for(&format!("{}@{}", agent.name, agent.user));
        }
    }
    role.policy = Some(policy.clone());
    Ok(())
}

/// Stands for what the step will read from this caller.
fn input_of(step: &Step, catalog: &Catalog, context: &Context) -> Result<Option<Digest>> {
    Ok(match step.takes_from_caller() {
        None => None,
        Some(FromCaller::Helper(_)) if context.is_partial() => {
            let message = "it runs a helper, and this grant has not kept the variables for one";
            let hint = "run the `credkeep` command that made the grant again";
            return Err(Problem::new(Kind::Mismatch, message, hint));
        }
        Some(FromCaller::Helper(command)) => {
            Some(context.helper_input(command, catalog.variables_of(command)))
        }
        Some(FromCaller::RelativeFile(path)) => Some(context.place_input([path].into_iter())),
    })
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;
    use crate::platform::{Env, Paths};
    use crate::source::fixture;

    const CONFIG: &str = "
[profile web]
role_arn = arn:aws:iam::111111111111:role/Web
web_identity_token_file = token
[profile helper]
credential_process = keys
[profile on-web]
role_arn = arn:aws:iam::111111111111:role/A
source_profile = web
[profile on-helper]
role_arn = arn:aws:iam::111111111111:role/B
source_profile = helper
[profile mfa]
aws_access_key_id = AKIA1
aws_secret_access_key = s
mfa_serial = arn:aws:iam::111111111111:mfa/me
";

    /// A caller with a variable and a token file of its own.
    fn caller(name: &str) -> (Arc<Context>, tempfile::TempDir) {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("token"), name).unwrap();
        let home = folder.path().to_str().unwrap();
        let env = Env::of(&[("HOME", home), ("USERPROFILE", home), ("TEAM", name)]);
        let paths = Paths::new(&env).unwrap().into();
        (Context::new(env.into(), paths, Some(folder.path().into())), folder)
    }

    fn policies() -> [Option<Arc<Policy>>; 3] {
        let read_only = Policy { read_only: true, ..Policy::default() };
        let managed =
            Policy { arns: vec!["arn:aws:iam::aws:policy/X".into()], ..Policy::default() };
        [None, Some(read_only.into()), Some(managed.into())]
    }

    #[test]
    fn callers_and_policies_never_share_a_key_whatever_else_is_asked() {
        let catalog = fixture::catalog(CONFIG.as_bytes(), b"", b"");
        let callers = [caller("a"), caller("b")];

        let purposes =
            [Purpose::Credentials, Purpose::SignIn, Purpose::Console, Purpose::FederatedConsole];
        let mut owners = HashMap::new();
        for id in ["web", "helper", "on-web", "on-helper"] {
            let entry = catalog.find(&catalog.id(id)).unwrap();
            for (caller, (context, _)) in callers.iter().enumerate() {
                for policy in &policies() {
                    for region in [None, Some("eu-west-1")] {
                        for purpose in &purposes {
                            let request =
                                PlanRequest { context, region, policy: policy.as_ref(), purpose };
                            let key = derive(&catalog, entry, &request).unwrap().key();
                            let own = (id, caller, policy.clone());
                            assert_eq!(owners.entry(key).or_insert(own.clone()), &own);
                        }
                    }
                }
            }
        }
    }

    #[test]
    fn under_a_policy_an_mfa_session_is_only_ever_narrowed() {
        let catalog = fixture::catalog(CONFIG.as_bytes(), b"", b"");
        let (entry, (context, _folder)) = (catalog.get("profile:mfa").unwrap(), caller("a"));
        let [_, policy, _] = policies();
        let last_step = |purpose| {
            let request =
                PlanRequest { context: &context, region: None, policy: policy.as_ref(), purpose };
            derive(&catalog, entry, &request).ok().map(|plan| plan.step().clone())
        };

        assert!(matches!(last_step(&Purpose::Console), Some(Step::Narrow(_))));
        assert!(matches!(last_step(&Purpose::Credentials), Some(Step::Narrow(_))));
        assert_eq!(last_step(&Purpose::MfaSession), None);
    }
}
