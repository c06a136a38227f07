//! Where a profile would mean something else to credkeep than it does to aws-vault.

use super::profile::{has_written_source, inherit};
use super::{Catalog, Inputs, Parsed, store};
use crate::model::step::Step;
use crate::model::{Id, Plan};
use crate::profile::{Section, keys};
use crate::store::keys::item_name;

/// Each profile that aws-vault gives something of its identity from `[default]`, and credkeep does
/// not, with those keys.
pub fn lost_from_default(inputs: &Inputs) -> Vec<(Id, Vec<String>)> {
    let (ours, mut theirs) = (Parsed::new(inputs).profiles, Parsed::new(inputs).profiles);
    inherit::apply(&mut theirs, true, |name| store::has(inputs, name));
    let lost = |((name, ours), theirs): ((&String, &Section), &Section)| {
        let more = theirs.properties.keys().filter(|key| ours.get(key).is_none());
        let more: Vec<_> = more.filter(|key| keys::is_about_credentials(key)).cloned().collect();
        (!more.is_empty()).then(|| (Id::new("profile", name), more))
    };
    ours.profiles.iter().zip(theirs.profiles.values()).filter_map(lost).collect()
}

pub fn differences(inputs: &Inputs) -> Vec<(Id, String)> {
    let (catalog, parsed) = (Catalog::build(inputs), Parsed::new(inputs));
    let of_default = |(id, keys): (Id, Vec<String>)| {
        let keys = keys.join(", ");
        (
            id,
            format!(
                "aws-vault gives it {keys} from [default]; the setting inherit_default does that"
            ),
        )
    };
    let mut found: Vec<_> = lost_from_default(inputs).into_iter().map(of_default).collect();
    for (name, section) in &parsed.profiles.profiles {
        let Some(entry) = catalog.get(Id::new("profile", name).as_str()) else { continue };
        let outranking = inherit::outranking(&parsed.profiles, name, section);
        let difference = match &entry.plan {
            Ok(_) if let Some(key) = outranking.filter(|_| !store::has(inputs, name)) => Some(
                format!("aws-vault goes by an inherited {key}, and credkeep by its own source"),
            ),
            Ok(plan) => of_valid(plan, section, name, store::has(inputs, name)),
            Err(_) if !entry.has_source && section.get("source_profile").is_none() => None,
            Err(problem) => Some(format!("it is invalid here: {problem}")),
        };
        found.extend(difference.map(|text| (entry.id.clone(), text)));
    }
    found.sort();
    found
}

fn of_valid(plan: &Plan, section: &Section, name: &str, is_stored: bool) -> Option<String> {
    let runs_it = plan
        .step()
        .helper()
        .is_some_and(|it| it.program.trim_end_matches(".exe").ends_with("aws-vault"));
    let is_sourced = section.text("source_profile").is_some_and(|source| source != name);
    let base = plan.root().step();
    let is_on_own_keys = matches!(base, Step::Stored(item) if item.name == item_name(name));
    Some(if runs_it {
        "its credential_process still runs aws-vault; write `credkeep process` there".into()
    } else if is_stored && (is_sourced || has_written_source(section)) && !is_on_own_keys {
        "aws-vault starts from its stored keys, and credkeep from the source that its lines name"
            .into()
    } else if matches!(plan.step(), Step::Stored(_)) {
        format!(
            "programs get the keys themselves, where aws-vault gives a session; `session_token = true` under [id {name}] in the settings does that"
        )
    } else {
        return None;
    })
}
