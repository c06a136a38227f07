//! `aws configure` saves keys under `AWS_PROFILE`, which may be a name that credkeep made up.

use super::{Broker, Caller, Config};
use crate::model::Id;
use crate::platform::user_file;
use crate::profile::saved;
use crate::profile::view::MADE_UP;

/// Moves such keys to the id's own profile. Where it cannot, `env` and `exec` point them out.
pub async fn take(broker: &Broker, caller: &Caller) {
    let catalog = caller.catalog();
    let Some([_, credentials]) = &catalog.aws_files else { return };
    let names = |config: &mut Config| {
        let grant = broker.access.grants.by_selector(&config.grant)?;
        let id = grant.ids().first().filter(|id| id.kind() == "profile")?;
        let (from, to) = (config.variant.profile(&grant)?, id.name().to_owned());
        // A name that was cut short or respelled may stand for another profile too.
        let is_meant = from.starts_with(&format!("{to}{MADE_UP}"))
            && !config.variant.hides_credentials
            && grant.issued_for.has_files_of(caller.paths());
        let is_free = catalog.get(Id::new("profile", &from).as_str()).is_none();
        config.name_was_free |= is_meant && is_free;
        (is_meant && !is_free && config.name_was_free).then_some((from, to))
    };
    let found: Vec<_> =
        broker.client_files.configs.borrow_mut().values_mut().filter_map(names).collect();
    for (from, to) in found {
        if saved::move_keys(credentials, &from, &to).map(zeroize::Zeroizing::new).is_none() {
            continue;
        }
        let path = caller.paths().aws_credentials.clone();
        let work = move || user_file::edit(&path, |bytes| Ok(saved::move_keys(bytes, &from, &to)));
        let only = broker.client_files.writing.lock().await;
        if let Ok(Err(problem)) = tokio::task::spawn_blocking(work).await {
            tracing::warn!("{problem}");
            continue;
        }
        drop(only);
        broker.contexts.catch_up().await;
    }
}
