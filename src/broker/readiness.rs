//! Whether a plan would give credentials now, from the cache and the sign-in files alone.

use super::caller::Caller;
use crate::model::step::Step;
use crate::model::{Need, Plan, Problem};
use crate::resolve::{console_login, sso};
use crate::store::open_store;

/// What the sign-in's cache file tells, for a step that rests on one.
pub fn sign_in_problem(caller: &Caller, step: &Step) -> Option<Problem> {
    match step {
        Step::Sso(role) => sso::check_sign_in(&caller.resolver(), &role.portal).err(),
        Step::ConsoleLogin(login) => console_login::check_sign_in(&caller.resolver(), login).err(),
        _ => None,
    }
}

pub struct Obstacle {
    pub problem: Problem,
    /// Credentials from before it are still held.
    pub is_served_meanwhile: bool,
}

/// `knows_cache` is false where a daemon may hold what this process does not.
pub fn obstacle(caller: &Caller, plan: &Plan, knows_cache: bool) -> Option<Obstacle> {
    let mut is_held = false;
    for prefix in plan.prefixes() {
        let report = caller.engine.cache.report(prefix);
        let holds_this = report.as_ref().is_some_and(|it| it.held.is_some());
        is_held |= holds_this;
        let failure = report.and_then(|it| it.problem).filter(|it| it.need.is_some() || !is_held);
        let problem = failure
            .or_else(|| sign_in_problem(caller, prefix.step()))
            .or_else(|| if knows_cache && !holds_this { input_due(caller, prefix) } else { None });
        if let Some(problem) = problem {
            return Some(Obstacle { problem, is_served_meanwhile: is_held });
        }
    }
    None
}

/// A code or a passphrase that the step is sure to ask a person for.
fn input_due(caller: &Caller, plan: &Plan) -> Option<Problem> {
    let step = plan.step();
    let kept = caller.kept_session(step);
    let needs_file = step.items().iter().any(|item| item.is_in_file)
        || kept.as_ref().is_some_and(|it| it.is_key_in_file);
    if needs_file && caller.is_store_locked() {
        return Some(open_store::locked());
    }
    let base = plan.root().step();
    // A helper's session, or a saved one, may carry MFA already.
    let lacks_mfa = base.is_long_term() == Some(true) || base.sign_in_file().is_some();
    let sends_code = kept.is_none() && (step.opens_mfa_session() || plan.needs_code_each_renewal());
    let mfa = step.mfa().filter(|mfa| lacks_mfa && sends_code && mfa.process.0.is_none())?;
    let need = Need::MfaCode { serial: mfa.serial.clone(), step: plan.key() };
    Some(Problem::needs(need, "it needs an MFA code"))
}
