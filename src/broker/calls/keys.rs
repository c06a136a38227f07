//! Long-term keys: their age, and the daemon's part in `rotate`.

use super::Exchange;
use super::login::Asking;
use crate::model::control::{KeyHolder, KeyPlace, Keys};
use crate::model::step::{SecretRef, Step};
use crate::model::{Problem, Result, Time, call};
use crate::rotate::reminders;
use crate::source::Purpose;

impl Exchange {
    pub(super) async fn old_keys(&self) -> Vec<Problem> {
        let caller = &self.caller;
        reminders::all(
            caller.paths(),
            &caller.catalog(),
            caller.settings().max_key_age,
            self.broker.now(),
        )
        .await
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
            let held = self
                .for_person(
                    Purpose::MfaSession,
                    &chosen,
                    Asking { mfa_code: call.mfa_code, renews: false },
                )
                .await?;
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
