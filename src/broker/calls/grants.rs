//! The calls that make, list and end grants.

use std::rc::Rc;
use std::time::Duration;

use super::Exchange;
use crate::access::audit::What;
use crate::access::{ContextKey, Grant, GrantKind, Grants, IssuedFor, Scope};
use crate::broker::{client_files, deliveries, fresh_file, private_folder};
use crate::cache::{Asker, Held};
use crate::model::control::{Delivery, GrantRow, Issued};
use crate::model::route::Route;
use crate::model::{Id, Plan, Problem, Result, Secret, call};

pub(super) fn long_term_warning(id: &Id, held: &Held) -> Option<String> {
    held.credentials.session_token.is_none().then(|| format!("the file will hold long-term keys; `session_token = true` under [id {id}] in the settings puts a session there instead"))
}

impl Exchange {
    pub(super) fn draft(
        &self,
        name: &str,
        scope: Scope,
        purpose: GrantKind,
        key: ContextKey,
    ) -> Result<Grant> {
        let issued_for = IssuedFor::of(self.caller.paths());
        let grant = Grant::new(name, scope, purpose, issued_for, key, self.broker.now())?;
        Ok(Grant { policy: self.caller.policy().cloned(), ..grant })
    }

    /// For a grant that keeps its key. It stores no more variables than these ids go by.
    async fn keep_context(&self, ids: &[Id]) -> Result<Secret> {
        let catalog = self.caller.catalog();
        let entries = || ids.iter().filter_map(|id| catalog.get(id.as_str()));
        let plans = entries().filter_map(|entry| entry.plan.as_ref().ok());
        let runs_programs = plans.flat_map(Plan::prefixes).any(|it| it.step().program().is_some());
        let read: Vec<_> =
            entries().flat_map(|entry| &entry.variables).map(String::as_str).collect();
        let partial = (!runs_programs).then(|| self.caller.context().partial(&read));
        let (key, stored) = self.broker.contexts.give(&self.caller, partial).await;
        stored.map(|()| key)
    }

    /// The grant that `fits` and means the same identity, now with this context.
    async fn reuse(
        &self,
        fits: impl Fn(&Grant) -> bool,
        id: &Id,
        own: &Plan,
        key: &Secret,
    ) -> Result<Option<Rc<Grant>>> {
        let broker = &self.broker;
        for grant in broker.access.grants.all() {
            if !fits(&grant) || !grant.issued_for.has_files_of(self.caller.paths()) {
                continue;
            }
            // One that has stopped working has no identity to keep.
            let theirs = broker.contexts.of(&grant, None).await.and_then(|it| it.plan(id, None));
            if grant.kept_key() == Some(key) {
                return Ok(Some(grant));
            } else if theirs.ok().is_none_or(|theirs| theirs.key() == own.key()) {
                return broker.access.grants.rebind(&grant, key.clone()).await.map(Some);
            }
        }
        Ok(None)
    }

    pub(super) async fn issue(&self, grant: Grant) -> Result<Rc<Grant>> {
        let grant = self.broker.access.grants.add(grant).await?;
        self.record(What::Grant, &grant);
        Ok(grant)
    }

    pub(super) fn record(&self, what: What, grant: &Grant) {
        let ids = grant.ids().iter().map(Some).chain(grant.ids().is_empty().then_some(None));
        for id in ids {
            self.broker.access.audit.record(self.broker.now(), what, Some(&grant.name), id, "");
        }
    }

    fn issued(&self, grant: &Grant, sts_region: Option<&str>) -> Issued {
        Issued {
            name: grant.name.to_string(),
            token: grant.token.clone(),
            expires: grant.expires,
            port: self.broker.facts.port,
            routes: grant
                .ids()
                .iter()
                .map(|id| (id.clone(), Route::to(id, sts_region).to_string()))
                .collect(),
            region: None,
            dir: None,
        }
    }

    pub async fn grant(
        &mut self,
        call::Grant { ids, name, seconds }: call::Grant,
    ) -> Result<Issued> {
        let caller = &self.caller.clone();
        let (broker, mut scope) = (&self.broker.clone(), Vec::new());
        for text in &ids {
            let id = caller.catalog().id(text);
            self.vet(&id).await?;
            caller.plan(&id, None)?;
            self.note_unseen_endpoint(&id);
            scope.extend((!scope.contains(&id)).then_some(id));
        }
        let first =
            scope.first().ok_or_else(|| Problem::invalid("a grant needs a profile", "name one"))?;
        let _only = broker.access.grants.issuing.lock().await;
        let name = name.unwrap_or_else(|| broker.access.grants.free_name("token", first.name()));
        Grants::check_name(&name)?;
        let expires = seconds.map(|seconds| broker.now() + Duration::from_secs(seconds));
        let key = ContextKey::Kept(self.keep_context(&scope).await?);
        let grant = self
            .issue(Grant {
                expires,
                ..self.draft(&name, Scope::Ids(scope), GrantKind::Token, key)?
            })
            .await?;
        Ok(self.issued(&grant, None))
    }

