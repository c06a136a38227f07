//! Keys that are past their age, and keys that a rotation has yet to delete.

use std::collections::BTreeMap;
use std::time::Duration;

use super::journal::{Journal, Rotation};
use super::key_ages::KeyAges;
use crate::model::{Id, Problem, Time};
use crate::platform::Paths;
use crate::platform::state::Stored;
use crate::source::Catalog;

pub async fn all(paths: &Paths, catalog: &Catalog, most: Duration, now: Time) -> Vec<Problem> {
    let old = KeyAges::load_off_the_loop(paths)
        .await
        .map(|ages| past_their_age(&ages, catalog, most, now));
    let unfinished =
        Journal::load_off_the_loop(paths).await.map(|journal| unfinished(&journal, catalog));
    [old, unfinished].into_iter().flat_map(|found| found.unwrap_or_else(|it| vec![it])).collect()
}

fn unfinished(journal: &Journal, catalog: &Catalog) -> Vec<Problem> {
    let listed = journal.rotations.iter().filter(|it| catalog.get(it.id.as_str()).is_some());
    let warning = |Rotation { id, began, .. }: &Rotation| {
        let message = format!(
            "the rotation of {id} from {began} is not finished, so the old key may still work"
        );
        Problem::invalid(message, format!("run `credkeep rotate {}`", id.quoted()))
    };
    listed.map(warning).collect()
}

/// One for each key, naming the id that can best rotate it.
fn past_their_age(ages: &KeyAges, catalog: &Catalog, most: Duration, now: Time) -> Vec<Problem> {
    let mut old = BTreeMap::<_, Vec<_>>::new();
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
    old.into_iter().filter_map(warning).collect()
}
