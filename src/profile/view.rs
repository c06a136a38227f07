//! The config file that a program sees under `env` and `exec`.
//!
//! It is the user's own, line for line. A line that SDKs must not act on stays in its place under
//! another key, a secret is a reference, and the lines that credkeep adds can be told from the rest.
//! So `saved` can turn it back, with whatever a tool has done to it.
//!
//! Where the user's lines cannot be shown, it is a summary of their settings, and says so at its top.

use std::cell::OnceCell;
use std::collections::{BTreeSet, HashMap, HashSet};

use zeroize::Zeroizing;

use super::header::Header;
use super::outline::{self, Block, Setting};
use super::secrets::{self, Masked, Salt};
use super::{File, encoding, keys, line, parse, profile_header, regular};
use crate::model::{Id, route};

/// Before a key, or a header's name, that SDKs must not act on.
pub(super) const HIDDEN: &str = "credkeep_was_";
/// Holds a rerouted profile's source as sub-properties. The JS SDK v2 reads those as the profile's
/// own, and so gets that profile where it would never run the process.
pub(super) const ORIGINAL: &str = "credkeep_original";
/// Ends each of those, since a tool may move one out.
pub(super) const COPIED: &str = " # copied by credkeep";
/// Ends the name of a profile that stands in for one that an SDK would not ask credkeep for.
pub const MADE_UP: &str = "-under-credkeep";
/// The first line of a summary. Release 0.2 made only those.
pub(super) const SUMMARY: &str = "# credkeep keeps this file in step with your config file.\n";
const NAMED: &str = " process --for-profile ";
const GRANTED: &str = " process --grant ";
/// All that `aws sso login` needs of a profile. Without an account and a role, the AWS CLI goes on
/// to credkeep, and not to its own cache.
const SIGN_IN: [&str; 4] =
    ["sso_session", "sso_start_url", "sso_region", "sso_registration_scopes"];
/// SDKs read these only beside `role_arn`, so they stay in sight. `source_profile` cannot: Go
/// refuses it without a role.
const ROLE_OPTIONS: [&str; 4] =
    ["duration_seconds", "external_id", "mfa_serial", "role_session_name"];

/// What the daemon knows besides the files.
#[derive(Clone, Default)]
pub struct Known {
    pub salt: Salt,
    /// credkeep itself, as a word of a command line.
    pub program: String,
    /// For a shell to run in its place. It stops an SDK from going on to the shell's own id.
    pub on_failure: Option<String>,
    /// Profiles that credkeep cannot serve, and that an SDK may.
    pub invalid: HashSet<String>,
    /// Profiles whose sign-in is due.
    pub signed_out: HashSet<String>,
}

/// The profile that a program gets when it names none.
#[derive(Clone, PartialEq)]
pub struct Front {
    pub name: String,
    /// A second name for it.
    pub alias: Option<String>,
    /// The user's profile that it has the settings of.
    pub settings_of: Option<String>,
    pub source: FrontSource,
    /// The public part of the grant's token.
    pub grant: String,
    /// Programs get an empty credentials file, so what the real one has must be here.
    pub hides_credentials: bool,
    /// Under a policy, which any other profile would be a way round.
    pub is_alone: bool,
    /// Long unused, so it too has no other profile, until its next use.
    pub is_short: bool,
}

impl Front {
    /// Whether it is the user's own section of that name.
    pub(super) fn is_own(&self) -> bool {
        self.settings_of.as_ref() == Some(&self.name)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum FrontSource {
    /// None in the file, so that each SDK goes on to the endpoint.
    Endpoint,
    /// For long-term keys, which no answer of the endpoint suits every SDK for.
    Process,
    /// The variables have the keys, so the profile can keep the source of its name.
    Variables,
}

/// Whether a command is one that `render` made up.
pub(super) fn is_callback(command: &str) -> bool {
    [NAMED, " process --named ", GRANTED, "on-failure."].iter().any(|words| command.contains(words))
}

/// Whether a generated file has a line under another key.
pub fn hides_lines(generated: &[u8]) -> bool {
    generated.windows(HIDDEN.len()).any(|it| it == HIDDEN.as_bytes())
}

/// Every SDK takes these in a profile's name.
pub fn is_portable(c: char) -> bool {
    c.is_ascii_alphanumeric() || "_-./@+:".contains(c)
}

/// The lines of other tools' settings that programs do not see, since they are named like secrets.
pub fn withheld(config: &[u8]) -> Vec<usize> {
    let settings = parse::outline(config, File::Config).into_iter().flat_map(|it| it.settings);
    let foreign =
        settings.filter(|it| keys::is_secret(&it.key) && !keys::is_about_credentials(&it.key));
    foreign.map(|setting| *setting.lines.start()).collect()
}

fn has_source(block: &Block) -> bool {
    block.settings.iter().any(|setting| keys::SOURCES.contains(&&*setting.key))
}

fn is_secret(setting: &Setting) -> bool {
    setting.text.lines().next().is_some_and(secrets::has_masked_value)
}

/// A text with no secret in it, and its sections.
struct Page {
    masked: Masked,
    blocks: Vec<Block>,
    is_summary: bool,
}

impl Page {
    fn new(text: &str, salt: &Salt, is_summary: bool) -> Self {
        let masked = secrets::mask(text, salt);
        Self { blocks: parse::outline(masked.text.as_bytes(), File::Config), masked, is_summary }
    }

    fn summary<'a>(blocks: impl IntoIterator<Item = &'a Block>, salt: &Salt) -> Self {
        Self::new(&regular::text_of(blocks), salt, true)
    }
}

/// The user's files, parsed once for all that are generated from them.
pub struct Renderer<'a> {
    known: &'a Known,
    config: Vec<Block>,
    credentials: Vec<Block>,
    text: Zeroizing<String>,
    /// It takes most of the time, and a file with one profile does without.
    page: OnceCell<Page>,
}

