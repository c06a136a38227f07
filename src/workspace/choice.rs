//! Which id a command means, and in which region.

use super::Selection;
use crate::model::control::Target;
use crate::model::region::{self, Partition};
use crate::model::{Id, Result};
use crate::source::{Catalog, Entry};

/// The given id, else `AWS_PROFILE`, the workspace's selection, the shell's id, `default`.
/// `None` when nothing names one.
pub fn id(
    target: &Target,
    selection: Option<&Selection>,
    catalog: &Catalog,
    notes: &mut Vec<String>,
) -> Option<Id> {
    if let Some(given) = &target.id {
        return Some(catalog.id(given));
    }
    let candidates = [
        ("AWS_PROFILE", target.profile_variable.as_deref().map(|name| catalog.named(name))),
        ("the workspace's selection", selection.map(|selection| selection.id.clone())),
        ("this shell's profile", target.shell_id.as_deref().map(|id| catalog.id(id))),
    ];
    let mut named = candidates.into_iter().filter_map(|(from, id)| Some((from, id?)));
    let (winner, id) = named.next()?;
    let losers: Vec<_> = named
        .filter(|(_, other)| *other != id)
        .map(|(from, id)| format!("{from} ({id})"))
        .collect();
    if !losers.is_empty() {
        notes.push(format!("using {id}: {winner} wins over {}", losers.join(" and ")));
    }
    Some(id)
}

pub const OF_PROFILE: &str = "the profile's region";

#[derive(Debug)]
pub struct Region {
    pub name: String,
    /// The step that won.
    pub from: String,
}

impl Region {
    /// The region to ask the endpoint for; `None` where the id's own plan already calls STS there.
    /// A client without one follows an edit of the id's region.
    pub fn for_sts(&self, entry: &Entry) -> Option<&str> {
        let calls_sts = entry.plan.as_ref().is_ok_and(|plan| plan.partition().is_some());
        self.if_other(entry).filter(|_| calls_sts)
    }

    pub fn if_other(&self, entry: &Entry) -> Option<&str> {
        Some(&*self.name).filter(|name| entry.sts_in(name).region != entry.sts.region)
    }
}

/// A `--region` that does not fit is refused. Any default that does not fit is passed over.
pub fn region(
    target: &Target,
    selection: Option<&Selection>,
    entry: &Entry,
    catalog: &Catalog,
    notes: &mut Vec<String>,
) -> Result<Region> {
    let partition = entry.partition();
    let asked = target.region.as_deref();
    asked.map(|asked| entry.check_region(asked)).transpose()?;
    let fixed = entry.region.as_deref().filter(|_| entry.region_is_fixed);
    if let (Some(fixed), Some(asked)) = (fixed, asked.filter(|asked| Some(*asked) != fixed)) {
        notes.push(format!("using {fixed}: the connection's Region wins over --region {asked}"));
    }
    let selected = selection.filter(|selection| selection.id == entry.id);
    let default_profile = catalog.get("profile:default").filter(|default| default.id != entry.id);
    let own = if entry.id.kind() == "profile" { OF_PROFILE } else { "the id's region" };
    let steps = [
        ("the connection's Region", fixed),
        ("--region", asked),
        ("the workspace's selection", selected.and_then(|selection| selection.region.as_deref())),
    ]
    .into_iter()
    .chain(
        target.region_variables.iter().map(|(name, value)| (name.as_str(), Some(value.as_str()))),
    )
    .chain([
        (own, entry.region.as_deref()),
        (
            "the default profile's region",
            default_profile.and_then(|default| default.region.as_deref()),
        ),
    ]);
    for (from, name) in steps.filter_map(|(from, name)| Some((from, name?))) {
        match entry.check_region(name) {
            // The entry has a warning of its own for this.
            Err(_) if from == own => {}
            Err(problem) => notes.push(format!("{from} is passed over: {}", problem.message)),
            Ok(()) => {
                if !region::is_listed(name) && Partition::of_region(name).is_some() {
                    notes.push(format!(
                        "{name} is newer than credkeep's list of regions, or a slip"
                    ));
                }
                return Ok(Region { name: name.into(), from: from.into() });
            }
        }
    }
    let standard = Partition::standard();
    Ok(match partition.filter(|partition| *partition != standard) {
        None => {
            Region { name: standard.default_region.into(), from: "the built-in default".into() }
        }
        Some(partition) => {
            let first = region::all().find(|region| region.partition == partition.id);
            let name = first.map_or(partition.default_region, |region| region.id).into();
            Region { name, from: format!("the first region of {}", partition.id) }
        }
    })
}
