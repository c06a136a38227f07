use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::endpoints::Services;
use super::{Inputs, Parsed, sdk_store, sign_in, sources};
use crate::model::plan::Place;
use crate::model::region::{self, Partition};
use crate::model::step::{Command, Portal, Session, Step, Sts};
use crate::model::{Id, Kind, Plan, Problem, Result, text};
use crate::platform::env::FILE_VARIABLES;
use crate::platform::file::Bytes;
use crate::profile::{File, keys};

/// What an SDK makes of a profile that it reads for itself.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ForSdks {
    /// It goes on to the next place.
    NoSource,
    AssumesRole,
    HasOtherSource,
    /// It rests on stored keys, or on a line that only credkeep reads.
    NeedsCredkeep,
}

#[derive(Debug)]
pub struct Entry {
    pub id: Id,
    pub place: Place,
    /// As written, so it may be no region at all.
    pub region: Option<String>,
    /// A connection's `Region`, which nothing overrides.
    pub region_is_fixed: bool,
    /// It comes from another profile, where no SDK looks.
    pub region_is_inherited: bool,
    /// Its programs talk to a store that is not AWS's.
    pub(super) has_own_regions: bool,
    pub plan: Result<Plan>,
    /// Where to ask who this id is.
    pub sts: Sts,
    /// Where its profile has settings for them.
    pub(super) services: Option<Arc<Services>>,
    /// The variables that decide this id's identity.
    pub variables: Vec<String>,
    pub warnings: Vec<Problem>,
    pub lease: Option<Duration>,
    /// The profile whose settings a program with this id gets.
    pub settings_of: Option<Id>,
    /// The credentials file gives it a source, so an SDK that is given its name passes credkeep by.
    pub is_in_credentials_file: bool,
    pub for_sdks: ForSdks,
    /// Its hops, where it rests on `credential_source = Environment`, whether or not keys are there.
    pub on_variables: Vec<Step>,
    /// Its profile has `endpoint_url` or `services`.
    pub has_own_endpoint: bool,
    /// An `endpoint_url` that it takes from another profile, where no SDK would look.
    pub inherited_endpoint: Option<String>,
    /// It names a portal and no role, which is enough for `aws sso login`.
    pub only_signs_in: bool,
    /// False for a profile that has only settings.
    pub(super) has_source: bool,
}

impl Entry {
    pub(super) fn new(id: Id, place: Place, sts: Sts, plan: Result<Plan>) -> Self {
        Self {
            id,
            place,
            region: None,
            region_is_fixed: false,
            region_is_inherited: false,
            has_own_regions: false,
            only_signs_in: false,
            plan,
            sts,
            services: None,
            variables: Vec::new(),
            warnings: Vec::new(),
            lease: None,
            settings_of: None,
            is_in_credentials_file: false,
            for_sdks: ForSdks::NeedsCredkeep,
            on_variables: Vec::new(),
            has_own_endpoint: false,
            inherited_endpoint: None,
            has_source: true,
        }
    }

    pub fn partition(&self) -> Option<&'static Partition> {
        self.plan.as_ref().ok()?.partition()
    }

    /// Refuses a region that no program with this id could use. A profile with bare keys may be
    /// for a store whose URL is on the command line, so only a likely slip is refused there.
    pub fn check_region(&self, name: &str) -> Result<()> {
        let may_be_foreign = || {
            self.id.kind() == "profile"
                && self.plan.as_ref().is_ok_and(|plan| plan.partition().is_none())
                && region::nearest(name).is_none()
        };
        region::check(name, self.partition()).or_else(|problem| {
            let is_foreign = region::is_name(name) && (self.has_own_regions || may_be_foreign());
            if is_foreign { Ok(()) } else { Err(problem) }
        })
    }

    pub(super) fn check_sts_region(&self, name: &str) -> Result<()> {
        match self.has_own_regions && self.sts.upstream.is_foreign() {
            true => self.check_region(name),
            false => region::check(name, self.partition()),
        }
    }

    /// STS in `region`, unless STS has no such region.
    pub fn sts_in(&self, region: &str) -> Sts {
        let region = if self.check_sts_region(region).is_ok() { region } else { &self.sts.region };
        Sts { region: region.into(), upstream: self.sts.upstream.clone() }
    }
}

