//! Long-term keys: their age, and the daemon's part in `rotate`.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Exchange;
use crate::model::control::{KeyHolder, KeyPlace, Keys};
use crate::model::step::{SecretRef, Step};
use crate::model::{Id, Problem, Result, Time, call};
use crate::platform::state::Stored;
use crate::rotate::journal::{Journal, Rotation};
use crate::rotate::key_ages::KeyAges;
use crate::source::Purpose;

impl Exchange {
    /// Those that are past their age, and those that a rotation has yet to delete.
    pub(super) fn old_keys(&self) -> Vec<Problem> {
        let all = [self.past_their_age(), self.unfinished_rotations()].into_iter();
        all.flat_map(|found| found.unwrap_or_else(|problem| vec![problem])).collect()
    }

    fn unfinished_rotations(&self) -> Result<Vec<Problem>> {
        let (journal, catalog) = (Journal::load(self.caller.paths())?, self.caller.catalog());
        let listed = journal.rotations.iter().filter(|it| catalog.get(it.id.as_str()).is_some());
        let warning = |Rotation { id, began, .. }: &Rotation| {
            let message = format!(
                "the rotation of {id} from {began} is not finished, so the old key may still work"
            );
            Problem::invalid(message, format!("run `credkeep rotate {}`", id.quoted()))
        };
        Ok(listed.map(warning).collect())
    }

    /// One for each key, naming the id that can best rotate it.
    fn past_their_age(&self) -> Result<Vec<Problem>> {
        let ages = KeyAges::load(self.caller.paths())?;
        let (catalog, most) = (self.caller.catalog(), self.caller.settings().max_key_age);
        let (now, mut old) = (self.broker.now(), BTreeMap::<_, Vec<_>>::new());
        for (id, plan) in catalog.plans() {
            let age = ages.of(plan.root().step()).map(|made| now.since(made));
            if let Some(age) = age.filter(|age| *age > most) {
                let rank = (plan.mfa_session().is_none(), plan.prefixes().count(), id);
                old.entry((age, plan.root().key())).or_default().push(rank);
            }
        }
        let warning = |((age, _), ids): ((Duration, _), Vec<(_, _, &Id)>)| {
            let ([days, most], (.., id)) =
                ([age, most].map(|it| it.as_secs() / 86_400), ids.into_iter().min()?);
            Some(Problem::invalid(
                format!(
                    "the access key of {id} is at least {days} days old, and max_key_age is {most}"
                ),
                format!("run `credkeep rotate {}`", id.quoted()),
            ))
        };
        Ok(old.into_iter().filter_map(warning).collect())
    }

    pub async fn key_holder(&mut self, call: call::KeyHolder) -> Result<KeyHolder> {
        let chosen = self.choose(&call.target).await?;
        let (catalog, id) = (self.caller.catalog(), &chosen.id);
        let entry = catalog.find(id)?;
        let plan = self.caller.for_purpose(Purpose::MfaSession).plan(id, None)?;
        let place = match plan.root().step() {
            Step::Stored(item) => KeyPlace::Store { item: item.name.clone() },
            Step::Keys(keys)
                if let SecretRef::Value(key_id) = &keys.access_key_id
                    && keys.session_token.is_none()
                    && id.kind() == "profile"
                    && entry.variables.is_empty() =>
            {
                KeyPlace::Profile { access_key_id: key_id.clone() }
            }
            _ => {
                let message =
                    format!("{id} rests on no long-term keys in the store or an AWS file");
                let hint = format!("`credkeep explain {}` shows what it rests on", id.quoted());
                return Err(Problem::invalid(message, hint));
            }
        };
        let mut session = None;
        if plan.mfa_session().is_some() {
            let held = self.resolve(Purpose::MfaSession, &chosen, call.mfa_code, false).await?;
            session = Some(Keys::from(&held.credentials));
        }
        let (sts, iam) =
            (entry.sts_in(&chosen.region.name), catalog.services_of(entry).iam.clone());
        Ok(KeyHolder { id: chosen.id, place, session, region: sts.region, sts: sts.upstream, iam })
    }

    pub async fn hand_over_mfa(&mut self, call: call::HandOverMfa) -> Result<()> {
        let id = self.choose_id(&call.target).await?;
        let base = self.caller.plan(&id, None)?.root().key();
        for report in self.broker.engine.cache.reports() {
            let plan = &report.plan;
            if let (Some(held), Some(_)) = (report.held, plan.step().mfa())
                && plan.source().is_some_and(|source| source.key() == base)
            {
                self.caller.engine.mfa_handover.add(
                    &call.access_key_id,
                    plan,
                    held.credentials.clone(),
                );
            }
        }
        Ok(())
    }

    /// Every context has the files as they are now, so no later lease is given.
    pub async fn leased(&mut self, call::Leased(key): call::Leased) -> Result<Option<Time>> {
        self.broker.contexts.catch_up().await;
        Ok(self.broker.engine.last_lease(&key))
    }
}