/// What becomes of one section.
#[derive(Default)]
struct Treatment {
    hides_header: bool,
    hides_source: bool,
    shows_sign_in: bool,
    /// After its last setting.
    added: String,
}

impl Treatment {
    fn hides(&self, key: &str) -> bool {
        self.hides_source
            && keys::is_about_credentials(key)
            && !ROLE_OPTIONS.contains(&key)
            && !(self.shows_sign_in && SIGN_IN.contains(&key))
    }
}

impl<'a> Renderer<'a> {
    pub fn new(config: &[u8], credentials: &[u8], known: &'a Known) -> Self {
        let text = encoding::with_plain_newlines(config);
        let config = outline::merged(parse::outline(config, File::Config));

        let credentials = outline::merged(parse::outline(credentials, File::Credentials));
        Self { known, config, credentials, text, page: OnceCell::new() }
    }

    fn page(&self) -> &Page {
        self.page.get_or_init(|| match regular::first_irregular_line(&self.text) {
            None => Page::new(&self.text, &self.known.salt, false),
            Some(_) => Page::summary(&self.config, &self.known.salt),
        })
    }

    /// The config file's sections, with the credentials file's profiles merged in.
    fn both(&self, wanted: impl Fn(&Block) -> bool) -> Vec<Block> {
        let of_credentials = self.credentials.iter().filter(|it| wanted(it)).filter_map(|block| {
            let name = block.profile().filter(|name| !name.contains(['"', '\'', '\\']))?;
            let own = self.config.iter().find(|own| own.profile() == Some(name));
            let header = own.map_or(&block.header, |own| &own.header).clone();
            Some(Block { header, heading: profile_header(name, File::Config), ..block.clone() })
        });
        outline::merged(self.config.iter().filter(|it| wanted(it)).cloned().chain(of_credentials))
    }

    pub fn render(&self, front: &Front) -> String {
        if front.is_alone || front.is_short {
            return self.render_alone(front);
        }
        let merged =
            front.hides_credentials.then(|| Page::summary(&self.both(|_| true), &self.known.salt));
        let page = merged.as_ref().unwrap_or_else(|| self.page());
        let visible = self.credentials.iter().filter(|_| !front.hides_credentials);
        // The credentials file would win over a process, or mix with it.
        let pinned: Vec<_> = visible.filter(|block| has_source(block)).collect();
        let pinned_names: HashSet<_> = pinned.iter().filter_map(|block| block.profile()).collect();
        let keeps_lines = |block: &Block| {
            block.profile().is_some_and(|name| {
                pinned_names.contains(name) || self.works_alone(name, block, front)
            })
        };

        let rests_on_front =
            |block: &Block| block.get("source_profile").is_some_and(|it| it.value() == front.name);
        let is_rested_on =
            page.blocks.iter().filter(|it| keeps_lines(it)).chain(pinned).any(rests_on_front);
        let own = page.blocks.iter().find(|block| block.profile() == Some(&front.name));
        let process = match front.source {
            _ if pinned_names.contains(&*front.name) => None,
            FrontSource::Variables => {
                own.filter(|it| has_source(it)).map(|_| self.named(&front.name))
            }
            FrontSource::Endpoint if !is_rested_on && !self.shows_sign_in(front) => None,
            _ => Some(self.granted(front)),
        };

        let mut out = String::from(if page.is_summary { SUMMARY } else { "" });
        // First, so that a line that someone appends joins the section that is last in their file.
        if !front.is_own() || own.is_none() {
            out.extend([
                self.made_up_section(&front.name, front.settings_of.as_deref()),
                process.clone().unwrap_or_default(),
            ]);
            out.push('\n');
        }
        let treat = |block: &Block| match (block.profile(), &block.header) {
            (Some(name), _) if name == front.name && !front.is_own() => {
                Treatment { hides_header: true, ..Treatment::default() }
            }
            (Some(name), _) if keeps_lines(block) => self.as_it_is(name, block),
            (Some(name), _) if name == front.name => {
                self.without_source(name, process.clone().unwrap_or_default())
            }
            (Some(name), _) => self.rerouted(name, block),
            // botocore gives every profile the lines of `[DEFAULT]`, and JS v2 reads `[dev]`.
            (_, Header::Slip { name, .. }) if name == "default" || *name == front.name => {
                Treatment { hides_source: true, ..Treatment::default() }
            }
            _ => Treatment::default(),
        };
        out + &show(page, treat)
    }

