//! Credentials for a person, who may give an MFA code: `login`, and the first step of other calls.

use std::rc::Rc;

use super::Exchange;
use super::target::Chosen;
use crate::access::audit::What;
use crate::broker::caller::Caller;
use crate::cache::{Asker, Held};
use crate::model::control::SignedIn;
use crate::model::plan::Key;
use crate::model::{Id, Need, Problem, Result, Secret, call};
use crate::resolve::sts;
use crate::source::{Derived, Purpose};

/// What a person has come with.
pub(super) struct Asking {
    pub mfa_code: Option<Secret>,
    /// Also mend a sign-in that is due while credentials are still held.
    pub renews: bool,
}

/// The step that wants an MFA code.
fn code_wanted<T>(result: &Result<T>) -> Option<Key> {
    match result.as_ref().err()?.need.as_deref()? {
        Need::MfaCode { step, .. } => Some(*step),
        _ => None,
    }
}

/// One id that a person is waiting for.
struct Attempt<'a> {
    exchange: &'a Exchange,
    caller: Rc<Caller>,
    id: &'a Id,
    region: Option<&'a str>,
    renews: bool,
}

impl Attempt<'_> {
    async fn run(&self, code: &mut Option<Secret>) -> Result<Rc<Held>> {
        let earlier_session = self.open_mfa_session().filter(|_| self.renews);
        let mut result = self.once().await;
        let kept = &self.caller.engine.kept_sessions;
        let restored = self.open_mfa_session().filter(|it| self.renews && kept.was_restored(it));
        // A role may want MFA that is more recent than a session from before this call.
        if let (Err(denial), Some(session)) = (&result, earlier_session.or(restored))
            && sts::is_denied(denial)
        {
            self.exchange.renew_session(self.id, &session, code.take(), denial).await?;
            result = self.once().await;
        }
        // A flight that was already under way does not see the code, so it is offered twice.
        for _ in 0..2 {
            let (Some(step), Some(offered)) = (code_wanted(&result), code.clone()) else { break };
            self.caller.engine.codes.offer(step, offered);
            result = self.once().await;
            if !self.caller.engine.codes.withdraw(step) {
                *code = None;
                let (what, detail) = match code_wanted(&result) == Some(step) {
                    true => (What::Refused, "an MFA code"),
                    false => (What::Login, "mfa"),
                };
                self.exchange.broker.record(what, Some(self.id), detail);
            }
        }
        result
    }

    async fn once(&self) -> Result<Rc<Held>> {
        let Self { exchange, caller, id, region, renews } = self;
        loop {
            let plan = caller.plan(id, *region)?;
            let _waiting =
                exchange.terminal.as_ref().map(|it| caller.engine.terminals.wait_for(&plan, it));
            if !renews {
                return caller.credentials(id, *region, Asker::Person).await;
            }
            if let Some(result) = caller.engine.cache.refresh(&plan, caller.context()).await {
                return result.map_err(|problem| problem.about(id));
            }
        }
    }

    fn open_mfa_session(&self) -> Option<Derived> {
        let session = self.caller.plan(self.id, self.region).ok()?.mfa_part()?;
        let held = self.caller.engine.cache.report(&session)?.held?;
        held.credentials.mfa_serial.is_some().then_some(session)
    }
}

impl Exchange {
    pub async fn login(&mut self, call: call::Login) -> Result<SignedIn> {
        let chosen = self.choose(&call.target).await?;
        let asking = Asking { mfa_code: call.mfa_code, renews: true };
        let held = self.for_person(Purpose::SignIn, &chosen, asking).await?;
        Ok(SignedIn { id: chosen.id, expires: held.credentials.expiry })
    }

    pub(super) async fn for_person(
        &mut self,
        purpose: Purpose,
        chosen: &Chosen,
        Asking { mut mfa_code, renews }: Asking,
    ) -> Result<Rc<Held>> {
        let (id, region) = (&chosen.id, chosen.sts_region.as_deref());
        let attempt = Attempt {
            exchange: self,
            caller: self.caller.for_purpose(purpose),
            id,
            region,
            renews,
        };
        let (people, this_one) =
            (&self.broker.engine.watching_people, usize::from(renews || self.command.on_terminal));
        people.set(people.get() + this_one);
        let result = attempt.run(&mut mfa_code).await;
        people.set(people.get() - this_one);

        self.note_warnings(id);
        if mfa_code.is_some() && result.is_ok() {
            self.notes.push(format!("{id} needed no MFA code, so none was sent"));
        }
        result
    }

    async fn renew_session(
        &self,
        id: &Id,
        session: &Derived,
        code: Option<Secret>,
        denial: &Problem,
    ) -> Result<()> {
        let (engine, step) = (&self.broker.engine, session.key());
        match (code, session.step().mfa()) {
            (Some(code), _) => engine.codes.offer(step, code),
            (None, Some(mfa)) if mfa.process.0.is_none() => {
                let need = Some(Box::new(Need::MfaCode { serial: mfa.serial.clone(), step }));
                return Err(Problem { need, ..denial.clone() });
            }
            _ => {}
        }
        let _waiting = self.terminal.as_ref().map(|it| engine.terminals.wait_for(session, it));
        let renewed = self.broker.engine.cache.redo(session, self.caller.context()).await;
        engine.codes.withdraw(step);
        renewed
            .inspect(|()| self.broker.record(What::Login, Some(id), "mfa"))
            .map_err(|it| it.about(id))
    }
}
