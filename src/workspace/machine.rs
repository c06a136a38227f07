//! A workspace's connection state. The machine does no I/O: it says when to validate.

use crate::model::control::{Validation, Verdict};
use crate::model::plan::Key;
use crate::model::{Id, Kind, Problem, Result};
use crate::resolve::sts::Identity;

/// What the workspace's selection comes to in the present catalog.
#[derive(Clone, Debug, PartialEq)]
pub enum Subject {
    /// Nothing is selected and there is no default, or the selected id is gone.
    Missing {
        id: Option<Id>,
        problem: Problem,
    },
    Broken {
        id: Id,
        region: String,
        problem: Problem,
    },
    Ready {
        id: Id,
        region: String,
        plan: Key,
    },
}

#[derive(Clone, Debug, Default, PartialEq)]
pub enum State {
    #[default]
    Initializing,
    Validating {
        id: Id,
        region: String,
    },
    Valid {
        id: Id,
        region: String,
        identity: Identity,
    },
    Incomplete {
        id: Option<Id>,
        problem: Problem,
    },
    Invalid {
        id: Id,
        region: String,
        problem: Problem,
    },
    NeedsUserAction {
        id: Id,
        region: String,
        problem: Problem,
    },
}

#[derive(Clone, Debug)]
pub enum Event {
    /// A selection was restored or made, or the catalog changed.
    Subject(Subject),
    /// A login happened, or a person asked.
    Retry,
    Answer {
        round: u64,
        result: Result<Identity>,
    },
    /// The credentials are gone and could not be renewed.
    Lapsed(Problem),
    /// The credentials expired unused, so what was found out with them may no longer hold.
    Outdated,
}

#[derive(Default)]
pub struct Machine {
    state: State,
    subject: Option<Subject>,
    round: u64,
}

impl Machine {
    pub fn state(&self) -> &State {
        &self.state
    }

    pub fn subject(&self) -> Option<&Subject> {
        self.subject.as_ref()
    }

    pub fn round(&self) -> u64 {
        self.round
    }

    /// Returns a round to validate, whose result comes back as `Event::Answer`.
    pub fn apply(&mut self, event: Event) -> Option<u64> {
        match (event, self.state.clone()) {
            (Event::Subject(subject), _) if self.subject.as_ref() != Some(&subject) => {
                self.subject = Some(subject);
                return self.begin();
            }
            (Event::Retry, _) => return self.begin(),
            (Event::Answer { round, result }, State::Validating { id, region })
                if round == self.round =>
            {
                self.state = match result {
                    Ok(identity) => State::Valid { id, region, identity },
                    Err(problem) => State::failed(id, region, problem),
                };
            }
            (Event::Lapsed(problem), State::Valid { id, region, .. }) => {
                self.state = State::failed(id, region, problem);
            }
            (Event::Outdated, State::Valid { .. }) => {
                (self.state, self.subject) = (State::Initializing, None)
            }
            _ => {}
        }
        None
    }

    /// A new round, which makes every answer still under way a late one.
    fn begin(&mut self) -> Option<u64> {
        self.round += 1;
        self.state = match self.subject.clone()? {
            Subject::Missing { id, problem } => State::Incomplete { id, problem },
            Subject::Broken { id, region, problem } => State::Invalid { id, region, problem },
            Subject::Ready { id, region, .. } => State::Validating { id, region },
        };
        (!self.state.is_terminal()).then_some(self.round)
    }
}

impl State {
    fn failed(id: Id, region: String, problem: Problem) -> Self {
        let problem = problem.with_hint_for(&id);
        match problem.kind {
            Kind::LoginNeeded => Self::NeedsUserAction { id, region, problem },
            _ => Self::Invalid { id, region, problem },
        }
    }

    pub fn is_terminal(&self) -> bool {
        !matches!(self, Self::Initializing | Self::Validating { .. })
    }