    /// The front's settings with no source, and the sections that give no credentials.
    fn render_alone(&self, front: &Front) -> String {
        let (mut out, is_due) = (String::from(SUMMARY), self.shows_sign_in(front));
        for name in [&front.name].into_iter().chain(&front.alias) {
            out += &self.made_up_section(name, front.settings_of.as_deref());
            let has_process =
                is_due || (front.is_short && matches!(front.source, FrontSource::Process));
            out.extend(has_process.then(|| self.granted(front)));
        }
        let shown = self.config.iter().filter(|block| match block.header {
            Header::Services(_) | Header::Foreign => true,
            Header::SsoSession(_) => is_due,
            _ => false,
        });
        let treat = |_: &Block| Treatment {
            hides_source: true,
            shows_sign_in: is_due,
            ..Treatment::default()
        };
        out += &show(&Page::summary(shown, &self.known.salt), treat);

        if front.is_short {
            return out;
        }

        // JS v3 takes a missing profile for a reason to ask the endpoint. Only it reads these headers.
        let is_other = |name: &&str| *name != front.name && Some(*name) != front.alias.as_deref();
        let names: BTreeSet<_> =
            self.config.iter().chain(&self.credentials).filter_map(Block::profile).collect();
        for name in names.into_iter().filter(is_other).filter(|name| name.chars().all(is_portable))
        {
            let stop = self.known.on_failure.as_ref();
            out.extend(
                stop.map(|stop| format!("\n[profile.{name}]\ncredential_process = {stop}\n")),
            );
        }
        out
    }

    /// One profile's settings under each of `names`, with `command` as its source. It names no other profile.
    pub fn render_for_file(
        &self,
        names: &[String],
        settings_of: Option<String>,
        region: &str,
        command: &str,
    ) -> String {
        let (own, mut out) = (self.settings_of(settings_of.as_deref()), String::new());
        for name in names {
            out += &self.made_up_section(name, settings_of.as_deref());
            out.extend(
                own.iter()
                    .all(|it| it.get("region").is_none())
                    .then(|| format!("region = {region}\n")),
            );
            out += &format!("credential_process = {command}\n");
        }
        let is_used = |name: &str| {
            own.iter().any(|it| it.get("services").is_some_and(|it| it.value() == name))
        };
        let services = self
            .config
            .iter()
            .filter(|it| matches!(&it.header, Header::Services(name) if is_used(name)));
        out + &show(&Page::summary(services, &self.known.salt), |_| Treatment::default())
    }

    fn settings_of(&self, shown: Option<&str>) -> Vec<Block> {
        self.both(|block| shown.is_some() && block.profile() == shown)
    }

    fn made_up_section(&self, name: &str, settings_of: Option<&str>) -> String {
        let page = Page::summary(&self.settings_of(settings_of), &self.known.salt);
        let treatment = self.without_source(settings_of.unwrap_or_default(), String::new());
        let settings = page.blocks.iter().flat_map(|block| &block.settings);
        let shown = settings.filter(|it| !treatment.hides(&it.key) && !is_secret(it));
        let lines = shown
            .flat_map(|it| it.text.split_inclusive('\n'))
            .filter(|it| !secrets::has_masked_value(it));
        [&profile_header(name, File::Config), "\n"].into_iter().chain(lines).collect()
    }

    /// JS v3 would stop at those lines, so the front then has a process, which it tries first.
    fn shows_sign_in(&self, front: &Front) -> bool {
        let has_lines = |block: &Block| SIGN_IN.iter().any(|key| block.get(key).is_some());
        front.settings_of.as_ref().is_some_and(|name| self.known.signed_out.contains(name))
            && self.settings_of(front.settings_of.as_deref()).iter().any(has_lines)
    }

