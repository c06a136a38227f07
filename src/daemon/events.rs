//! Acts on what the cache reports: the log, the workspaces, and the `on_login_needed` command.

use std::collections::HashSet;
use std::rc::Rc;

use tokio::sync::mpsc::UnboundedReceiver;

use crate::access::audit::What;
use crate::broker::Broker;
use crate::broker::caller::Caller;
use crate::cache::Event;
use crate::model::policy::Agent;
use crate::model::{Id, Kind, Need, Plan, Problem};
use crate::resolve::process;
use crate::source::Catalog;

pub async fn follow(broker: Rc<Broker>, mut events: UnboundedReceiver<Event>) {
    // The sign-ins that are known to be due.
    let mut announced = HashSet::new();
    while let Some(event) = events.recv().await {
        match &event {
            Event::Resolved(plan) => {
                announced.remove(&sign_in(plan));
                record_if_narrowed(&broker, plan);
                tracing::debug!("resolved the step at {}", plan.place());
            }
            Event::Failed(plan, problem) => {
                let (caller, id) = first_id(&broker, plan).unzip();
                // A step that fails for its source's sake would only repeat it.
                if plan.source().is_none_or(|source| {
                    broker.engine.cache.report(source).is_some_and(|r| r.held.is_some())
                }) {
                    let shown =
                        id.as_ref().map_or(problem.clone(), |id| problem.clone().with_hint_for(id));
                    tracing::warn!(
                        "{}: {shown}",
                        id.as_ref().map_or_else(|| plan.place().to_string(), Id::to_string)
                    );
                }
                let due =
                    match problem.need.as_deref().filter(|_| problem.kind == Kind::LoginNeeded) {
                        Some(Need::MfaCode { step, .. }) => Some(step.to_string()),
                        Some(_) => Some(sign_in(plan.root())),
                        None => None,
                    };
                if let (Some(due), Some(caller), Some(id)) = (due, caller, id)
                    && announced.insert(due)
                    && broker.engine.watching_people.get() == 0
                {
                    announce(&caller, id, problem);
                }
            }
            Event::Expired(plan) => tracing::debug!("the step at {} expired", plan.place()),
            Event::Dropped(plan) => tracing::debug!("dropped the step at {}", plan.place()),
        }
        broker.workspaces.on_cache_event(&event);
        broker.engine.changed.send_replace(());
    }
}

/// In CloudTrail, a scoped session differs from its parent only by its access key id.
fn record_if_narrowed(broker: &Broker, plan: &Plan) -> Option<()> {
    let agent = plan.step().policy()?.agent.as_ref().map(|it| Agent::grant_name(&it.name).into());
    let key_id =
        broker.engine.cache.report(plan)?.held?.credentials.access_key_id.expose().to_owned();
    let id = first_id(broker, plan).map(|it| it.1);
    broker.access.audit.record(broker.now(), What::Session, agent.as_ref(), id.as_ref(), key_id);
    Some(())
}

/// Names the sign-in that a plan's last step would be.
fn sign_in(plan: &Plan) -> String {
    plan.step()
        .sign_in_file()
        .map_or_else(|| plan.key().to_string(), |path| path.display().to_string())
}

/// The id whose plan this is, else one that rests on it, as the plan's latest caller sees them.
fn first_id(broker: &Broker, plan: &Plan) -> Option<(Rc<Caller>, Id)> {
    let depth =
        |listed: &Plan| listed.prefixes().position(|prefix| prefix.key() == plan.listed_key());
    let first = |catalog: &Catalog| {
        let resting = catalog.plans().filter_map(|(id, listed)| Some((depth(listed)?, id)));
        resting.min().map(|(_, id)| id.clone())
    };
    let latest = broker.engine.cache.report(plan).and_then(|it| broker.contexts.find(it.context));
    let any = || broker.contexts.any(|live| first(&live.catalog.borrow()).is_some());
    let caller = latest.or_else(any)?;
    first(&caller.catalog()).map(|id| (caller, id))
}

fn announce(caller: &Caller, id: Id, problem: &Problem) {
    let Some(command) = caller.settings().on_login_needed.clone() else { return };
    let (resolver, message) = (caller.resolver(), problem.clone().with_hint_for(&id).to_string());
    tokio::task::spawn_local(async move {
        let variables = [("CREDKEEP_LOGIN_ID", id.as_str()), ("CREDKEEP_LOGIN_MESSAGE", &message)];
        if let Err(problem) =
            process::run(&resolver, None, "on_login_needed", &command, &variables).await
        {
            tracing::warn!("{problem}");
        }
    });
}
