//! What `sign_in_cache = store` asks of the daemon, besides resolving: it moves plain tokens away,
//! and knows which sign-ins need the encrypted file.

use std::sync::Arc;

use super::Broker;
use super::caller::Caller;
use crate::model::step::{Portal, Step};
use crate::model::{Plan, Problem, Result};
use crate::platform::file::Bytes;
use crate::resolve::sso::{self, plain_token};
use crate::source::Catalog;

/// Takes the content of the portal's file in the AWS CLI's cache. A one-off command moves nothing.
pub fn notice(broker: &Broker, portal: &Portal, content: Result<Arc<Bytes>>, may_move: bool) {
    let (engine, Some(path)) = (&broker.engine, &portal.plain_file) else { return };
    if !engine.sign_ins.get(path).note_content(content) {
        return;
    }
    let has_it = |catalog: &Catalog| {
        catalog.sealed_portals.iter().any(|it| it.cache_file == portal.cache_file)
    };
    let Some(caller) = broker.contexts.any(|live| has_it(&live.catalog.borrow())) else { return };
    let (resolver, portal) = (caller.resolver(), portal.clone());
    // It may be another person's sign-in, so nothing from before is served while it is moved.
    if plain_token::waiting(&resolver, &portal).is_some() {
        engine.cache.replace_where(|plan| plan.step().sign_in_file() == Some(&portal.cache_file));
    }
    if !may_move {
        return plain_token::note_unmoved(&resolver, &portal);
    }
    let engine = engine.clone();
    tokio::task::spawn_local(async move {
        let _ = plain_token::move_to_store(&resolver, &portal).await;
        plain_token::why_left(&resolver, &portal)
            .inspect(|why| tracing::warn!("{}", is_left(&caller, &portal, why)));
        engine.changed.send_replace(());
    });
}

/// For when the store has been opened.
pub async fn move_plain_tokens(caller: &Caller) {
    for portal in &caller.catalog().sealed_portals {
        let _ = plain_token::move_to_store(&caller.resolver(), portal).await;
    }
}

fn is_left(caller: &Caller, portal: &Portal, why: &Problem) -> Problem {
    let dir = portal.plain_file.as_ref().and_then(|path| path.parent());
    let dir = dir.map(|dir| caller.paths().show(dir)).unwrap_or_default();
    why.clone().within(format_args!("a plain token of \"{}\" is still in {dir}", portal.name()))
}

pub fn plain_tokens_left(caller: &Caller) -> Vec<Problem> {
    let (catalog, resolver) = (caller.catalog(), caller.resolver());
    let left = |it| Some(is_left(caller, it, &plain_token::why_left(&resolver, it)?));
    catalog.sealed_portals.iter().filter_map(left).collect()
}

/// Whether the key to the step's sealed sign-in is in the encrypted file. `None` where it has none.
pub fn is_key_in_file(caller: &Caller, step: &Step) -> Option<bool> {
    match step {
        Step::Sso(role) => sso::is_key_in_file(&caller.engine.sign_ins, &role.portal),
        _ => Some(caller.kept_session(step)?.is_key_in_file),
    }
}

/// For `lock`. A sign-in that is not on disk yet counts, unless it is known to be under the keyring.
pub fn may_rest_on_file(caller: &Caller, plan: &Plan) -> bool {
    let is_sealed = match plan.step() {
        Step::Sso(role) => role.portal.plain_file.is_some(),
        step => {
            caller.settings().seals_sign_ins == Ok(true)
                && step.mfa().is_some()
                && plan.source().is_some_and(|it| it.step().is_long_term() != Some(false))
        }
    };
    is_sealed && is_key_in_file(caller, plan.step()) != Some(false)
}