    /// The same id, region and delivery give the same grant, so the command can be run again.
    pub async fn expose(
        &mut self,
        call::Expose { target, mut delivery }: call::Expose,
    ) -> Result<Issued> {
        let caller = &self.caller.clone();
        let (broker, chosen) = (&self.broker.clone(), self.choose(&target).await?);
        caller.plan(&chosen.id, chosen.sts_region.as_deref())?;
        // A due login does not stop a set-up that will be used for months.
        let resolved =
            caller.credentials(&chosen.id, chosen.sts_region.as_deref(), Asker::Person).await;
        self.note_warnings(&chosen.id);
        self.note_unseen_endpoint(&chosen.id);
        self.notes.extend(resolved.as_ref().err().map(ToString::to_string));
        let scope = Scope::Ids(vec![chosen.id.clone()]);
        let same = |grant: &Grant| {
            let GrantKind::Delivery { delivery: its, region, .. } = &grant.kind else {
                return false;
            };
            let any_port = delivery == Delivery::Imds(0) && matches!(its, Delivery::Imds(_));
            (&grant.scope, grant.policy.as_ref()) == (&scope, caller.policy())
                && *region == chosen.region.name
                && (*its == delivery || any_port)
        };
        let mut bound = None;
        let key = self.keep_context(std::slice::from_ref(&chosen.id)).await?;
        let only = broker.access.grants.issuing.lock().await;
        let grant =
            match self.reuse(same, &chosen.id, &*caller.plan(&chosen.id, None)?, &key).await? {
                Some(grant) => grant,
                None => {
                    let kind = match &mut delivery {
                        Delivery::Imds(port) => {
                            let listener = bound.insert(deliveries::listen_for_imds(*port)?);
                            *port = listener.local_addr().map_or(*port, |address| address.port());
                            "imds"
                        }
                        Delivery::Host => "host",
                        Delivery::Relay => "relay",
                        Delivery::File => "file",
                    };
                    let (region, sts_region) =
                        (chosen.region.name.clone(), chosen.sts_region.clone());
                    // The hash keeps a revoked grant's folder from going to another id with a like name.
                    let policy = caller.policy().map(|it| it.encode()).unwrap_or_default();
                    let hash = siphasher::sip::SipHasher13::new()
                        .hash(format!("{policy}{region} {}", chosen.id.as_str()).as_bytes());
                    let label = format!(
                        "{}-{:06x}",
                        chosen.id.name().chars().take(32).collect::<String>(),
                        hash >> 40
                    );
                    let purpose = GrantKind::Delivery { delivery, region, sts_region };
                    self.check_agent_is_new()?;
                    let name = self
                        .agents_grant_name()
                        .unwrap_or_else(|| broker.access.grants.free_name(kind, &label));
                    self.issue(self.draft(&name, scope, purpose, ContextKey::Kept(key))?).await?
                }
            };
        deliveries::open(broker, &grant, bound).await?;
        drop(only);
        if let (Delivery::File, Ok(held)) = (delivery, resolved) {
            self.notes.extend(long_term_warning(&chosen.id, &held));
            fresh_file::write_now(broker, &grant).await?;
        }
        let issued = Issued {
            region: Some(chosen.region.name),
            ..self.issued(&grant, chosen.sts_region.as_deref())
        };
        Ok(match grant.delivery() {
            Some(Delivery::Imds(port)) => Issued { port, ..issued },
            _ => Issued { dir: Some(deliveries::dir(broker, &grant)), ..issued },
        })
    }

    /// Or a program with the keys of MinIO, say, would take them to AWS.
    fn note_unseen_endpoint(&mut self, id: &Id) {
        let catalog = self.caller.catalog();
        let entry = catalog.get(id.as_str());
        if entry.is_some_and(|it| it.has_own_endpoint || it.inherited_endpoint.is_some()) {
            self.notes.push(format!(
                "programs there do not see the endpoint_url or services of {id}; give them AWS_ENDPOINT_URL"
            ));
        }
    }

    pub async fn grants(&mut self, _: call::Grants) -> Result<Vec<GrantRow>> {
        let now = self.broker.now();
        Ok(self.broker.access.grants.all().iter().map(|grant| grant.row(now)).collect())
    }

    pub async fn revoke(&mut self, call::Revoke { name }: call::Revoke) -> Result<Vec<String>> {
        client_files::update(&self.broker).await;
        let _only = self.broker.access.grants.issuing.lock().await;
        let waiting = private_folder::revoke_waiting(&self.broker, name.clone()).await;
        let waiting = waiting.inspect_err(|it| self.notes.push(it.to_string())).unwrap_or_default();
        let (gone, saved) = match self.broker.access.grants.revoke(name.as_deref()).await {
            Err(_) if !waiting.is_empty() => return Ok(waiting),
            revoked => revoked?,
        };
        for grant in &gone {
            self.record(What::Revoke, grant);
            if grant.delivery() == Some(Delivery::Relay) {
                self.notes.push(format!(
                    "if its sidecar was started, remove it: `docker rm -f credkeep-{}`",
                    grant.name
                ));
            }
            let closed = deliveries::close(&self.broker, grant).await;
            let removed = closed.and(client_files::remove(&self.broker, grant).await);
            self.notes.extend(removed.err().map(|problem| problem.to_string()));
        }
        saved.map_err(|problem| {
            problem.within("it is revoked, but a restart may undo that until this command succeeds")
        })?;
        Ok(gone.iter().map(|grant| grant.name.to_string()).chain(waiting).collect())
    }
}
