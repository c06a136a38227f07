//! The cache against a scripted source, on a clock that the test sets.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::{oneshot, watch};
use tokio::task::{JoinHandle, LocalSet, spawn_local};

use super::*;
use crate::model::Kind;
use crate::model::plan::Place;
use crate::model::step::{Command, KeyringItem, Process, Step};
use crate::platform::{Env, Paths};

const MINUTE: Duration = Duration::from_secs(60);

/// A resolution that waits for the test to answer it.
struct Call {
    plan: Plan,
    source: Option<Rc<Held>>,
    answer: oneshot::Sender<Result<Credentials>>,
}

struct World {
    cache: Rc<Cache>,
    time: watch::Sender<Time>,
    calls: Rc<RefCell<Vec<Call>>>,
    issued: Cell<u64>,
}

/// A name in capitals is a helper.
fn step(name: &str) -> Step {
    let command = Command { program: name.into(), arguments: Vec::new(), script: None };
    match name.starts_with(char::is_uppercase) {
        true => Step::Process(Process { command, plugin_revision: None, saved: None }),
        false => Step::Stored(KeyringItem { name: name.into(), revision: 0, is_in_file: false }),
    }
}

/// `"a b"` is the base `a`, then the hop `b`.
fn plan(names: &str) -> Plan {
    let mut steps = names.split(' ').map(step);
    let base = Plan::base(steps.next().unwrap(), Place::named(""));
    steps.fold(base, |plan, step| plan.then(step, Place::named("")))
}

fn context() -> Arc<Context> {
    let env = Env::of(&[("HOME", "/home/u")]);
    Context::new(env.clone().into(), Paths::new(&env).unwrap().into(), None)
}

fn name(plan: &Plan) -> String {
    plan.in_order()
        .iter()
        .map(|prefix| match prefix.step() {
            Step::Stored(item) => &item.name,
            step => step.program().unwrap(),
        })
        .collect::<Vec<_>>()
        .join(" ")
}

fn run(test: impl AsyncFnOnce(&World)) {
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    LocalSet::new().block_on(&runtime, async {
        let (time, now) = watch::channel(Time::from_seconds(1_000_000_000));
        let calls = Rc::<RefCell<Vec<Call>>>::default();
        let (seen, clock) = (calls.clone(), now.clone());
        let resolve: Resolve = Box::new(move |plan, _, source| {
            let mut calls = seen.borrow_mut();
            calls.retain(|call| !call.answer.is_closed());
            assert!(
                calls.iter().all(|call| call.plan.key() != plan.key()),
                "two resolutions of {}",
                name(&plan)
            );
            assert!(
                source.as_ref().is_none_or(|held| held.credentials.is_valid_at(*clock.borrow())),
                "an expired source"
            );
            assert_eq!(source.as_ref().map(|held| owner(held)), plan.source().map(name));
            let (answer, answered) = oneshot::channel();
            calls.push(Call { plan, source, answer });
            Box::pin(async { answered.await.unwrap() })
        });
        let cache =
            Cache::new(Clock::Manual(now), resolve, tokio::sync::mpsc::unbounded_channel().0);
        cache.lease.set(20 * MINUTE);
        let renewal = spawn_local(cache.clone().keep_fresh());
        let world = World { cache, time, calls, issued: Cell::new(0) };
        test(&world).await;
        // A failed assertion in a flight would otherwise only leave it hanging.
        let flights = world
            .cache
            .slots
            .borrow()
            .values()
            .filter_map(|slot| slot.flight.borrow().clone())
            .collect::<Vec<_>>();
        assert!(!renewal.is_finished() && flights.iter().all(|flight| !flight.is_finished()));
    });
}

/// The scripted source puts the plan's name in the secret.
fn owner(held: &Held) -> String {
    held.credentials.secret_access_key.expose().into()
}

async fn settle() {
    for _ in 0..12 {
        tokio::task::yield_now().await;
    }
}

type Asked = JoinHandle<Option<Result<Rc<Held>>>>;

impl World {
    fn now(&self) -> Time {
        *self.time.borrow()
    }

    async fn pass(&self, span: Duration) {
        self.time.send_replace(self.now() + span);
        settle().await;
    }

    async fn ask(&self, names: &str, asker: Asker) -> Asked {
        let (cache, plan) = (self.cache.clone(), Derived::unchanged(plan(names)));
        let asked = spawn_local(async move {
            let result = cache.get(&plan, &context(), asker).await;
            if let Some(Ok(held)) = &result {
                assert!(held.credentials.is_valid_at(cache.clock.now()), "expired credentials");
                assert_eq!(owner(held), name(&plan));
            }
            result
        });
        settle().await;
        asked
    }