/// Every id at one moment. A reload builds a new catalog and swaps it in whole.
#[derive(Default)]
pub struct Catalog {
    /// Sorted by id.
    entries: Vec<Entry>,
    index: HashMap<Id, usize>,
    /// Each kind, with what to say of a name that it does not list.
    kinds: BTreeMap<String, Option<Problem>>,
    slips: BTreeMap<String, Problem>,
    /// By name in lower case.
    sdk_store: BTreeMap<String, Id>,
    services: Arc<Services>,
    helper_variables: Vec<(Command, Vec<String>)>,
    /// Names an AWS file that a variable points at, and that has nothing in it.
    empty_file: Option<String>,
    pub warnings: Vec<Problem>,
    /// The files that hold secrets, and so should be private.
    pub secret_files: Vec<PathBuf>,
    /// Each sign-in at a portal, under `sign_in_cache = store`.
    pub sealed_portals: Vec<Portal>,
    /// Whether the `default` profile names a way to get credentials, sound or not.
    pub default_has_source: bool,
    /// The config and credentials files that it was made from.
    pub aws_files: Option<[Arc<Bytes>; 2]>,
    pub credentials_are_irregular: bool,
    /// Whether a plan may go by the caller's working folder.
    pub goes_by_folder: bool,
}

impl Catalog {
    pub fn build(inputs: &Inputs) -> Self {
        let parsed = Parsed::new(inputs);
        let mut catalog = Self { services: parsed.endpoints.services.clone(), ..Self::default() };
        for source in sources(inputs) {
            catalog.entries.append(&mut source.list(&parsed));
            catalog.kinds.insert(source.kind().into(), source.why_absent(&parsed));
        }
        catalog.entries.sort_unstable_by(|a, b| a.id.cmp(&b.id));
        catalog.entries.shrink_to_fit();
        catalog.index = catalog.entries.iter().map(|entry| entry.id.clone()).zip(0..).collect();
        let stored =
            catalog.entries.iter().map(|entry| &entry.id).filter(|id| id.kind() == sdk_store::KIND);
        catalog.sdk_store = stored.map(|id| (id.name().to_lowercase(), id.clone())).collect();

        let profiles = &parsed.profiles;
        catalog.slips =
            profiles.slips.iter().map(|(k, v)| (k.clone(), parsed.problem(v))).collect();
        catalog.warnings = profiles.warnings.iter().map(|w| parsed.problem(w)).collect();
        catalog.warnings.extend(inputs.settings.warnings.iter().cloned());
        catalog.warnings.extend(inputs.keyring.as_ref().err().cloned());
        catalog.default_has_source = parsed.has_default();
        catalog.aws_files = inputs.aws_files.clone().ok();
        catalog.credentials_are_irregular = profiles.credentials_are_irregular;
        catalog.secret_files = secret_files(&parsed);
        if inputs.settings.seals_sign_ins == Ok(true) {
            catalog.sealed_portals = sign_in::portals(&parsed);
        }
        catalog.empty_file = empty_file(&parsed);
        let goes_by_folder = catalog.plans().any(|(_, plan)| plan.goes_by_context());
        catalog.goes_by_folder = goes_by_folder;
        catalog.add_sessions(&parsed);
        for (text, lease) in patterns_first(&inputs.settings.leases) {
            catalog.configured("lease", text).into_iter().for_each(|it| it.lease = Some(*lease));
        }
        for (text, names) in &inputs.settings.helper_variables {
            let entries = catalog.configured("helper_variables", text).into_iter();
            let plans: Vec<_> = entries.filter_map(|it| it.plan.clone().ok()).collect();
            let helpers = plans.iter().flat_map(Plan::prefixes).filter_map(|it| it.step().helper());
            catalog
                .helper_variables
                .extend(helpers.map(|command| (command.clone(), names.clone())));
        }
        catalog
    }

    /// The only variables that a helper goes by, where the settings name them. That holds for each
    /// id that rests on it.
    pub fn variables_of(&self, helper: &Command) -> Option<&[String]> {
        self.helper_variables
            .iter()
            .find(|(command, _)| command == helper)
            .map(|(_, names)| &**names)
    }

    /// The entries that `setting` is given for, with a warning if a plain name has none.
    fn configured(&mut self, setting: &str, id: &str) -> Vec<&mut Entry> {
        let index = self.index.get(&self.id(id)).copied();
        if index.is_none() && Id::is_pattern(id) {
            return self.entries.iter_mut().filter(|entry| entry.id.matches(id)).collect();
        } else if index.is_none() {
            let message = format!("{setting} is set for {id}, which does not exist");
            self.warnings.push(Problem::invalid(message, "mend the id in the settings"));
        }
        index.and_then(|index| self.entries.get_mut(index)).into_iter().collect()
    }

    /// Applies `session_token = true`.
    fn add_sessions(&mut self, parsed: &Parsed) {
        for (text, setting) in &parsed.inputs.settings.session_token {
            for entry in self.configured("session_token", text) {
                let session = Session::new(None, &entry.sts, parsed.session_seconds());
                entry.plan = entry.plan.clone().and_then(|plan| match plan.step().is_long_term() {
                    Some(false) => Ok(plan),
                    _ => Ok(plan.then(Step::Session(session), setting.clone()?)),
                });
            }
        }
    }

    pub fn services_of(&self, entry: &Entry) -> Arc<Services> {
        entry.services.as_ref().unwrap_or(&self.services).clone()
    }

