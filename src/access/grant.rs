//! A grant: a token, for some ids or for one workspace.

use std::cell::{Cell, RefCell};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::IssuedFor;
use super::widening::Widening;
use crate::model::control::{Delivery, GrantRow, RunFolder, SELECTOR_LENGTH};
use crate::model::policy::Agent;
use crate::model::route::Route;
use crate::model::{Id, Policy, Result, Secret, Time};
use crate::platform::random;

/// A token is a public selector, which finds the grant, and then 256 secret bits.
pub(super) const TOKEN_BYTES: usize = SELECTOR_LENGTH / 2 + 32;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Scope {
    Ids(Vec<Id>),
    /// Whatever this workspace has selected at the time of the request.
    Workspace(PathBuf),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum GrantKind {
    /// Given out by `env` and `exec`.
    Shell,
    Token,
    #[serde(rename = "outlet")]
    Delivery {
        #[serde(rename = "outlet")]
        delivery: Delivery,
        region: String,
        sts_region: Option<String>,
    },
    /// Given out by `agent` and `exec --via file`, under a hold.
    File {
        folder: RunFolder,
        region: String,
        sts_region: Option<String>,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Grant {
    pub name: Arc<str>,
    pub token: Secret,
    pub scope: Scope,
    #[serde(rename = "purpose")]
    pub kind: GrantKind,
    pub created: Time,
    pub expires: Option<Time>,
    pub last_used: Cell<Option<Time>>,
    /// About when a command last gave a shell's grant out, or ran under it.
    #[serde(default, skip_serializing_if = "is_unset")]
    pub last_seen: Cell<Option<Time>>,
    #[serde(default, rename = "basis")]
    pub issued_for: IssuedFor,
    /// Where its context comes from. A grant of release 0.1 has only its issued_for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub context: Option<ContextKey>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub policy: Option<Arc<Policy>>,
    /// Such a grant is never stored.
    #[serde(skip)]
    pub hold: Option<String>,
    #[serde(skip)]
    pub widening: RefCell<Widening>,
    /// Those of the narrowed sessions that its file has held.
    #[serde(skip)]
    pub access_key_ids: RefCell<Vec<String>>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ContextKey {
    /// Each program has the key to its own.
    InUrl,
    /// For a holder that has no URL, or one that must not change.
    Kept(Secret),
}

fn is_unset(time: &Cell<Option<Time>>) -> bool {
    time.get().is_none()
}

impl Grant {
    pub fn new(
        name: &str,
        scope: Scope,
        kind: GrantKind,
        issued_for: IssuedFor,
        context: ContextKey,
        now: Time,
    ) -> Result<Self> {
        let token = Secret::new(random::hex(TOKEN_BYTES)?);
        let name = name.into();
        Ok(Self {
            name,
            token,
            scope,
            kind,
            created: now,
            expires: None,
            last_used: Cell::new(None),
            last_seen: Cell::new(None),
            issued_for,
            context: Some(context),
            policy: None,
            hold: None,
            widening: RefCell::default(),
            access_key_ids: RefCell::default(),
        })
    }

    pub fn selector(&self) -> &str {
        self.token.expose().get(..SELECTOR_LENGTH).unwrap_or_default()
    }

    pub fn kept_key(&self) -> Option<&Secret> {
        if let Some(ContextKey::Kept(key)) = &self.context { Some(key) } else { None }
    }

    /// With what a person has added, which only an agent's grant has.
    pub fn policy_now(&self) -> Option<Arc<Policy>> {
        self.widening.borrow().policy.clone().or_else(|| self.policy.clone())
    }

    pub fn agent(&self) -> Option<&Agent> {
        self.policy.as_ref()?.agent.as_ref()
    }

    /// Where its delivery calls STS, if that is not the plan's own region.
    pub fn sts_region(&self) -> Option<&str> {
        match &self.kind {
            GrantKind::Delivery { sts_region, .. } | GrantKind::File { sts_region, .. } => {
                sts_region.as_deref()
            }
            GrantKind::Shell | GrantKind::Token => None,
        }
    }

    pub fn folder(&self) -> Option<&RunFolder> {
        if let GrantKind::File { folder, .. } = &self.kind { Some(folder) } else { None }
    }

    /// It changes once a day, so that a command is no reason to write the grants.
    pub fn note_seen(&self, now: Time) {
        if now.since(self.last_seen.get().unwrap_or(self.created)) > Duration::from_secs(86_400) {
            self.last_seen.set(Some(now));
        }
    }

    pub fn last_sign_of_life(&self) -> Option<Time> {
        self.last_used.get().max(self.last_seen.get())
    }

    pub fn is_live(&self, now: Time) -> bool {
        self.expires.is_none_or(|expires| now < expires)
    }

    pub fn ids(&self) -> &[Id] {
        if let Scope::Ids(ids) = &self.scope { ids } else { &[] }
    }

    /// The way to its first id, or to its workspace's.
    pub fn route(&self) -> Route<'_> {
        self.ids().first().map(|id| Route::to(id, None)).unwrap_or_default()
    }

    pub fn delivery(&self) -> Option<Delivery> {
        if let GrantKind::Delivery { delivery, .. } = self.kind { Some(delivery) } else { None }
    }

    pub fn row(&self, now: Time) -> GrantRow {
        let workspace =
            if let Scope::Workspace(folder) = &self.scope { Some(folder.clone()) } else { None };
        let kind = match self.delivery() {
            _ if self.agent().is_some() => "agent",
            Some(Delivery::Host) => "host",
            Some(Delivery::Relay) => "relay",
            Some(Delivery::File) => "file",
            Some(Delivery::Imds(_)) => "imds",
            None if self.folder().is_some() => "file",
            None if workspace.is_some() => "follow",
            None if self.kind == GrantKind::Shell => "env",
            None => "token",
        };
        GrantRow {
            name: self.name.to_string(),
            kind: kind.into(),
            ids: self.ids().into(),
            workspace,
            created: self.created,
            expires: self.expires,
            expired: !self.is_live(now),
            last_used: self.last_used.get(),
            policy: self.policy_now(),
        }
    }
}
