//! The config file that a program sees under `env` and `exec`: all of the user's own, less its
//! secrets, with each profile's credentials coming from credkeep.

use std::collections::{BTreeSet, HashSet};

use super::header::Header;
use super::outline::{self, Block, Setting};
use super::{File, keys, parse, profile_header};
use crate::model::{Id, route};

/// Holds a rerouted profile's source as sub-properties. The JS SDK v2 reads those as the profile's
/// own, and so gets that profile where it would never run the process.
pub(super) const ORIGINAL: &str = "credkeep_original";
/// Ends the name of a profile that stands in for one that an SDK would not ask credkeep for.
pub const MADE_UP: &str = "-under-credkeep";
const FIRST_LINE: &str = "# credkeep keeps this file in step with your config file.\n";
const NAMED: &str = " process --for-profile ";
const GRANTED: &str = " process --grant ";
/// Without it a role is refused, and it is not to be copied.
const EXTERNAL_ID: &str = "external_id";

/// All that `aws sso login` needs of a profile. Without an account and a role, the AWS CLI goes on
/// to credkeep, and not to its own cache.
const SIGN_IN: [&str; 4] =
    ["sso_session", "sso_start_url", "sso_region", "sso_registration_scopes"];

#[derive(Clone, Default)]
pub struct Commands {
    /// credkeep itself, as a word of a command line.
    pub program: String,
    /// For a shell to run in its place. It stops an SDK from going on to the shell's own id.
    pub on_failure: Option<String>,
}

/// The user's files, and what the daemon knows of their profiles.
pub struct Files {
    config: Vec<Block>,
    credentials: Vec<Block>,
    pub commands: Commands,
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
    pub source: Source,
    /// The public part of the grant's token.
    pub grant: String,
    /// Programs get an empty credentials file, so what the real one has must be here.
    pub hides_credentials: bool,
    /// Under a policy, which any other profile would be a way round.
    pub is_alone: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    /// None in the file, so that each SDK goes on to the endpoint.
    Endpoint,
    /// For long-term keys, which no answer of the endpoint suits every SDK for.
    Process,
    /// The variables have the keys, so the profile can keep the source of its name.
    Variables,
}

/// Whether a line is one that `render` made up.
pub(super) fn is_generated(setting: &Setting) -> bool {
    let calls_back = || {
        [NAMED, " process --named ", GRANTED, "on-failure."]
            .iter()
            .any(|words| setting.text.contains(words))
    };
    setting.key == ORIGINAL || (setting.key == "credential_process" && calls_back())
}

/// Every SDK takes these in a profile's name.
pub fn is_portable(c: char) -> bool {
    c.is_ascii_alphanumeric() || "_-./@+:".contains(c)
}

fn has_source(block: &Block) -> bool {
    block.settings.iter().any(|setting| keys::SOURCES.contains(&&*setting.key))
}

/// Copies the settings that `wanted` picks, but never a secret.
fn copy(out: &mut String, block: &Block, wanted: impl Fn(&str) -> bool) {
    for setting in block.settings.iter().filter(|it| wanted(&it.key) && !keys::is_secret(&it.key)) {
        let names_secret = |line: &str| {
            let key = super::line::split_pair(line).map(|(key, _)| key.to_ascii_lowercase());
            key.is_some_and(|key| keys::is_secret(&key))
        };
        out.extend(setting.text.split_inclusive('\n').filter(|line| !names_secret(line)));
    }
}

fn is_plain(key: &str) -> bool {
    !keys::is_about_credentials(key) && key != ORIGINAL
}

impl Files {
    pub fn new(config: &[u8], credentials: &[u8]) -> Self {
        Self {
            config: outline::merged(parse::outline(config, File::Config)),
            credentials: outline::merged(parse::outline(credentials, File::Credentials)),
            commands: Commands::default(),
            invalid: HashSet::new(),
            signed_out: HashSet::new(),
        }
    }