    fn waiting(&self) -> Vec<String> {
        self.calls.borrow_mut().retain(|call| !call.answer.is_closed());
        self.calls.borrow().iter().map(|call| name(&call.plan)).collect()
    }

    async fn answer(&self, index: usize, outcome: Result<Option<Time>, Kind>) {
        self.waiting();
        let Call { plan, source, answer } = self.calls.borrow_mut().remove(index);
        let serial = self.issued.replace(self.issued.get() + 1).to_string();
        let credentials = |expiry: Option<Time>| {
            let token = (expiry.is_some() || source.is_some()).then_some("token");
            Credentials { expiry, ..Credentials::new(&serial, &name(&plan), token) }
        };
        answer
            .send(outcome.map(credentials).map_err(|kind| Problem::new(kind, "no", "wait")))
            .unwrap();
        settle().await;
    }

    async fn grant(&self, minutes: u32) {
        self.answer(0, Ok(Some(self.now() + minutes * MINUTE))).await;
    }

    /// With the faults gone, a client that asks each second is served within ten.
    async fn assert_recovery(&self, plans: &[&str], seed: u64) {
        for _ in 0..10 {
            self.pass(Duration::from_secs(1)).await;
            for names in plans {
                self.ask(names, Asker::Program).await;
                while !self.waiting().is_empty() {
                    self.grant(60).await;
                }
            }
        }
        assert!(plans.iter().all(|names| self.is_warm(names)), "seed {seed}: no recovery");
    }

    fn is_warm(&self, names: &str) -> bool {
        self.cache.report(&plan(names)).is_some_and(|report| report.held.is_some())
    }
}

#[test]
fn concurrent_requests_share_one_resolution_that_outlives_them() {
    run(async |world| {
        for _ in 0..20 {
            world.ask("a b", Asker::Program).await.abort();
        }
        world.ask("a c", Asker::Program).await;
        assert_eq!(world.waiting(), ["a"]);
        world.grant(60).await;
        assert_eq!(world.waiting(), ["a b", "a c"]);
        world.grant(60).await;
        assert!(world.is_warm("a b"));
    });
}

#[test]
fn old_credentials_are_served_through_an_outage_until_they_expire() {
    run(async |world| {
        world.ask("a", Asker::Program).await;
        world.grant(60).await;
        world.pass(38 * MINUTE).await;
        assert!(world.waiting().is_empty());
        world.pass(2 * MINUTE).await;
        world.answer(0, Err(Kind::Unreachable)).await;
        assert!(world.ask("a", Asker::Program).await.await.unwrap().unwrap().is_ok());
        assert!(world.waiting().is_empty(), "it backs off");
        world.pass(20 * MINUTE).await;
        let asked = world.ask("a", Asker::Program).await;
        world.answer(0, Err(Kind::Unreachable)).await;
        assert!(asked.await.unwrap().unwrap().is_err());
    });
}

#[test]
fn a_lasting_refusal_costs_one_call_in_five_seconds_but_a_person_gets_a_try() {
    run(async |world| {
        for _ in 0..600 {
            world.ask("a b", Asker::Program).await;
            if !world.waiting().is_empty() {
                world.answer(0, Err(Kind::Refused)).await;
            }
            world.pass(Duration::from_millis(100)).await;
        }
        assert_eq!(world.issued.get(), 12);
        world.ask("a b", Asker::Program).await;
        world.answer(0, Err(Kind::Refused)).await;
        world.ask("a b", Asker::Person).await;
        assert_eq!(world.waiting(), ["a"]);
    });
}

#[test]
fn renewal_stops_after_two_idle_lifetimes_unless_it_is_kept_warm() {
    for (kept, renewals) in [(false, 2), (true, 10)] {
        run(async |world| {
            world.cache.retain(
                [&plan("a")].into_iter(),
                &kept
                    .then(|| (Derived::unchanged(plan("a")), context()))
                    .into_iter()
                    .collect::<Vec<_>>(),
            );
            world.ask("a", Asker::Program).await;
            world.grant(60).await;
            for _ in 0..10 {
                world.pass(41 * MINUTE).await;
                if !world.waiting().is_empty() {
                    world.grant(60).await;
                }
            }
            assert_eq!(world.issued.get() - 1, renewals);
        });
    }
}