    pub fn is_loaded(&self) -> bool {
        !self.kinds.is_empty()
    }

    pub fn id(&self, text: &str) -> Id {
        let id = Id::parse(text, |kind| self.kinds.contains_key(kind));
        match id.kind() {
            _ if self.sdk_store.is_empty() => id,
            sdk_store::KIND => self.sdk_store.get(&id.name().to_lowercase()).cloned().unwrap_or(id),
            _ if id.as_str() != text => self.named(text),
            _ => id,
        }
    }

    /// The profile of this name: in the shared files, or if they give it no source, in the SDK Store.
    pub fn named(&self, name: &str) -> Id {
        let id = Id::new("profile", name);
        let is_shared = || {
            self.aws_files.is_none() || self.get(id.as_str()).is_some_and(|entry| entry.has_source)
        };
        self.sdk_store.get(&name.to_lowercase()).filter(|_| !is_shared()).cloned().unwrap_or(id)
    }

    pub fn default_id(&self) -> Id {
        self.named("default")
    }

    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    pub fn plans(&self) -> impl Iterator<Item = (&Id, &Plan)> {
        self.entries.iter().filter_map(|entry| Some((&entry.id, entry.plan.as_ref().ok()?)))
    }

    pub fn get(&self, id: &str) -> Option<&Entry> {
        self.entries.get(*self.index.get(id)?)
    }

    /// What `list --all` shows beside the entries: ids that were meant, and kinds that failed.
    pub fn unlisted(&self) -> impl Iterator<Item = (Id, &Problem)> {
        let slips = self.slips.iter().map(|(name, problem)| (Id::new("profile", name), problem));
        let failed = self.kinds.iter().filter_map(|(kind, problem)| {
            Some((Id::new(kind, "*"), problem.as_ref().filter(|p| p.kind != Kind::UnknownId)?))
        });
        slips.filter(|(id, _)| self.get(id.as_str()).is_none()).chain(failed)
    }

    /// The entry, or why there is none. The problem names the id.
    pub fn find(&self, id: &Id) -> Result<&Entry> {
        self.get(id.as_str()).ok_or_else(|| {
            let slip = self.slips.get(id.name()).filter(|_| id.kind() == "profile");
            if let Some(problem) = slip.or_else(|| self.kinds.get(id.kind())?.as_ref()) {
                return problem.clone().about(id);
            }
            let hint = match self.nearest(id) {
                Some(nearest) => format!("did you mean {}?", nearest.quoted()),
                None => self
                    .empty_file
                    .as_ref()
                    .map_or("`credkeep list --all` shows the profiles".into(), Clone::clone),
            };
            Problem::new(Kind::UnknownId, format!("{id} does not exist"), hint)
        })
    }

    fn nearest(&self, id: &Id) -> Option<&Id> {
        let ids = || self.entries.iter().map(|entry| &entry.id);
        if let Some(name) = text::nearest(id.name(), ids().map(Id::name)) {
            return ids()
                .filter(|other| other.name() == name)
                .min_by_key(|o| o.kind() != id.kind());
        }
        // A slip in the kind makes the whole text a profile name.
        let whole = text::nearest(id.name(), ids().map(Id::as_str))?;
        ids().find(|other| other.as_str() == whole)
    }
}

/// So that a profile's own section wins.
fn patterns_first<T>(settings: &BTreeMap<String, T>) -> Vec<(&String, &T)> {
    let mut sorted: Vec<_> = settings.iter().collect();
    sorted.sort_by_key(|(text, _)| !Id::is_pattern(text));
    sorted
}

fn empty_file(parsed: &Parsed) -> Option<String> {
    let files = FILE_VARIABLES.iter().zip(&parsed.file_names);
    let ((variable, name), _) =
        files.zip(parsed.inputs.aws_files.as_ref().ok()?).find(|((variable, _), bytes)| {
            bytes.is_empty() && parsed.inputs.env.get_os(variable).is_some()
        })?;
    Some(format!("{variable} names {name}, which is missing or empty"))
}

fn secret_files(parsed: &Parsed) -> Vec<PathBuf> {
    let Inputs { paths, settings, secret_files, .. } = parsed.inputs;
    let secrets =
        || parsed.profiles.profiles.values().filter_map(|p| p.given(keys::SECRET_ACCESS_KEY));
    let mut files: Vec<_> = secret_files.keys().cloned().collect();
    if secrets().any(|secret| secret.spot.file == File::Config || secret.shadows) {
        files.push(paths.aws_config.clone());
    }
    if secrets().any(|secret| secret.spot.file == File::Credentials) {
        files.push(paths.aws_credentials.clone());
    }
    if settings.connections.values().flatten().any(|connection| connection.has_literal_secret()) {
        files.push(paths.settings.clone());
    }
    files
}
