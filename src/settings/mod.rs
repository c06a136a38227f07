//! credkeep's own settings file, as pure text-to-value code.

pub mod connection;
pub mod looks;
pub mod sections;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use crate::model::plan::Place;
use crate::model::registry::{self, Registry};
use crate::model::step::Command;
use crate::model::{Problem, Result, arn, route, text};
use crate::profile::encoding;
use connection::Connection;
use sections::{Field, Section};

pub const BUILT_IN_KINDS: [&str; 4] = ["profile", "env", "connection", "store"];

const KEYS: [&str; 19] = [
    "lease",
    "follow_lease",
    "keep_warm",
    "process_timeout",
    "session_duration",
    "session_name",
    "on_login_needed",
    "open_login",
    "prompt_command",
    "console_browser",
    "store_backend",
    "passphrase_command",
    "sign_in_cache",
    "max_key_age",
    "inherit_default",
    "export_region",
    "bare",
    "port",
    "watch",
];

/// Where new items of the store go.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Backend {
    Auto,
    Keyring,
    File,
}

#[derive(Debug)]
pub struct Settings {
    pub lease: Duration,
    pub follow_lease: Duration,
    pub keep_warm: Vec<String>,
    pub process_timeout: Duration,
    /// Of a GetSessionToken session, with or without MFA.
    pub session_duration: Duration,
    /// For roles that name none, with `{user}` and `{profile}` in it.
    pub session_name: Option<String>,
    pub on_login_needed: Option<Command>,
    pub prompt_command: Option<Command>,
    /// Another browser may be signed in as somebody else, so a bad value is not passed over.
    pub console_browser: Option<Result<Command>>,
    /// A bad value stops a write, so that no key goes where the user did not want it.
    pub store_backend: Result<Backend>,
    pub passphrase_command: Option<Command>,
    /// `sign_in_cache = store`. A bad value stops a sign-in, so that no token is left plain by a slip.
    pub seals_sign_ins: Result<bool>,
    pub max_key_age: Duration,
    pub inherit_default: bool,
    pub export_region: bool,
    pub bare: bool,
    pub open_login: bool,
    pub looks: looks::Looks,
    pub port: Option<u16>,
    pub poll: bool,
    /// The ids, as written, that have `session_token = true`, or a value that cannot be read.
    pub session_token: BTreeMap<String, Result<Place>>,
    /// By the id as written.
    pub leases: BTreeMap<String, Duration>,
    /// By the id as written: the only variables that its helper goes by.
    pub helper_variables: BTreeMap<String, Vec<String>>,
    /// By host: the id that pulls and pushes there.
    pub registries: BTreeMap<String, Result<String>>,
    pub connections: BTreeMap<String, Result<Connection>>,
    pub plugins: BTreeMap<String, Result<Plugin>>,
    pub warnings: Vec<Problem>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Plugin {
    pub command: Command,
    pub watch: Vec<String>,
    pub place: Place,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            lease: Duration::from_secs(20 * 60),
            follow_lease: Duration::from_secs(60),
            keep_warm: Vec::new(),
            process_timeout: Duration::from_secs(60),
            session_duration: Duration::from_secs(12 * 3600),
            session_name: None,
            on_login_needed: None,
            prompt_command: None,
            console_browser: None,
            store_backend: Ok(Backend::Auto),
            passphrase_command: None,
            seals_sign_ins: Ok(false),
            max_key_age: Duration::from_secs(90 * 86_400),
            inherit_default: false,
            export_region: true,
            bare: false,
            open_login: false,
            looks: Default::default(),
            port: None,
            poll: false,
            session_token: BTreeMap::new(),
            leases: BTreeMap::new(),
            helper_variables: BTreeMap::new(),
            registries: BTreeMap::new(),
            connections: BTreeMap::new(),
            plugins: BTreeMap::new(),
            warnings: Vec::new(),
        }
    }
}

impl Settings {
    /// A bad setting keeps its default and adds a warning; a bad section spoils only itself.
    pub fn parse(bytes: &[u8], file: &Arc<str>, home: &Path) -> Self {
        let mut settings = Self::default();
        for line in encoding::decode(bytes).legacy_lines.into_iter().take(10) {
            let guessed = Problem::invalid(encoding::GUESSED, encoding::GUESSED_HINT);
            settings.warnings.push(guessed.at(Place { file: file.clone(), line }));
        }
        let sections = sections::read(bytes, file);
        let sealing = sections.iter().flat_map(|it| &it.fields).find(|it| asks_for_sealing(it));
        let sealing = sealing.map(|field| field.place.clone());
        for mut section in sections {
            if let Err(problem) = settings.add(&mut section, home) {
                settings.warnings.push(problem);
            }
        }
        // Unlike other slips, this one would leave a secret in a plain file.
        if let (Some(place), Ok(false)) = (sealing, &settings.seals_sign_ins) {
            let hint = "write `sign_in_cache = store` once, above the first section";
            settings.seals_sign_ins =
                Err(Problem::invalid("a line that asks for sealed sign-ins does not count", hint)
                    .at(place));
        }
        settings.warnings.truncate(100);
        settings
    }

