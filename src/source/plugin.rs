//! `<kind>:NAME`: ids that a third party's program lists. docs/protocols.md has the protocol.
//!
//! ```text
//! [plugin vault]
//! command = credkeep-vault --mount aws
//! ```

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::Deserialize;

use super::{Entry, Parsed, Source};
use crate::model::step::{Process, Step};
use crate::model::{Id, Plan, Problem, Result, region, text};

const PROTOCOL_VERSION: u32 = 1;

/// What a plugin last said.
#[derive(Clone, Default, PartialEq)]
pub struct Listed {
    /// The last good listing.
    pub items: Arc<Vec<Item>>,
    /// Stands for the watched files at that time.
    pub revision: String,
    /// Why the latest attempt gave no listing.
    pub problem: Option<Problem>,
}

#[derive(Debug, PartialEq, Deserialize)]
pub struct Item {
    name: String,
    region: Option<String>,
    problem: Option<String>,
    hint: Option<String>,
    revision: Option<String>,
}

/// The output is never quoted: a confused plugin may have printed credentials.
pub fn parse_listing(output: &[u8]) -> Result<Vec<Item>> {
    #[derive(Deserialize)]
    struct Listing<T> {
        version: u32,
        entries: T,
    }
    let garbled =
        |why: String| Problem::failed(why, "see the plugin protocol in docs/protocols.md");
    let malformed = |error: serde_json::Error| {
        garbled(format!("its listing is not the expected JSON (line {})", error.line()))
    };
    let Listing { version, entries } =
        serde_json::from_slice::<Listing<Option<serde_json::Value>>>(output).map_err(malformed)?;
    if version != PROTOCOL_VERSION {
        return Err(garbled(format!(
            "it speaks protocol version {version}, not {PROTOCOL_VERSION}"
        )));
    }
    let items: Vec<Item> =
        serde_json::from_value(entries.unwrap_or_default()).map_err(|_| garbled("its listing is not the expected JSON: entries must be a list of objects, each with a name".into()))?;
    let mut names = BTreeSet::new();
    if !items.iter().all(|i| !i.name.is_empty() && !i.name.contains('\0') && names.insert(&i.name))
    {
        return Err(garbled("its listing has an empty or repeated name".into()));
    }
    Ok(items)
}

pub(super) struct Plugin<'a> {
    pub kind: &'a str,
}

impl Source for Plugin<'_> {
    fn kind(&self) -> &str {
        self.kind
    }

    fn list(&self, parsed: &Parsed) -> Vec<Entry> {
        let inputs = parsed.inputs;
        let (Some(Ok(plugin)), Some(listed)) =
            (inputs.settings.plugins.get(self.kind), inputs.plugins.get(self.kind))
        else {
            return Vec::new();
        };
        let entry = |item: &Item| {
            let plan = match &item.problem {
                Some(problem) => Err(Problem::invalid(
                    text::excerpt(problem, 300),
                    text::excerpt(item.hint.as_deref().unwrap_or("see the plugin's manual"), 300),
                )),
                None => Ok(Process {
                    saved: None,
                    command: plugin.command.with(&["get", &item.name]),
                    plugin_revision: Some(
                        item.revision.as_ref().unwrap_or(&listed.revision).clone(),
                    ),
                }),
            };
            let plan = plan.map(|process| Plan::base(Step::Process(process), plugin.place.clone()));
            let sts = parsed.endpoints.sts(item.region.as_deref(), None);
            let mut entry =
                Entry::new(Id::new(self.kind, &item.name), plugin.place.clone(), sts, plan);
            entry.region.clone_from(&item.region);
            let unfit = item.region.as_deref().and_then(|name| region::check(name, None).err());
            entry.warnings.extend(unfit.map(|problem| problem.within("its region is passed over")));
            entry
        };
        listed.items.iter().map(entry).collect()
    }

    fn why_absent(&self, parsed: &Parsed) -> Option<Problem> {
        let invalid = parsed.inputs.settings.plugins.get(self.kind)?.as_ref().err();
        let problem = invalid.or_else(|| parsed.inputs.plugins.get(self.kind)?.problem.as_ref())?;
        Some(problem.clone().within(format_args!("the plugin {} gave no listing", self.kind)))
    }
}
