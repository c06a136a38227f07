//! Lines into sections. A bad line spoils its own section and no other.

use zeroize::Zeroizing;

use super::header::{self, Header};
use super::outline::Block;
use super::{Diagnostic, File, Profiles, Property, Section, Spot, encoding, keys, line};
use crate::model::Secret;

const WARNING_LIMIT: usize = 100;

pub fn parse(config: &[u8], credentials: &[u8]) -> Profiles {
    let mut parser = Parser::default();
    parser.read(config, File::Config);
    if let Some(bare) = parser.bare_default.take() {
        // As in the AWS CLI. The Rust SDK takes `[profile default]` wherever it is.
        let section = match parser.out.profiles.remove("default") {
            None => bare,
            Some(named) => {
                let (ignored, mut kept) =
                    if bare.spot.line < named.spot.line { (bare, named) } else { (named, bare) };
                let message = "both [default] and [profile default] are there, and this earlier one is ignored".into();
                kept.repeat = Some(Box::new(Diagnostic {
                    spot: ignored.spot,
                    message,
                    hint: "keep one of them".into(),
                }));
                kept
            }
        };
        parser.out.profiles.insert("default".into(), section);
    }
    parser.read(credentials, File::Credentials);
    parser.out.credentials_are_irregular =
        parser.irregular || encoding::detect(credentials) != (encoding_rs::UTF_8, 0);
    parser.out
}

/// One file's sections and settings as they are written, in order.
pub fn outline(bytes: &[u8], file: File) -> Vec<Block> {
    let mut parser = Parser { outline: Some(Vec::new()), ..Parser::default() };
    parser.read(bytes, file);
    parser.outline.unwrap_or_default()
}

#[derive(Default)]
struct Parser {
    out: Profiles,
    bare_default: Option<Section>,
    /// `None` before the first header.
    header: Option<Header>,
    section: Section,
    open: Option<Open>,
    /// The credentials file has a line that some SDKs fail the whole file for.
    irregular: bool,
    /// Kept only for `outline`.
    outline: Option<Vec<Block>>,
}

/// The property that more lines may continue.
struct Open {
    key: String,
    value: Zeroizing<String>,
    spot: Spot,
    indent: usize,
    nests: bool,
}

impl Parser {
    fn read(&mut self, bytes: &[u8], file: File) {
        let decoded = encoding::decode(bytes);
        for (number, raw) in encoding::lines(&decoded.text) {
            let spot = Spot { file, line: number };
            let raw = line::normalize(raw);
            let text = raw.trim();
            if text.is_empty() || text.starts_with(['#', ';']) {
                continue;
            }
            if decoded.legacy_lines.binary_search(&number).is_ok() {
                self.irregular |= file == File::Credentials;
                self.warn(spot, encoding::GUESSED, encoding::GUESSED_HINT);
            }
            let indent = raw.chars().take_while(|c| c.is_whitespace()).count();
            if !text.starts_with('[') && self.continues(text, indent) {
                self.continuation(text, spot);
                self.block().into_iter().for_each(|block| block.go_on(&raw, number));
            } else if header::is_header(text) {
                self.open_section(text, spot);
            } else {
                self.property(text, indent, spot);
            }
        }
        self.close_section();
    }

    /// The outline's open section.
    fn block(&mut self) -> Option<&mut Block> {
        self.outline.as_mut()?.last_mut().filter(|block| block.is_whole)
    }

    /// An indented `key = value` under a finished value is a key that someone indented.
    fn continues(&self, text: &str, indent: usize) -> bool {
        let Some(open) = self.open.as_ref().filter(|open| indent > open.indent) else {
            return false;
        };
        let first_word = text.split([' ', '\t', '=', ':']).next().unwrap_or_default();
        let is_known_key = keys::is_known_scalar(&first_word.to_ascii_lowercase());
        let is_pair = text.split_once('=').is_some_and(|(key, _)| line::is_key(key.trim()));
        open.nests || !(is_known_key || (is_pair && !keys::COMMANDS.contains(&&*open.key)))
    }

    fn continuation(&mut self, text: &str, spot: Spot) {
        let Some(open) = &mut self.open else { return };
        if open.value.is_empty() && !open.nests {
            open.value.push_str(line::value(&open.key, text));
        } else {
            open.value.push('\n');
            open.value.push_str(text);
        }
        if open.nests {
            match line::split_pair(text) {
                None => self.fault(spot, "a sub-property has no \"=\"", "write it as name = value"),
                Some(("", _)) => {
                    self.fault(spot, "a sub-property has no name", "write name = value")
                }
                Some(_) => {}
            }
        } else if keys::IDENTITY.contains(&&*open.key) && open.value.contains('\n') {
            let message = format!("{} runs on to an indented line", open.key);
            self.fault(spot, &message, "put its value on one line");
        }
    }