    /// Other tools' settings that are left out as secrets.
    pub fn withheld(&self) -> impl Iterator<Item = usize> {
        let is_foreign = |it: &&Setting| keys::is_secret(&it.key) && is_plain(&it.key);
        let settings = self.config.iter().flat_map(|block| &block.settings);
        settings.filter(is_foreign).map(|setting| *setting.lines.start())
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

    /// The front's settings with no source, and the sections that give no credentials.
    fn render_alone(&self, front: &Front) -> String {
        let mut out = String::from(FIRST_LINE);
        for name in [&front.name].into_iter().chain(&front.alias) {
            out.extend([&profile_header(name, File::Config), "\n"]);
            self.copy_settings_of(&mut out, front);
            out.extend(self.is_signed_out(front).then(|| self.granted(front)));
        }
        for block in &self.config {
            let is_for_login =
                matches!(block.header, Header::SsoSession(_)) && self.is_signed_out(front);
            if is_for_login || matches!(block.header, Header::Services(_) | Header::Foreign) {
                out.extend(["\n", &block.heading, "\n"]);
                copy(&mut out, block, |key| {
                    is_plain(key) || (is_for_login && SIGN_IN.contains(&key))
                });
            }
        }
        // JS v3 takes a missing profile for a reason to ask the endpoint. Only it reads these headers.
        let is_other = |name: &&str| *name != front.name && Some(*name) != front.alias.as_deref();
        let names: BTreeSet<_> =
            self.config.iter().chain(&self.credentials).filter_map(Block::profile).collect();
        for name in names.into_iter().filter(is_other).filter(|name| name.chars().all(is_portable))
        {
            let stop = self.commands.on_failure.as_ref();
            out.extend(
                stop.map(|stop| format!("\n[profile.{name}]\ncredential_process = {stop}\n")),
            );
        }
        out
    }

    fn copy_settings_of(&self, out: &mut String, front: &Front) {
        let shown = front.settings_of.as_deref();
        let settings = self.both(|block| shown.is_some() && block.profile() == shown);
        settings.iter().for_each(|block| self.copy_settings(out, block));
    }

    fn copy_settings(&self, out: &mut String, block: &Block) {
        let is_due = block.profile().is_some_and(|name| self.signed_out.contains(name));
        copy(out, block, |key| is_plain(key) || (is_due && SIGN_IN.contains(&key)));
    }

    fn is_signed_out(&self, front: &Front) -> bool {
        front.settings_of.as_ref().is_some_and(|name| self.signed_out.contains(name))
    }

    fn granted(&self, front: &Front) -> String {
        format!("credential_process = {}{GRANTED}{}\n", self.commands.program, front.grant)
    }

    pub fn render(&self, front: &Front) -> String {
        if front.is_alone {
            return self.render_alone(front);
        }
        let merged = front.hides_credentials.then(|| self.both(|_| true));
        let blocks = merged.as_ref().unwrap_or(&self.config);
        let visible = self.credentials.iter().filter(|_| !front.hides_credentials);
        // The credentials file would win over a process, or mix with it.
        let pinned: Vec<_> = visible.filter(|block| has_source(block)).collect();
        let pinned_names: HashSet<_> = pinned.iter().filter_map(|block| block.profile()).collect();
        let keeps_lines = |block: &Block| {
            let Some(name) = block.profile() else { return false };
            let has_secret = keys::COMMANDS.iter().chain(&[keys::ACCESS_KEY_ID, EXTERNAL_ID]);
            let is_invalid = self.invalid.contains(name) && name != front.name;
            // `aws login` refuses a profile that has a process.
            let awaits_login = self.signed_out.contains(name)
                && name != front.name
                && block.get("login_session").is_some();
            let works_alone =
                awaits_login || (is_invalid && (name == "default" || has_source(block)));
            pinned_names.contains(name)
                || (works_alone && { has_secret }.all(|key| block.get(key).is_none()))
        };
        let is_source = |block: &Block| {
            block.get("source_profile").is_some_and(|source| source.value() == front.name)
        };
        let is_rested_on = blocks.iter().filter(|it| keeps_lines(it)).chain(pinned).any(is_source);
        let is_own = front.settings_of.as_ref() == Some(&front.name);
        let own = blocks.iter().find(|block| block.profile() == Some(&front.name));
        let has_sign_in = |block: &Block| {
            block.profile() == front.settings_of.as_deref()
                && SIGN_IN.iter().any(|key| block.get(key).is_some())
        };
        let shows_sign_in = self.is_signed_out(front) && blocks.iter().any(has_sign_in);
        let process = match front.source {
            Source::Variables => own.filter(|it| has_source(it)).map(|_| self.named(&front.name)),
            // JS v3 would stop at the sign-in's lines, and runs a process first.
            Source::Endpoint if !is_rested_on && !shows_sign_in => None,
            _ => Some(self.granted(front)),
        };

        let mut out = String::from(FIRST_LINE);
        // First, so that a line that someone appends joins the section that is last in their file.
        if !is_own || own.is_none() {
            out.extend([&profile_header(&front.name, File::Config), "\n"]);
            self.copy_settings_of(&mut out, front);
            out.extend(process.clone().filter(|_| !pinned_names.contains(&*front.name)));
        }
        for block in blocks.iter().filter(|block| is_own || block.profile() != Some(&front.name)) {
            out.extend(["\n", &block.heading, "\n"]);
            match (block.profile(), &block.header) {
                (Some(name), _) if keeps_lines(block) => {
                    copy(&mut out, block, |key| !keys::COMMANDS.contains(&key));
                    // Where its own lines give JS v3 nothing, it tries this before the endpoint.
                    let may_fail = self.invalid.contains(name)
                        && has_source(block)
                        && block.get("credential_source").is_none();
                    let has_process = may_fail || block.get("credential_process").is_some();
                    out.extend(has_process.then(|| self.named(name)));
                }
                (Some(name), _) if name == front.name => {
                    self.copy_settings(&mut out, block);
                    out.extend(process.clone());
                }
                (Some(name), _) => self.reroute(&mut out, name, block),
                // botocore gives every profile the lines of `[DEFAULT]`, and JS v2 reads `[dev]`.
                (_, Header::Slip { name, .. }) if name == "default" || *name == front.name => {
                    copy(&mut out, block, is_plain);
                }
                _ => copy(&mut out, block, |key| !keys::COMMANDS.contains(&key)),
            }
        }
        out
    }

    fn named(&self, name: &str) -> String {
        let id = route::escape(Id::new("profile", name).as_str());
        // An SDK that uses no shell passes the rest on as arguments, which credkeep ignores.
        let otherwise = self.commands.on_failure.as_ref().map(|it| format!(" || {it}"));
        format!(
            "credential_process = {}{NAMED}{id}{}\n",
            self.commands.program,
            otherwise.unwrap_or_default()
        )
    }

    fn reroute(&self, out: &mut String, name: &str, block: &Block) {
        self.copy_settings(out, block);
        out.push_str(&self.named(name));
        let mut source = String::new();
        copy(&mut source, block, |key| keys::IDENTITY.contains(&key));
        if !source.is_empty() && block.get(EXTERNAL_ID).is_none() {
            out.extend([ORIGINAL, " =\n"]);
            out.extend(source.split_inclusive('\n').flat_map(|line| ["  ", line]));
        }
    }
}
