//! `rotate`. The new key is saved only once AWS accepts it, so that no program gets one that fails,
//! and the old one is deleted only when no program can hold it. So the saved key always works.

mod saved_keys;

use std::time::Duration;

use futures_util::FutureExt;

use super::iam::{Iam, IamKey};
use super::journal::{Journal, OtherKey, Rotation, judge_other_key};
use super::key_ages::fingerprint;
use crate::client::{self, Shell};
use crate::daemon;
use crate::model::control::{KeyHolder, Target};
use crate::model::step::Sts;
use crate::model::{Credentials, Kind, Problem, Result, Secret, Time, call};
use crate::person::Person;
use crate::platform::{Clock, file};
use crate::resolve::sts;
use crate::store::keys::StoredKeys;
use crate::terminal::output;
use saved_keys::SavedKeys;

/// How long a new key may take to spread, and the pause between tries.
const PATIENCE: Duration = Duration::from_secs(120);
const PAUSE: Duration = Duration::from_secs(1);
/// One of AWS's servers may know a new key while the next does not.
const ACCEPTANCES: usize = 3;

struct Rotator<'a> {
    shell: &'a Shell,
    target: Target,
    holder: KeyHolder,
    place: SavedKeys,
    saved: StoredKeys,
    /// The user's ARN.
    user: String,
}

fn holder_of(shell: &Shell, target: &Target, code: Option<&str>) -> Result<KeyHolder> {
    let person = Person { shell, asked_to_log_in: false, browser: &Default::default() };
    person.assist(target, code, |mfa_code| call::KeyHolder { target: target.clone(), mfa_code })
}

fn credentials(keys: &StoredKeys) -> Credentials {
    Credentials::new(keys.access_key_id.expose(), keys.secret_access_key.expose(), None)
}

/// Enough to tell a user's two keys apart.
fn short(key_id: &Secret) -> String {
    let id = key_id.expose();
    format!("…{}", id.get(id.len().saturating_sub(4)..).unwrap_or_default())
}

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    DryRun,
    DeleteAfterLeases,
    DeleteAtOnce,
}

pub fn rotate(shell: &Shell, id: String, mfa_code: Option<&str>, mode: Mode) -> Result<()> {
    let lock = file::lock_file(&shell.paths.state.join("rotations.lock"))?;
    lock.try_lock().map_err(|_| Problem::failed("another rotation is under way", "wait for it"))?;
    let target = shell.target(Some(id), None);
    let holder = holder_of(shell, &target, mfa_code)?;
    let (place, saved) = SavedKeys::find(shell, &holder.place)?;
    let mut rotator = Rotator { shell, target, holder, place, saved, user: String::new() };
    let key = fingerprint(&rotator.saved.access_key_id);
    let begun = Journal::find(&shell.paths, &rotator.place.show(shell), &key)?;
    let is_saved = begun.as_ref().is_some_and(|rotation| rotation.old != key);
    rotator.user = rotator.whose(&credentials(&rotator.saved), 1, is_saved)?;
    if mode == Mode::DryRun {
        return rotator.report();
    }
    let (rotation, new) = match begun {
        // It is saved again, since the daemon may not have been told.
        Some(rotation) if is_saved => {
            output::note(format!(
                "this finishes the rotation of {}, and makes no other key",
                rotation.began
            ));
            (rotation, credentials(&rotator.saved))
        }
        begun => rotator.make(begun)?,
    };
    rotator.install(new)?;
    rotator.retire(rotation, mode == Mode::DeleteAtOnce).map_err(|problem| {
        let again = format!("{}; then run this command again", problem.hint);
        problem.with_hint(again).within("the new key is saved, but the old one still works")
    })
}

/// Tries again for as long as a new key may take to spread.
async fn patiently<T>(clock: &Clock, is_new: bool, call: impl AsyncFn() -> Result<T>) -> Result<T> {
    let deadline = clock.now() + PATIENCE;
    loop {
        let is_unknown =
            |it: &Problem| it.refusal.as_ref().is_some_and(|it| it.code == "InvalidClientTokenId");
        match call().await {
            Err(problem) if is_new && is_unknown(&problem) && clock.now() < deadline => {}
            result => return result,
        }
        clock.sleep_until(clock.now() + PAUSE).await;
    }
}