    /// Whether an SDK is better off with the profile's own lines.
    fn works_alone(&self, name: &str, block: &Block, front: &Front) -> bool {
        // `aws login` refuses a profile that has a process.
        let awaits_login =
            self.known.signed_out.contains(name) && block.get("login_session").is_some();
        let is_invalid =
            self.known.invalid.contains(name) && (name == "default" || has_source(block));
        let needs_secret = |it: &Setting| keys::is_about_credentials(&it.key) && is_secret(it);
        (awaits_login || is_invalid)
            && name != front.name
            && !block.settings.iter().any(needs_secret)
    }

    fn as_it_is(&self, name: &str, block: &Block) -> Treatment {
        // Where its own lines give JS v3 nothing, it tries a process before the endpoint.
        let may_fail = self.known.invalid.contains(name)
            && has_source(block)
            && block.get("credential_source").is_none();
        let has_process = may_fail || block.get("credential_process").is_some();
        Treatment {
            added: if has_process { self.named(name) } else { String::new() },
            ..Treatment::default()
        }
    }

    fn without_source(&self, name: &str, added: String) -> Treatment {
        let shows_sign_in = self.known.signed_out.contains(name);
        Treatment { hides_header: false, hides_source: true, shows_sign_in, added }
    }

    fn rerouted(&self, name: &str, block: &Block) -> Treatment {
        let source =
            block.settings.iter().filter(|it| keys::IDENTITY.contains(&&*it.key) && !is_secret(it));
        let source = source.filter(|it| !ROLE_OPTIONS.contains(&&*it.key));
        let copies: String =
            source.map(|it| format!("  {} = {}{COPIED}\n", it.key, it.value())).collect();
        // Without its external id a role is refused.
        match copies.is_empty() || block.get("external_id").is_some() {
            true => self.without_source(name, self.named(name)),
            false => {
                self.without_source(name, format!("{}{ORIGINAL} =\n{copies}", self.named(name)))
            }
        }
    }

    fn granted(&self, front: &Front) -> String {
        format!("credential_process = {}{GRANTED}{}\n", self.known.program, front.grant)
    }

    fn named(&self, name: &str) -> String {
        let id = route::escape(Id::new("profile", name).as_str());
        // An SDK that uses no shell passes the rest on as arguments, which credkeep ignores.
        let otherwise = self.known.on_failure.as_ref().map(|it| format!(" || {it}"));
        format!(
            "credential_process = {}{NAMED}{id}{}\n",
            self.known.program,
            otherwise.unwrap_or_default()
        )
    }
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_alphanumeric() && !"-_".contains(c)).filter(|word| !word.is_empty())
}

/// The page's lines, each section treated as `treat` says.
fn show(page: &Page, treat: impl Fn(&Block) -> Treatment) -> String {
    let lines: Vec<_> = page.masked.text.lines().collect();
    let (mut hidden, mut added, mut commands) = (HashSet::new(), HashMap::new(), HashSet::new());
    for block in &page.blocks {
        let treatment = treat(block);
        hidden.extend(treatment.hides_header.then_some(block.line));
        for setting in &block.settings {
            hidden.extend(treatment.hides(&setting.key).then_some(*setting.lines.start()));
            commands
                .extend(setting.lines.clone().filter(|_| keys::COMMANDS.contains(&&*setting.key)));
        }
        let last = block.settings.last();
        let indent = last.map_or("", |it| {
            &lines[it.lines.start() - 1][..secrets::start_of(lines[it.lines.start() - 1])]
        });
        let text: String =
            treatment.added.split_inclusive('\n').flat_map(|line| [indent, line]).collect();
        added.insert(last.map_or(block.line, |it| *it.lines.end()), text);
    }
    let public: HashSet<_> =
        if commands.is_empty() { HashSet::new() } else { words(&page.masked.text).collect() };

    let mut out = String::with_capacity(page.masked.text.len() * 3);
    for (line, number) in lines.into_iter().zip(1..) {
        let (start, reference) = (secrets::start_of(line), secrets::reference_in(line));
        let is_masked =
            reference.is_some_and(|(at, _)| at > start) && secrets::has_masked_value(line);
        let is_option = line::split_pair(line).is_some_and(|it| ROLE_OPTIONS.contains(&it.0));
        if hidden.contains(&number) || (is_masked && !is_option) {
            let start = start + usize::from(line[start..].starts_with('['));
            out.extend([&line[..start], HIDDEN, &line[start..]]);
        } else {
            out.push_str(line);
        }
        // The words of a command that the file has elsewhere too. If a tool replaces one
        // everywhere, these show that it would have changed the command as well.
        let command = reference
            .filter(|_| commands.contains(&number))
            .and_then(|(_, it)| page.masked.values.get(it));
        out.extend(
            command
                .into_iter()
                .flat_map(|it| words(it))
                .filter(|it| public.contains(it))
                .flat_map(|it| [" ", it]),
        );
        out.extend(["\n", added.get(&number).map_or("", String::as_str)]);
    }
    out
}
