//! `list`, and the search of `switch` and the picker.

use std::time::Duration;

use foldhash::HashMap;

use super::Exchange;
use crate::broker::caller::Caller;
use crate::broker::live_context::Order;
use crate::broker::readiness;
use crate::model::control::{Listing, Row};
use crate::model::step::Step;
use crate::model::{Id, Plan, Result, call};

use crate::platform::state::Stored;
use crate::source::Entry;
use crate::workspace::accounts::Accounts;

/// How long `list` waits for a plugin before it goes on without it.
const PLUGIN_PATIENCE: Duration = Duration::from_secs(2);

fn account_and_role(plan: &Plan) -> Option<(Option<&str>, Option<&str>)> {
    plan.prefixes().find_map(|it| match (it.step(), it.step().role()) {
        (_, Some(role)) => Some((role.arn.account_id(), role.arn.as_str().rsplit('/').next())),
        (Step::Sso(step), _) => Some((Some(&*step.account_id), Some(&*step.role_name))),
        _ => None,
    })
}

fn row(entry: &Entry, accounts: &Accounts) -> Row {
    let (account, role) = entry.plan.as_ref().ok().and_then(account_and_role).unwrap_or_default();
    Row {
        region: entry.region.clone(),
        problem: entry.plan.as_ref().err().map(ToString::to_string),
        account_name: account.and_then(|it| accounts.names.get(it).cloned()),
        account: account.map(Into::into),
        role: role.map(Into::into),
        ..Row::new(entry.id.clone())
    }
}

impl Exchange {
    pub(super) async fn await_plugins(&mut self) {
        let listed = self.caller.order(Order::Listing { kind: None, again: false });
        if tokio::time::timeout(PLUGIN_PATIENCE, listed).await.is_err() {
            self.notes.push("a plugin is still listing, so its ids may be missing".into());
        }
    }

    /// `account` is for a plan that does not name its own.
    pub(super) async fn row_of(
        &self,
        caller: &Caller,
        id: &Id,
        account: Option<String>,
    ) -> Option<Row> {
        let accounts = Accounts::load_off_the_loop(self.broker.paths()).await.unwrap_or_default();
        let row = row(caller.catalog().get(id.as_str())?, &accounts);
        Some(Row { account: row.account.or(account), ..row })
    }

    async fn rows(&mut self, words: &[String]) -> Vec<Row> {
        let catalog = self.caller.catalog();
        let accounts = Accounts::load_off_the_loop(self.broker.paths()).await;
        let accounts =
            accounts.inspect_err(|it| self.notes.push(it.to_string())).unwrap_or_default();
        let exact = if let [word] = words { catalog.get(catalog.id(word).as_str()) } else { None };
        let words = Row::words(words);
        let entries = exact.map_or(catalog.entries(), std::slice::from_ref);
        let (mut rows, mut due) = (Vec::new(), HashMap::default());
        for entry in entries {
            let mut row = row(entry, &accounts);
            if exact.is_none() && !row.has_words(&words) {
                continue;
            }
            if let Ok(plan) = &entry.plan
                && let Some(file) = plan.root().step().sign_in_file()
            {
                let is_due =
                    || readiness::sign_in_problem(&self.caller, plan.root().step()).is_some();
                row.login_due = *due.entry(file).or_insert_with(is_due);
            }
            rows.push(row);
        }
        rows
    }

    fn listing(&self, rows: Vec<Row>) -> Listing {
        let recent = self.broker.workspaces.selections.borrow().recent.clone();
        Listing { rows, recent, warnings: Vec::new(), old_keys: Vec::new() }
    }

    pub async fn find(&mut self, call::Find(words): call::Find) -> Result<Listing> {
        self.await_plugins().await;
        let rows = self.rows(&words).await;
        Ok(self.listing(rows))
    }

    pub async fn list(&mut self, _: call::List) -> Result<Listing> {
        self.await_plugins().await;
        let (mut rows, catalog) = (self.rows(&[]).await, self.caller.catalog());
        rows.extend(catalog.unlisted().map(|(id, problem)| Row {
            problem: Some(problem.clone().with_stderr().to_string()),
            ..Row::new(id)
        }));
        rows.sort_by(|a, b| a.id.cmp(&b.id));
        let mut warnings = self.warnings();
        let own = catalog
            .entries()
            .iter()
            .flat_map(|entry| entry.warnings.iter().map(|it| format!("{}: {it}", entry.id)));
        warnings.extend(own.take(100));
        Ok(Listing { warnings, old_keys: self.old_keys().await, ..self.listing(rows) })
    }
}