impl Rotator<'_> {
    /// The ARN, once STS has given it `times` in a row.
    fn whose(&self, keys: &Credentials, times: usize, is_new: bool) -> Result<String> {
        let sts = Sts { region: self.holder.region.clone(), upstream: self.holder.sts.clone() };
        daemon::block_on(async {
            let resolver = self.shell.resolver()?;
            let in_a_row = async || {
                for _ in 1..times {
                    sts::identity(&resolver, &sts, keys).await?;
                    resolver.clock.sleep_until(resolver.clock.now() + PAUSE / 2).await;
                }
                sts::identity(&resolver, &sts, keys).await
            };
            Ok(patiently(&resolver.clock, is_new, in_a_row).await?.arn)
        })
    }

    /// As the user, with the MFA session if there is one.
    fn at_iam<T>(&self, work: impl AsyncFnOnce(&Iam) -> Result<T>) -> Result<T> {
        let KeyHolder { session, iam, region, .. } = &self.holder;
        let signer = &session.as_ref().map_or_else(
            || credentials(&self.saved),
            |it| {
                let token = it.session_token.as_ref().map(Secret::expose);
                Credentials::new(it.access_key_id.expose(), it.secret_access_key.expose(), token)
            },
        );
        let user = self.user.rsplit_once('/').map(|(_, name)| name.into());
        let result = daemon::block_on(async {
            work(&Iam { resolver: &*self.shell.resolver()?, upstream: iam, region, signer, user })
                .await
        });
        result.map_err(|mut problem| {
            if sts::is_denied(&problem) {
                let mfa = if session.is_none() {
                    ", or name a profile with mfa_serial if that takes MFA"
                } else {
                    ""
                };
                problem.hint =
                    format!("allow the user to list, create and delete its own access keys{mfa}");
            }
            problem
        })
    }

    fn report(&self) -> Result<()> {
        let (keys, now) = self.at_iam(async |iam| Ok((iam.list().await?, iam.now())))?;
        for key in &keys {
            let is_saved = key.id == self.saved.access_key_id;
            is_saved.then(|| self.place.note_age(self.shell, &key.id, key.made)).transpose()?;
            let place = if is_saved { self.place.show(self.shell) } else { "another place".into() };
            output::line(format!("{}, in {place}", describe(key, now)));
        }
        Ok(())
    }

    /// A new key that AWS accepts. One from an earlier try was never saved, and is deleted first.
    fn make(&self, begun: Option<Rotation>) -> Result<(Rotation, Credentials)> {
        let (paths, old) = (&self.shell.paths, fingerprint(&self.saved.access_key_id));
        let (id, place) = (self.holder.id.clone(), &self.place.show(self.shell));
        let (rotation, new) = self.at_iam(async |iam| {
            for key in iam.list().await? {
                if key.id == self.saved.access_key_id {
                    self.place.note_age(self.shell, &key.id, key.made)?;
                } else if is_left_over(iam, &key, begun.as_ref()).await? {
                    iam.delete(&key.id).await?;
                    output::say(format!("deleted the key {}, which an earlier try had left", short(&key.id)));
                } else {
                    return Err(Problem::invalid(
                        format!("{} has two keys already, and IAM allows no third; the other is {}", self.user, describe(&key, iam.now())),
                        "find out what uses it, delete it with `aws iam delete-access-key` or in the console, and run this again",
                    ));
                }
            }
            let mut rotation = Rotation { id, place: place.clone(), old, new: None, began: iam.now(), leased: None };
            Journal::put(paths, place, Some(&rotation))?;
            let new = match iam.create().await {
                Err(problem) if problem.kind == Kind::Refused => {
                    return Journal::put(paths, place, None).and(Err(problem));
                }
                made => made?,
            };
            rotation.new = Some(fingerprint(&new.access_key_id));
            Journal::put(paths, place, Some(&rotation)).map(|()| (rotation, new))
        })?;
        output::say(format!(
            "made the key {}; waiting for AWS to accept it",
            short(&new.access_key_id)
        ));
        let failed =
            |message| Problem::failed(message, "the old key is still saved; run this again");
        match self.whose(&new, ACCEPTANCES, true) {
            Ok(user) if user == self.user => Ok((rotation, new)),
            Ok(other) => Err(failed(format!("IAM made a key for {other}"))),
            Err(problem) => {
                Err(failed(format!("AWS has not accepted the new key: {}", problem.message)))
            }
        }
    }

    fn install(&mut self, new: Credentials) -> Result<()> {
        let new = StoredKeys::new(new.access_key_id, new.secret_access_key);
        let access_key_id = new.access_key_id.clone();
        client::call(self.shell, call::HandOverMfa { target: self.target.clone(), access_key_id })?;
        self.place
            .save(self.shell, &self.saved, &new)
            .map_err(|it| it.within("the old key is still saved"))?;
        output::say(format!(
            "saved the key {} in {}",
            short(&new.access_key_id),
            self.place.show(self.shell)
        ));
        self.saved = new;
        Ok(())
    }

    fn retire(&mut self, mut rotation: Rotation, at_once: bool) -> Result<()> {
        let (shell, clock) = (self.shell, Clock::new(&self.shell.env));
        self.place.note_age(shell, &self.saved.access_key_id, rotation.began)?;
        rotation.leased =
            rotation.leased.max(client::call(shell, call::Leased(rotation.old.clone()))?);
        Journal::put(&shell.paths, &rotation.place, Some(&rotation))?;
        if let Some(end) = rotation.leased.filter(|end| !at_once && clock.now() < *end) {
            output::say(format!(
                "A running program may hold the old key until {}, so it is deleted then. Ctrl-C is safe: this command finishes the job later, or at once with --now.",
                output::when(end, clock.now())
            ));
            daemon::block_on(clock.sleep_until(end).map(Ok))?;
        }
        self.holder = holder_of(shell, &self.target, None)?;
        if SavedKeys::find(shell, &self.holder.place)?.1 != self.saved {
            return Err(Problem::failed("the saved keys changed meanwhile", "see which are right"));
        }
        self.at_iam(async |iam| {
            let delete = async || match iam
                .list()
                .await?
                .iter()
                .find(|it| fingerprint(&it.id) == rotation.old)
            {
                Some(old) => iam.delete(&old.id).await,
                None => Ok(()),
            };
            patiently(&clock, true, delete).await
        })?;
        Journal::put(&shell.paths, &rotation.place, None)?;
        output::line(format!("rotated the key of {}, and deleted the old one", self.holder.id));
        Ok(())
    }
}

fn describe(key: &IamKey, now: Time) -> String {
    let state = if key.is_active { "active" } else { "inactive" };
    format!("{}, {state} and {} days old", short(&key.id), now.since(key.made).as_secs() / 86_400)
}

async fn is_left_over(iam: &Iam<'_>, key: &IamKey, begun: Option<&Rotation>) -> Result<bool> {
    match judge_other_key(begun, &fingerprint(&key.id), key.made) {
        OtherKey::LeftOverIfUnused => iam.is_unused(&key.id).await,
        other => Ok(other == OtherKey::LeftOver),
    }
}
