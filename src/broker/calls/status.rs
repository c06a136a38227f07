//! `status` and `list`: what the daemon knows, without secrets.

use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};

use super::Exchange;
use crate::broker::caller::Caller;
use crate::broker::sealed_sign_ins;
use crate::cache::{Asker, Report};
use crate::model::control::{CacheState, Cached, SignIn, Status};
use crate::model::plan::Key;
use crate::model::step::Step;
use crate::model::{Id, Need, Plan, Problem, Result, VERSION, call};
use crate::resolve::{console_login, sso};

/// By the key of the listed plan, with its variants in other regions.
type Reports = HashMap<Key, Vec<Report>>;

/// An id, its plan, and the prefix of that plan which is the sign-in.
type Member<'a> = (&'a Id, &'a Plan, &'a Plan);

impl Exchange {
    pub(super) fn warnings(&self) -> Vec<String> {
        let (health, catalog) = (self.caller.live.health.borrow(), self.caller.catalog());
        health
            .problems
            .iter()
            .chain(&health.readable_files)
            .chain(&catalog.warnings)
            .chain(&sealed_sign_ins::plain_tokens_left(&self.caller))
            .map(|it| it.clone().with_stderr().to_string())
            .collect()
    }

    pub async fn status(&mut self, call::Status { folder }: call::Status) -> Result<Status> {
        let caller = &self.caller.without_policy();
        let broker = &self.broker.clone();
        if let Some(workspace) = folder.and_then(|folder| broker.workspaces.enclosing(&folder)) {
            broker.workspaces.activate(caller, &workspace, Asker::Program);
        }
        let mut reports = Reports::default();
        let catalog = caller.catalog();
        let base = |plan: &Plan| plan.root().key();
        let by_context = catalog.plans().filter(|(_, plan)| plan.goes_by_context());
        let own: HashSet<_> =
            by_context.filter_map(|(id, _)| Some(base(&*caller.plan(id, None).ok()?))).collect();
        // What a helper gave in another context is not this caller's.
        let is_own = |it: &Report| {
            !it.plan.is_by_product()
                && (!it.plan.goes_by_context() || own.contains(&base(&it.plan)))
        };
        for report in broker.engine.cache.reports().into_iter().filter(is_own) {
            if report.plan.key() != report.plan.listed_key()
                || report.held.is_some()
                || report.problem.is_some()
                || report.resolving
            {
                reports.entry(report.plan.listed_key()).or_default().push(report);
            }
        }
        let ids = catalog.plans().flat_map(|(id, plan)| {
            reports.get(&plan.key()).into_iter().flatten().filter_map(|r| cached(id, r))
        });
        let mut problems = self.warnings();
        problems.extend(broker.deliveries.problems().iter().map(ToString::to_string));
        if broker.access.audit.is_failing() {
            problems.push(format!(
                "the audit log {} cannot be written; check the disk",
                broker.paths().audit().display()
            ));
        }
        let old_keys = self.old_keys().await;
        Ok(Status {
            pid: std::process::id(),
            version: VERSION.into(),
            started: broker.facts.started,
            port: broker.facts.port,
            log: broker.facts.log.clone(),
            config_file: caller.paths().aws_config.clone(),
            credentials_file: caller.paths().aws_credentials.clone(),
            settings_file: caller.paths().settings.clone(),
            watching: caller
                .live
                .health
                .borrow()
                .polling
                .as_ref()
                .map_or("events".into(), |why| format!("polling, because {why}")),
            problems,
            contexts: broker.contexts.count(),
            old_keys: old_keys.iter().map(ToString::to_string).collect(),
            store_is_locked: self.store_is_locked(),
            now: broker.now(),
            ids: ids.collect(),
            sign_ins: sign_ins(caller, &reports),
            workspaces: broker.workspaces.validations(),
        })
    }
}

fn cached(id: &Id, report: &Report) -> Option<Cached> {
    let state = match (&report.held, &report.problem) {
        (_, Some(problem)) if problem.need.is_some() => CacheState::LoginDue,
        (Some(_), _) => CacheState::Ready,
        _ if report.resolving => CacheState::Resolving,
        (None, Some(_)) => CacheState::Failed,
        (None, None) => return None,
    };
    Some(Cached {
        id: id.clone(),
        region: report.plan.step().role().map(|role| role.sts.region.clone()),
        state,
        expires: report.held.as_ref().and_then(|held| held.credentials.expiry),
        renews: report.renews.filter(|_| report.held.is_some()),
        problem: report
            .problem
            .clone()
            .map(|problem| problem.with_hint_for(id).with_stderr().to_string()),
    })
}

/// Each sign-in that some id rests on, whether or not it has been used.
fn sign_ins(caller: &Caller, reports: &Reports) -> Vec<SignIn> {
    let catalog = caller.catalog();
    let mut groups = BTreeMap::<_, Vec<Member>>::new();
    for (id, plan) in catalog.plans() {
        for prefix in plan.prefixes() {
            let group = match prefix.step() {
                Step::Sso(step) => ("sso", step.portal.name(), None),
                Step::ConsoleLogin(step) => ("login", &*step.session, None),
                step => match step.mfa() {
                    Some(mfa)
                        if matches!(step, Step::Session(_)) || prefix.needs_code_each_renewal() =>
                    {
                        ("mfa", &*mfa.serial, Some(prefix.key()))
                    }
                    _ => continue,
                },
            };
            groups.entry(group).or_default().push((id, plan, prefix));
        }
    }
    let of = |plan: &Plan| reports.get(&plan.key()).into_iter().flatten();
    let expiry =
        |plan: &Plan| of(plan).filter_map(|report| report.held.as_ref()?.credentials.expiry).max();
    let describe = |((kind, name, _), members): ((&str, &str, _), Vec<Member>)| {
        let &(id, _, step) = members.first()?;
        let checked = match step.step() {
            Step::Sso(role) => sso::check_sign_in(&caller.resolver(), &role.portal),
            Step::ConsoleLogin(login) => {
                console_login::check_sign_in(&caller.resolver(), login).map(|()| None)
            }
            _ => Ok(expiry(step).or_else(|| Some(caller.kept_session(step.step())?.expiry))),
        };
        let waiting =
            |report: &Report| report.problem.clone().filter(|problem| problem.need.is_some());
        let due: Option<Problem> = checked
            .clone()
            .err()
            .or_else(|| members.iter().flat_map(|m| of(m.2)).find_map(waiting));
        Some(SignIn {
            kind: kind.into(),
            name: name.into(),
            // A locked store has a line of its own.
            login_due: due.as_ref().is_some_and(|it| it.need.as_deref() != Some(&Need::Passphrase)),
            ends: checked.ok().flatten(),
            access_ends: members
                .iter()
                .filter(|_| due.is_some())
                .filter_map(|(_, plan, _)| expiry(plan))
                .max(),
            problem: due.map(|problem| problem.with_hint_for(id).with_stderr().to_string()),
            covers: members.iter().map(|(id, ..)| Id::clone(id)).collect(),
        })
    };
    groups.into_iter().filter_map(describe).collect()
}