    fn property(&mut self, text: &str, indent: usize, spot: Spot) {
        self.close_property();
        self.irregular |= spot.file == File::Credentials && self.header.is_none();
        if self.header.is_none() {
            return self.warn(spot, "this line is under no header", "put a [header] above it");
        }
        let form = "write it as key = value, or start it with # to make it a comment";
        let Some((key, raw)) = line::split_pair(text) else {
            return self.fault(spot, "a line has no \"=\"", form);
        };
        let key = key.to_ascii_lowercase();
        if key.is_empty() {
            return self.fault(spot, "a line has no key before its \"=\"", form);
        }
        if !line::is_key(&key) {
            // `role_arn arn:aws:…` and `role arn = …` were meant to count, so they may not be
            // passed over.
            let meant =
                key.split_whitespace().chain([&*key.replace(' ', "_")]).any(keys::is_known_scalar);
            return match meant || !text.contains('=') {
                true => self.fault(spot, "a line is not of the form key = value", form),
                false => {
                    self.block().into_iter().for_each(|block| block.add(&key, text, indent, spot));
                    self.warn(spot, "a line whose key is not one word is ignored", form)
                }
            };
        }
        let value = Zeroizing::new(line::value(&key, raw).to_owned());
        if value.contains('\0') {
            return self.fault(spot, "a line holds a NUL character", "type the line again");
        }
        self.block().into_iter().for_each(|block| block.add(&key, text, indent, spot));
        let nests = value.is_empty() && !keys::is_known_scalar(&key);
        self.open = Some(Open { key, value, spot, indent, nests });
    }

    fn close_property(&mut self) {
        let Some(Open { key, value, spot, .. }) = self.open.take() else { return };
        let earlier = self.section.get(&key).map(|earlier| earlier.spot);
        if let Some(earlier) = earlier.filter(|earlier| earlier.file == spot.file) {
            self.irregular |= spot.file == File::Credentials;
            let name = if keys::is_known_scalar(&key) { &key } else { "a key" };
            let message = format!("{name} is repeated, and the last one wins");
            let hint = format!("remove line {} or this one", earlier.line);
            let in_profile = matches!(self.header, Some(Header::Profile(_) | Header::BareDefault));
            if in_profile && keys::IDENTITY.contains(&&*key) && self.section.repeat.is_none() {
                self.section.repeat = Some(Box::new(Diagnostic { spot, message, hint }));
            } else {
                self.warn(spot, &message, &hint);
            }
        }
        let shadows = self.section.get(&key).is_some_and(|e| e.shadows || e.spot.file != spot.file);
        let property =
            Property { value: Secret::new(value.as_str()), spot, shadows, is_inherited: false };
        self.section.properties.insert(key, property);
    }

    fn open_section(&mut self, text: &str, spot: Spot) {
        self.close_section();
        let (header, whole) = header::read(text, spot.file);
        if let Some(outline) = &mut self.outline {
            outline.push(Block::new(header.clone(), text, spot.line, whole));
        }
        let earlier = match &header {
            Header::Profile(name) => self.out.profiles.remove(name),
            Header::BareDefault => self.bare_default.take(),
            Header::SsoSession(name) => self.out.sso_sessions.remove(name),
            Header::Services(name) => self.out.services.remove(name),
            Header::Slip { name, message, write } => {
                let hint = format!("write {write}");
                self.warn(spot, &format!("a section is ignored: {message}"), &hint);
                let slip = Diagnostic { spot, message: message.to_string(), hint };
                self.out.slips.insert(name.clone(), slip);
                None
            }
            Header::Misspelt(word) => {
                let message = "a section is ignored: the first word of its header is not known";
                self.warn(spot, message, &format!("did you mean {word}?"));
                None
            }
            Header::Unquoted(word) => {
                let message = "a section is ignored: a name with spaces needs quotes";
                self.warn(spot, message, &format!("write [{word} \"NAME\"]"));
                None
            }
            Header::Foreign => None,
        };
        if earlier.as_ref().is_some_and(|earlier| earlier.spot.file == spot.file) {
            self.irregular |= spot.file == File::Credentials;
            let message = "this section is repeated; its keys are merged, and the last ones win";
            self.warn(spot, message, "join the two sections");
        }
        self.section = Section { spot, ..earlier.unwrap_or_default() };
        self.header = Some(header);
        if !whole {
            let hint = "write it as [header] alone on its line";
            self.fault(spot, "a header is broken, so the keys under it join no profile", hint);
            self.close_section();
            self.header = Some(Header::Foreign);
        }
    }

    fn close_section(&mut self) {
        self.close_property();
        let section = std::mem::take(&mut self.section);
        match self.header.take() {
            Some(Header::Profile(name)) => drop(self.out.profiles.insert(name, section)),
            Some(Header::BareDefault) => self.bare_default = Some(section),
            Some(Header::SsoSession(name)) => drop(self.out.sso_sessions.insert(name, section)),
            Some(Header::Services(name)) => drop(self.out.services.insert(name, section)),
            _ => {
                if let Some(fault) = section.fault {
                    self.warn(fault.spot, &fault.message, &fault.hint);
                }
            }
        }
    }

    fn fault(&mut self, spot: Spot, message: &str, hint: &str) {
        self.irregular |= spot.file == File::Credentials;
        let fault = || Box::new(Diagnostic { spot, message: message.into(), hint: hint.into() });
        self.section.fault.get_or_insert_with(fault);
    }

    fn warn(&mut self, spot: Spot, message: &str, hint: &str) {
        if self.out.warnings.len() < WARNING_LIMIT {
            self.out.warnings.push(Diagnostic { spot, message: message.into(), hint: hint.into() });
        }
    }
}