    pub fn validation(&self) -> Validation {
        let (state, id, region, problem) = match self {
            Self::Initializing => (Verdict::Initializing, None, None, None),
            Self::Validating { id, region } => (Verdict::Validating, Some(id), Some(region), None),
            Self::Valid { id, region, .. } => (Verdict::Valid, Some(id), Some(region), None),
            Self::Incomplete { id, problem } => {
                (Verdict::Incomplete, id.as_ref(), None, Some(problem))
            }
            Self::Invalid { id, region, problem } => {
                (Verdict::Invalid, Some(id), Some(region), Some(problem))
            }
            Self::NeedsUserAction { id, region, problem } => {
                (Verdict::NeedsUserAction, Some(id), Some(region), Some(problem))
            }
        };
        let identity = if let Self::Valid { identity, .. } = self { Some(identity) } else { None };
        let cause =
            problem.filter(|_| state == Verdict::Invalid).map(|problem| match problem.kind {
                Kind::Unreachable => "unreachable",
                Kind::Refused => "refused",
                Kind::Failed => "failed",
                _ => "configuration",
            });
        Validation {
            state,
            terminal: self.is_terminal(),
            workspace: None,
            id: id.cloned(),
            region: region.cloned(),
            account: identity.map(|identity| identity.account.clone()),
            arn: identity.map(|identity| identity.arn.clone()),
            cause: cause.map(Into::into),
            problem: problem.map(|it| it.clone().with_stderr().to_string()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Plan;
    use crate::model::plan::Place;
    use crate::model::step::Step;

    fn event(name: &str, round: u64) -> Event {
        let (id, region) = (Id::new("profile", "a"), "eu-west-1".to_owned());
        let problem = |kind| Problem::new(kind, "why", "remedy");
        let ready = |endpoint: &str| {
            let plan =
                Plan::base(Step::Instance { endpoint: endpoint.into() }, Place::named("")).key();
            Event::Subject(Subject::Ready { id: id.clone(), region: region.clone(), plan })
        };
        let passed = Ok(Identity { account: "1".into(), arn: "arn".into() });
        match name {
            "select" => ready("first"),
            "edit" => ready("second"),
            "gone" => {
                Event::Subject(Subject::Missing { id: Some(id), problem: problem(Kind::UnknownId) })
            }
            "broken" => {
                Event::Subject(Subject::Broken { id, region, problem: problem(Kind::Invalid) })
            }
            "retry" => Event::Retry,
            "idle" => Event::Outdated,
            "pass" => Event::Answer { round, result: passed },
            "late" => Event::Answer { round: round.wrapping_sub(1), result: passed },
            "refuse" => Event::Answer { round, result: Err(problem(Kind::Refused)) },
            "outage" => Event::Answer { round, result: Err(problem(Kind::Unreachable)) },
            "mfa" => Event::Answer { round, result: Err(problem(Kind::LoginNeeded)) },
            "lapse" => Event::Lapsed(problem(Kind::LoginNeeded)),
            other => panic!("{other}"),
        }
    }

    fn after(events: &str) -> (Validation, bool) {
        let (mut machine, mut validates) = (Machine::default(), false);
        for name in events.split_whitespace() {
            validates = machine.apply(event(name, machine.round)).is_some();
        }
        (machine.state().validation(), validates)
    }

    #[test]
    fn every_event_in_every_state() {
        const INIT: &str = "initializing";
        const BUSY: &str = "validating";
        const OK: &str = "valid";
        const NONE: &str = "incomplete";
        const BAD: &str = "invalid";
        const USER: &str = "needs_user_action";
        let events = [
            "select", "edit", "gone", "broken", "retry", "pass", "late", "refuse", "mfa", "lapse",
            "idle",
        ];
        #[rustfmt::skip]
        let table = [
            ("",              [BUSY, BUSY, NONE, BAD, INIT, INIT, INIT, INIT, INIT, INIT, INIT]),
            ("select",        [BUSY, BUSY, NONE, BAD, BUSY, OK,   BUSY, BAD,  USER, BUSY, BUSY]),
            ("select pass",   [OK,   BUSY, NONE, BAD, BUSY, OK,   OK,   OK,   OK,   USER, INIT]),
            ("gone",          [BUSY, BUSY, NONE, BAD, NONE, NONE, NONE, NONE, NONE, NONE, NONE]),
            ("broken",        [BUSY, BUSY, NONE, BAD, BAD,  BAD,  BAD,  BAD,  BAD,  BAD,  BAD]),
            ("select refuse", [BAD,  BUSY, NONE, BAD, BUSY, BAD,  BAD,  BAD,  BAD,  BAD,  BAD]),
            ("select mfa",    [USER, BUSY, NONE, BAD, BUSY, USER, USER, USER, USER, USER, USER]),
        ];
        for (history, row) in table {
            for (event, expected) in events.into_iter().zip(row) {
                let (validation, validates) = after(&format!("{history} {event}"));
                assert_eq!(
                    crate::model::control::name_of(validation.state),
                    expected,
                    "{history} + {event}"
                );
                assert_eq!(validation.terminal, ![INIT, BUSY].contains(&expected));
                let continues = history == "select" && !["edit", "retry"].contains(&event);
                assert_eq!(validates, expected == BUSY && !continues, "{history} + {event}");
            }
        }
    }

    #[test]
    fn an_outage_is_told_from_a_refusal() {
        assert_eq!(after("select outage").0.cause.unwrap(), "unreachable");
        assert_eq!(after("select refuse").0.cause.unwrap(), "refused");
    }
}
