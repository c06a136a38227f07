//! Under `sign_in_cache = store`, a token in the AWS CLI's cache is moved to the store: one from
//! before the setting, or one of `aws sso login`.

use std::path::Path;
use std::rc::Rc;

use super::registration;
use crate::model::step::Portal;
use crate::model::{Problem, Result, Time};
use crate::platform::file;
use crate::resolve::sign_in_file::{MOVED_FROM, Snapshot, to_the_end};
use crate::resolve::{Resolver, cli_cache, sealing};
use crate::store::envelope;

fn mark_of(plain: &Snapshot) -> Option<String> {
    plain.text("accessToken").map(envelope::stand_in)
}

/// One that could not be deleted must not take the place of its own refreshes, nor one from a backup
/// that of a later sign-in.
fn is_new(plain: &Snapshot, sealed: Option<&Snapshot>, now: Time) -> bool {
    let end = |it: &Snapshot| Time::parse(it.text("expiresAt")?);
    let is_older =
        end(plain).zip(sealed.and_then(end)).is_some_and(|(own, other)| own < other.min(now));
    !is_older
        && mark_of(plain)
            .is_some_and(|mark| sealed.and_then(|it| it.text(MOVED_FROM)) != Some(&mark))
}

/// The token that is yet to be moved, with no I/O.
pub fn waiting(resolver: &Resolver, portal: &Portal) -> Option<Snapshot> {
    let seen = |path: &Path| resolver.sign_ins.get(path).last_seen()?.ok()?;
    seen(portal.plain_file.as_ref()?)
        .filter(|it| is_new(it, seen(&portal.cache_file).as_ref(), resolver.clock.now()))
}

/// Why a token is still in the AWS CLI's cache.
pub fn why_left(resolver: &Resolver, portal: &Portal) -> Option<Problem> {
    resolver.sign_ins.get(portal.plain_file.as_ref()?).why_left.borrow().clone()
}

/// For a command that answers from the files, with no daemon.
pub fn note_unmoved(resolver: &Resolver, portal: &Portal) {
    if let (Some(path), Some(_)) = (&portal.plain_file, waiting(resolver, portal)) {
        let why =
            Problem::failed("no daemon runs to seal it", "run `credkeep check`, which starts it");
        resolver.sign_ins.get(path).why_left.replace(Some(why));
    }
}

/// It fails only where a token is there and cannot be sealed. Such a token is not used.
pub async fn move_to_store(resolver: &Rc<Resolver>, portal: &Portal) -> Result<()> {
    let Some(path) = portal.plain_file.clone() else { return Ok(()) };
    let (resolver, portal) = (resolver.clone(), portal.clone());
    to_the_end(async move {
        let plain = resolver.sign_ins.get(&path);
        let _only = plain.lock.lock().await;
        let outcome = match seal(&resolver, &portal, &path).await {
            Ok(sealed) => Ok(delete(&resolver, &path, sealed).await),
            Err(problem) => Err(problem),
        };
        plain.why_left.replace(outcome.clone().flatten().err());
        outcome.map(drop)
    })
    .await
}

/// Gives the plain file as it was, if it has a token.
async fn seal(resolver: &Resolver, portal: &Portal, path: &Path) -> Result<Option<Snapshot>> {
    let plain = resolver.sign_ins.get(path).read(resolver).await.unwrap_or_default();
    let Some(mut plain) = plain.filter(|it| mark_of(it).is_some()) else { return Ok(None) };
    let file = resolver.sign_ins.get(&portal.cache_file);
    if is_new(&plain, file.read_outline().await?.as_ref(), resolver.clock.now()) {
        let key = sealing::current(resolver, None).await?;
        plain.json[MOVED_FROM] = mark_of(&plain).into();
        file.write_anothers(&plain.json, &key).await?;
    }
    Ok(Some(plain))
}

async fn delete(resolver: &Resolver, path: &Path, sealed: Option<Snapshot>) -> Result<()> {
    let own = path.to_owned();
    file::ask_disk(move || registration::forget_all_beside(&own)).await;
    match sealed {
        // Otherwise it is a newer sign-in, which gets its own move.
        Some(sealed) if !resolver.sign_ins.get(path).has_changed_since(&sealed).await? => {
            let (path, home) = (path.to_owned(), resolver.context.paths.home.clone());
            // The roles that the AWS CLI got with it are as plain.
            let ended = cli_cache::Ended { portal: true, roles: Vec::new() };
            file::off_the_loop(move || file::remove(&path).and(cli_cache::forget(&home, &ended)))
                .await
        }
        _ => Ok(()),
    }
}
