//! `store:NAME`: long-term keys in the OS keyring or the encrypted file. Listing only reads the index.

use super::{Entry, Inputs, Parsed, Source};
use crate::model::plan::Place;
use crate::model::step::Step;
use crate::model::{Id, Plan, Problem, Result, text};
use crate::store::keys::item_name;

pub(super) struct Store;

impl Source for Store {
    fn kind(&self) -> &str {
        "store"
    }

    fn list(&self, parsed: &Parsed) -> Vec<Entry> {
        let items = parsed.inputs.keyring.iter().flat_map(|index| index.items.keys());
        let entry = |name| {
            let step = step(parsed, name);
            let is_in_file = matches!(&step, Ok(Step::Stored(item)) if item.is_in_file);
            let place =
                Place::named(if is_in_file { "the encrypted file" } else { "the OS keyring" });
            let plan = step.map(|step| Plan::base(step, place.clone()));
            Entry::new(Id::new("store", name), place, parsed.endpoints.sts(None, None), plan)
        };
        items.filter_map(|item| item.strip_prefix("store:")).map(entry).collect()
    }

    fn why_absent(&self, parsed: &Parsed) -> Option<Problem> {
        parsed.inputs.keyring.as_ref().err().cloned()
    }
}

pub(super) fn has(inputs: &Inputs, name: &str) -> bool {
    inputs.keyring.as_ref().is_ok_and(|index| index.items.contains_key(&item_name(name)))
}

pub(super) fn step(parsed: &Parsed, name: &str) -> Result<Step> {
    let index = parsed.inputs.keyring.as_ref().map_err(Clone::clone)?;
    if !has(parsed.inputs, name) {
        let hint = format!("run `credkeep add store {}`", text::shell_word(name));
        return Err(Problem::invalid(format!("store:{name} does not exist"), hint));
    }
    Ok(Step::Stored(index.item(item_name(name))))
}
