//! `allow`: a person widens an agent's grant for a while. No other grant is ever widened.

use std::rc::Rc;
use std::sync::Arc;

use super::Exchange;
use crate::access::audit::What;
use crate::access::{Grant, widening};
use crate::broker::{Broker, fresh_file};
use crate::cache::Asker;
use crate::model::control::{AgentRow, Delivery, Row};
use crate::model::policy::{Agent, Allowed};
use crate::model::{Kind, Policy, Problem, Result, Time, call, text};

/// Without the additions that have ended by `at`, and with these.
fn policy_with(grant: &Grant, added: &[Allowed], at: Time) -> Arc<Policy> {
    widening::with(&grant.policy_now().unwrap_or_default(), added, at).into()
}

fn put_in_force(broker: &Broker, grant: &Grant, policy: Arc<Policy>) {
    grant.widening.borrow_mut().policy = Some(policy);
    broker.engine.changed.send_replace(());
}

async fn end_at(until: Time, broker: Rc<Broker>, selector: String) {
    broker.engine.clock.sleep_until(until).await;
    if let Some(grant) = broker.access.grants.by_selector(&selector) {
        put_in_force(&broker, &grant, policy_with(&grant, &[], until));
    }
}

impl Exchange {
    pub(super) fn agents_grant_name(&self) -> Option<String> {
        Some(Agent::grant_name(&self.caller.policy()?.agent.as_ref()?.name))
    }

    /// A name leads to one agent, for `allow` and for a sandbox's settings.
    pub(super) fn check_agent_is_new(&self) -> Result<()> {
        match self.agents_grant_name() {
            Some(name) if self.broker.access.grants.find(|it| *it.name == name).is_some() => {
                let hint =
                    format!("choose another name, or end that one with `credkeep revoke {name}`");
                Err(Problem::new(Kind::Forbidden, "another agent has that name", hint))
            }
            _ => Ok(()),
        }
    }

    fn agent_named(&self, name: &str) -> Result<Rc<Grant>> {
        let all = self.broker.access.grants.all();
        let names: Vec<_> = all.iter().filter_map(|it| Some(&*it.agent()?.name)).collect();
        let is_it = |grant: &&Rc<Grant>| grant.agent().is_some_and(|it| it.name == name);
        let by_grant = || all.iter().find(|it| it.agent().is_some() && *it.name == *name);
        all.iter().find(is_it).or_else(by_grant).cloned().ok_or_else(|| {
            let hint = match names.is_empty() {
                true => "only an agent can be widened; `credkeep agent` starts one".into(),
                false => format!("these are running: {}", names.join(", ")),
            };
            Problem::invalid(format!("no agent is called {}", text::excerpt(name, 20)), hint)
        })
    }

    pub async fn allow(&mut self, call: call::Allow) -> Result<AgentRow> {
        let (broker, grant) = (self.broker.clone(), self.agent_named(&call.name)?);

        let id = grant
            .ids()
            .first()
            .ok_or_else(|| Problem::invalid("it has no profile", "start it again"))?;
        let now = broker.now();
        let until = Time::from_seconds((now + call.lasts).seconds());
        let added: Vec<_> =
            call.actions.into_iter().map(|it| Allowed { until: Some(until), ..it }).collect();
        let caller = broker.contexts.of(&grant, None).await?;
        let (plan, listed) = (caller.plan(id, grant.sts_region()), caller.listed_key(id));
        let shown =
            format!("{} {}", grant.selector(), listed.map(|it| it.to_string()).unwrap_or_default());
        if call.confirmed.as_ref().is_some_and(|confirmed| *confirmed != shown) {
            return Err(Problem::invalid(
                "the agent or its profile has changed since it was shown",
                "run this again",
            ));
        }
        let account = plan.as_ref().ok().and_then(|plan| caller.account_of(plan));
        let profile =
            self.row_of(&caller, id, account).await.unwrap_or_else(|| Row::new(id.clone()));
        let row = AgentRow { shown, profile };
        let record = |detail| {
            broker.access.audit.record(now, What::Allow, Some(&grant.name), Some(id), detail)
        };

        if added.is_empty() {
            put_in_force(&broker, &grant, policy_with(&grant, &[], Time::NEVER));
            record("cleared".to_owned());
        } else {
            let wider = policy_with(&grant, &added, now);
            wider.check(caller.form_of(&*plan?))?;
            if call.confirmed.is_none() {
                return Ok(row);
            }
            // If AWS refuses it, the agent keeps what it has.
            caller.under(Some(&wider)).credentials(id, grant.sts_region(), Asker::Person).await?;
            put_in_force(&broker, &grant, policy_with(&grant, &added, now));
            grant.widening.borrow_mut().confirmed_for = listed;
            tokio::task::spawn_local(end_at(until, broker.clone(), grant.selector().into()));
            for one in &added {
                grant.widening.borrow_mut().all_so_far.push(one.to_string());
                record(format!("{one} until {until}"));
            }
        }
        if grant.folder().is_some() || grant.delivery() == Some(Delivery::File) {
            self.notes.extend(
                fresh_file::write_now(&broker, &grant).await.err().map(|it| it.to_string()),
            );
        }
        Ok(row)
    }
}