    fn add(&mut self, section: &mut Section, home: &Path) -> Result<()> {
        let (kind, name) = (section.kind.clone(), section.name.clone());
        let repeated = |place: &Place| {
            Problem::invalid("its section is there twice", "keep one of them").at(place)
        };
        match (kind.as_str(), name.is_empty()) {
            ("" | "settings", true) => {
                self.warnings.append(&mut section.faults);
                for field in &section.fields {
                    if let Err(problem) = self.set(field, home) {
                        self.warnings.push(problem.at(&field.place));
                    }
                }
            }
            ("connection", false) => {
                self.take_id_settings(section, format!("connection:{name}"));
                let connection = match self.connections.contains_key(&name) {
                    true => Err(repeated(&section.place)),
                    false => Connection::read(section),
                };
                self.connections.insert(name, connection);
            }
            ("plugin", false) => {
                check_plugin_kind(&name).map_err(|problem| problem.at(&section.place))?;
                let plugin = match self.plugins.contains_key(&name) {
                    true => Err(repeated(&section.place)),
                    false => read_plugin(section, home),
                };
                self.plugins.insert(name, plugin);
            }
            ("registry", false) => {
                let host = registry::host_of(&name);
                if Registry::of_host(&host).is_none() {
                    let hint = format!("write its host as {}", Registry::FORM);
                    let message = "a registry that is not ECR's is ignored";
                    return Err(Problem::invalid(message, hint).at(&section.place));
                }
                let id = match self.registries.contains_key(&host) {
                    true => Err(repeated(&section.place)),
                    false => read_registry(section),
                };
                self.registries.insert(host, id.clone());
                id?;
            }
            ("id" | "profile" | "store" | "sdkstore" | "env", false) => {
                let id = if kind == "id" { name } else { format!("{kind}:{name}") };
                self.take_id_settings(section, id);
                section.check(&[
                    "session_token",
                    "lease",
                    "helper_variables",
                    "color",
                    "confirm",
                ])?;
            }
            _ => {
                let hint = "write [connection NAME], [plugin KIND], [registry HOST] or [id ID]";
                let unknown = Problem::invalid("an unknown section is ignored", hint);
                return Err(section.faults.first().cloned().unwrap_or(unknown.at(&section.place)));
            }
        }
        Ok(())
    }

    fn take_id_settings(&mut self, section: &mut Section, id: String) {
        self.looks.take(section, &id, &mut self.warnings);
        for field in section.fields.extract_if(.., |field| field.is("lease")) {
            match parse_lease(field.plain()) {
                Ok(lease) => drop(self.leases.insert(id.clone(), lease)),
                Err(hint) => {
                    let bad = Problem::invalid("lease has a bad value, and is ignored", hint);
                    self.warnings.push(bad.at(&field.place));
                }
            }
        }
        for field in section.fields.extract_if(.., |field| field.is("helper_variables")) {
            match field.list() {
                Some(names) => drop(self.helper_variables.insert(id.clone(), names)),
                None => {
                    let bad = Problem::invalid(
                        "helper_variables has a bad value, and is ignored",
                        "close the quote",
                    );
                    self.warnings.push(bad.at(&field.place));
                }
            }
        }
        for field in section.fields.extract_if(.., |field| field.is("session_token")) {
            match field.boolean("session_token") {
                Ok(false) => self.session_token.remove(&id),
                on => self.session_token.insert(id.clone(), on.map(|_| field.place.clone())),
            };
        }
    }