#[test]
fn what_rests_on_replaced_keys_is_served_until_its_replacement_works() {
    run(async |world| {
        world.ask("a b", Asker::Program).await;
        world.answer(0, Ok(None)).await;
        world.grant(600).await;
        world.pass(21 * MINUTE).await;
        assert!(world.waiting().is_empty(), "it runs only when a client asks");
        assert!(world.ask("a b", Asker::Program).await.is_finished());
        world.answer(0, Ok(None)).await;
        assert_eq!(world.waiting(), ["a b"]);
        world.answer(0, Err(Kind::Refused)).await;
        assert!(world.is_warm("a") && world.is_warm("a b"));
    });
}

#[test]
fn a_helper_that_fails_is_run_again_only_for_a_client() {
    run(async |world| {
        world.ask("A b", Asker::Program).await;
        world.grant(60).await;
        world.grant(60).await;
        world.pass(41 * MINUTE).await;
        while let Some(index) = world.waiting().iter().position(|name| name == "A") {
            world.answer(index, Err(Kind::Failed)).await;
        }
        world.grant(15).await;
        for _ in 0..60 {
            world.pass(MINUTE).await;
            while let [waiting] = &world.waiting()[..] {
                assert_eq!(waiting, "A b");
                world.grant(15).await;
            }
        }
        world.ask("A b", Asker::Program).await;
        assert_eq!(world.waiting(), ["A"]);
    });
}

#[test]
fn a_resolution_begun_before_an_edit_cannot_land() {
    run(async |world| {
        let asked = world.ask("a b", Asker::Program).await;
        world.grant(60).await;
        world.cache.retain([&plan("a c")].into_iter(), &[]);
        settle().await;
        assert!(world.waiting().is_empty() && asked.await.unwrap().is_none());
        assert!(world.is_warm("a") && world.cache.report(&plan("a b")).is_none());
    });
}

/// The invariants are asserted in `run`'s source and in `ask`.
#[test]
fn edits_failures_and_time_in_any_order_keep_the_invariants() {
    const PLANS: [&str; 6] = ["a", "a b", "a b c", "a c", "B", "B b"];
    let served = Cell::new(0);
    for seed in 0..150 {
        run(async |world| {
            let (mut rng, mut requests) = (fastrand::Rng::with_seed(seed), Vec::new());
            fastrand::seed(seed);
            // Every other run has only faults that pass.
            let kinds = [Kind::Refused, Kind::Unreachable, Kind::Failed, Kind::LoginNeeded];
            let kinds = &kinds[..3 + seed as usize % 2];
            for _ in 0..150 {
                let (names, waiting) = (PLANS[rng.usize(..PLANS.len())], world.waiting().len());
                match rng.u8(..20) {
                    0..6 => requests.push(
                        world
                            .ask(names, if rng.bool() { Asker::Person } else { Asker::Program })
                            .await,
                    ),
                    6..14 if waiting > 0 => {
                        let outcome = match rng.u8(..10) {
                            0 => Err(kinds[rng.usize(..kinds.len())]),
                            1 => Ok(None),
                            2 => Ok(Some(world.now() - MINUTE)),
                            _ => Ok(Some(world.now() + rng.u32(1..90) * MINUTE)),
                        };
                        world.answer(rng.usize(..waiting), outcome).await;
                    }
                    14 => {
                        let kept: Vec<_> =
                            PLANS.into_iter().filter(|_| rng.bool()).map(plan).collect();
                        let warm = kept
                            .iter()
                            .take(rng.usize(..=1))
                            .map(|plan| (Derived::unchanged(plan.clone()), context()));
                        world.cache.retain(kept.iter(), &warm.collect::<Vec<_>>());
                        let is_kept = |key| {
                            kept.iter().flat_map(Plan::prefixes).any(|prefix| prefix.key() == key)
                        };
                        assert!(
                            world.cache.reports().iter().all(|report| is_kept(report.plan.key()))
                        );
                    }
                    15 => {
                        world.cache.drop_where(|other| other.key() == plan(names).key());
                        assert!(
                            PLANS
                                .iter()
                                .all(|other| !other.starts_with(names) || !world.is_warm(other))
                        );
                    }
                    16 => drop(world.time.send_replace(world.now() - rng.u32(..90) * MINUTE)),
                    _ => world.pass(rng.u32(..50) * MINUTE).await,
                }
                // Not always, so that a request can fall between an edit and its effects.
                if rng.bool() {
                    settle().await;
                }
            }
            settle().await;
            while !world.waiting().is_empty() {
                world.grant(60).await;
            }
            if kinds.len() == 3 {
                world.assert_recovery(&PLANS, seed).await;
            }
            for request in requests {
                assert!(request.is_finished(), "seed {seed}: a request never ended");
                served.set(served.get() + u32::from(matches!(request.await.unwrap(), Some(Ok(_)))));
            }
        });
    }
    assert!(served.get() > 2000, "{}", served.get());
}
