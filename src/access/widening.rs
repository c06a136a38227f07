//! What a person has added to an agent's policy for a while. It is never stored.

use std::sync::Arc;

use crate::model::plan::Key;
use crate::model::policy::Allowed;
use crate::model::{Policy, Time};

#[derive(Clone, Debug, Default)]
pub struct Widening {
    /// The grant's own with the additions, while there are any.
    pub policy: Option<Arc<Policy>>,
    /// The plan of the profile when a person confirmed them. They end with an edit of that.
    pub confirmed_for: Option<Key>,
    /// In words, the ended ones too.
    pub all_so_far: Vec<String>,
}

/// `present` with `added`, and without what has ended by `at`. One that is added again takes its new end.
pub fn with(present: &Policy, added: &[Allowed], at: Time) -> Policy {
    let is_again = |old: &Allowed| {
        added.iter().any(|it| (&it.action, &it.resource) == (&old.action, &old.resource))
    };
    let kept =
        present.allow.iter().filter(|it| it.until.is_none_or(|until| at < until && !is_again(it)));
    Policy { allow: kept.chain(added).cloned().collect(), ..present.clone() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn additions_end_one_by_one_and_the_grants_own_stay() {
        let at = Time::from_seconds;
        let one = |action: &str, until: Option<i64>| Allowed {
            until: until.map(at),
            ..action.parse().unwrap()
        };
        let own = Policy { allow: vec![one("a:A", None)], ..Policy::default() };
        let wide = with(&own, &[one("a:A", Some(10)), one("b:B", Some(10))], at(0));
        let longer = with(&wide, &[one("b:B", Some(20))], at(5));
        assert_eq!(with(&longer, &[], at(10)).allow, [one("a:A", None), one("b:B", Some(20))]);
        assert_eq!(with(&longer, &[], Time::NEVER), own);
    }
}