    fn set(&mut self, field: &Field, home: &Path) -> Result<()> {
        let (key, value) = (field.key.to_ascii_lowercase(), field.plain());
        let bad =
            |hint: &str| Problem::invalid(format!("{key} has a bad value, and is ignored"), hint);
        let duration = |least: u64, most: u64, range: &str| {
            text::parse_duration(value)
                .filter(|duration| (least..=most).contains(&duration.as_secs()))
                .ok_or_else(|| bad(&format!("write a duration from {range}")))
        };
        let boolean = || text::parse_bool(value).ok_or_else(|| bad("write true or false"));
        match key.as_str() {
            "lease" => self.lease = parse_lease(value).map_err(bad)?,
            "follow_lease" => self.follow_lease = parse_lease(value).map_err(bad)?,
            "process_timeout" => self.process_timeout = duration(1, 3600, "1s to 1h")?,
            "session_duration" => self.session_duration = duration(900, 129_600, "15m to 36h")?,
            "session_name" => {
                let filled = value.replace("{user}", "xx").replace("{profile}", "xx");
                let hint = "write {user}, {profile}, letters, digits or _+=,.@-";
                self.session_name = Some(
                    arn::is_session_name(&filled).then(|| value.into()).ok_or_else(|| bad(hint))?,
                );
            }
            "keep_warm" => self.keep_warm = field.list().ok_or_else(|| bad("close the quote"))?,
            "on_login_needed" => self.on_login_needed = Some(field.command(home)?),
            "prompt_command" => self.prompt_command = Some(field.command(home)?),
            "console_browser" => drop(self.console_browser.insert(field.command(home)).clone()?),
            "passphrase_command" => self.passphrase_command = Some(field.command(home)?),
            "store_backend" => {
                self.store_backend = match value {
                    "auto" => Ok(Backend::Auto),
                    "keyring" => Ok(Backend::Keyring),
                    "file" => Ok(Backend::File),
                    _ => Err(Problem::invalid(
                        "store_backend has a bad value",
                        "write auto, keyring or file",
                    )),
                };
                self.store_backend.clone()?;
            }
            "sign_in_cache" => {
                self.seals_sign_ins = match value {
                    "aws" | "store" => Ok(value == "store"),
                    _ => {
                        Err(Problem::invalid("sign_in_cache has a bad value", "write aws or store"))
                    }
                };
                self.seals_sign_ins.clone()?;
            }
            "max_key_age" if value == "off" => self.max_key_age = Duration::MAX,
            "max_key_age" => {
                self.max_key_age = duration(86_400, u64::MAX, "1d up, as 90d, or off")?
            }
            "inherit_default" => self.inherit_default = boolean()?,
            "export_region" => self.export_region = boolean()?,
            "open_login" => self.open_login = boolean()?,
            "bare" => self.bare = boolean()?,
            "port" => {
                let port = value.parse().ok().filter(|port| *port != 0);
                self.port = Some(port.ok_or_else(|| bad("write a number from 1 to 65535"))?);
            }
            "watch" if ["poll", "events"].contains(&value) => self.poll = value == "poll",
            "watch" => return Err(bad("write events or poll")),
            "session_token" => {
                return Err(bad("put it under [id ID], with the name of its profile"));
            }
            _ => return Err(field.unknown(&KEYS)),
        }
        Ok(())
    }
}

fn asks_for_sealing(field: &Field) -> bool {
    text::nearest(&field.key, ["sign_in_cache"]).is_some() && field.plain() == "store"
}

pub fn parse_lease(text: &str) -> Result<Duration, &'static str> {
    let lease = text::parse_duration(text).filter(|lease| route::LEASES.contains(&lease.as_secs()));
    lease.ok_or("write a duration from 2s to 36h")
}

fn check_plugin_kind(kind: &str) -> Result<()> {
    let lower = kind.to_ascii_lowercase();
    if BUILT_IN_KINDS.contains(&&*lower) || (cfg!(windows) && lower == "sdkstore") {
        let message = format!("the plugin \"{kind}\" is ignored: that is a built-in kind");
        return Err(Problem::invalid(message, "give the plugin another name"));
    }
    if !kind.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c)) {
        let hint = "use letters, digits, - and _ in its kind";
        return Err(Problem::invalid("a plugin is ignored for its name", hint));
    }
    Ok(())
}

fn read_registry(section: &Section) -> Result<String> {
    section.check(&["id"])?;
    let absent = || Problem::invalid("a registry has no id", "add id = ID").at(&section.place);
    section.get("id").map(|field| field.plain().into()).ok_or_else(absent)
}

fn read_plugin(section: &Section, home: &Path) -> Result<Plugin> {
    section.check(&["command", "watch"])?;
    let command = section.get("command").ok_or_else(|| {
        Problem::invalid("it has no command", "add command = PROGRAM").at(&section.place)
    })?;
    let watch = section.get("watch").map_or(Ok(Vec::new()), |field| {
        let open = || Problem::invalid("watch has an open quote", "close it").at(&field.place);
        field.list().ok_or_else(open)
    })?;
    let place = command.place.clone();
    Ok(Plugin { command: command.command(home).map_err(|p| p.at(&place))?, watch, place })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Settings {
        Settings::parse(text.as_bytes(), &"config".into(), Path::new("/h"))
    }

    #[test]
    fn a_bad_setting_keeps_its_default_and_spares_the_next() {
        let settings = parse("lease = soon\nleese = 5m\nno equals\nprocess_timeout = 5 # short\n");
        assert_eq!(settings.lease, Settings::default().lease);
        assert_eq!(settings.process_timeout, Duration::from_secs(5));
        let warnings: Vec<_> = settings.warnings.iter().map(ToString::to_string).collect();
        assert_eq!(warnings.len(), 3);
        assert!(warnings[2].contains("config:2") && warnings[2].contains("did you mean lease?"));
    }

    #[test]
    fn lists_take_commas_spaces_and_quotes() {
        assert_eq!(parse("keep_warm = a, b 'c, d',e").keep_warm, ["a", "b", "c, d", "e"]);
    }

    #[test]
    fn a_plugin_cannot_take_a_built_in_kind() {
        let settings = parse("[plugin Store]\ncommand = x\n[plugin vault]\ncommand = ~/v 'a b'\n");
        assert_eq!(settings.plugins.keys().collect::<Vec<_>>(), ["vault"]);
        let program = &settings.plugins["vault"].as_ref().unwrap().command.program;
        assert_eq!(Path::new(program), Path::new("/h/v"));
    }
}
