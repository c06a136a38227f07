//! A file's sections and settings with their own text, for code that copies or edits them.

use zeroize::Zeroizing;

use super::Spot;
use super::header::Header;

#[derive(Clone)]
pub struct Block {
    pub(super) header: Header,
    /// The header's line, less a comment.
    pub(super) heading: String,
    pub line: usize,
    /// The keys under a broken header join no section.
    pub(super) is_whole: bool,
    pub settings: Vec<Setting>,
}

#[derive(Clone)]
pub struct Setting {
    /// In lower case.
    pub key: String,
    /// Whole lines. The first has no indent, and comment lines are left out.
    pub text: Zeroizing<String>,
    pub indent: usize,
    pub lines: std::ops::RangeInclusive<usize>,
}

impl Block {
    pub(super) fn new(header: Header, text: &str, line: usize, is_whole: bool) -> Self {
        let ends = |(index, _): &(usize, &str)| {
            let rest = text[index + 1..].trim_start();
            rest.is_empty() || rest.starts_with(['#', ';'])
        };
        let end = text.match_indices(']').find(ends).map(|(index, _)| index).or(text.find(']'));
        let heading = end.map_or("", |end| &text[..=end]).into();
        Self { header, heading, line, is_whole, settings: Vec::new() }
    }

    pub(super) fn add(&mut self, key: &str, text: &str, indent: usize, spot: Spot) {
        let text = Zeroizing::new([text, "\n"].concat());
        self.settings.push(Setting { key: key.into(), text, indent, lines: spot.line..=spot.line });
    }

    /// Adds a line to the last setting.
    pub(super) fn go_on(&mut self, raw: &str, line: usize) {
        if let Some(setting) = self.settings.last_mut() {
            setting.text.extend([raw.trim_end(), "\n"]);
            setting.lines = *setting.lines.start()..=line;
        }
    }

    pub fn profile(&self) -> Option<&str> {
        match &self.header {
            Header::Profile(name) => Some(name),
            Header::BareDefault => Some("default"),
            _ => None,
        }
    }

    /// The same for every spelling of one section's header, in either file.
    pub(super) fn name(&self) -> String {
        match (self.profile(), &self.header) {
            (Some(name), _) => profile_name(name),
            (_, Header::SsoSession(name)) => format!("sso-session {name}"),
            (_, Header::Services(name)) => format!("services {name}"),
            _ => self.heading.clone(),
        }
    }

    pub(super) fn get(&self, key: &str) -> Option<&Setting> {
        self.settings.iter().rfind(|setting| setting.key == key)
    }

    /// Takes on another block's settings, which win.
    pub(super) fn absorb(&mut self, settings: impl IntoIterator<Item = Setting>) {
        for setting in settings {
            self.settings.retain(|own| own.key != setting.key);
            self.settings.push(setting);
        }
    }
}

/// The header, key and line of the first source that a program with no profile would find. botocore
/// gives `[default]` the lines of `[DEFAULT]`.
pub fn default_source(bytes: &[u8], file: super::File) -> Option<(String, String, usize)> {
    let is_default =
        |block: &Block| block.profile() == Some("default") || block.heading == "[DEFAULT]";
    super::parse::outline(bytes, file).into_iter().filter(is_default).find_map(|block| {
        let is_source =
            |it: &&Setting| super::keys::SOURCES.contains(&&*it.key) && !it.value().is_empty();
        let source = block.settings.iter().find(is_source)?;
        Some((block.heading.clone(), source.key.clone(), *source.lines.start()))
    })
}

pub(super) fn profile_name(name: &str) -> String {
    format!("profile {name}")
}

impl Setting {
    pub fn value(&self) -> &str {
        let first = self.text.lines().next().unwrap_or_default();
        super::line::split_pair(first).map_or("", |(_, raw)| super::line::value(&self.key, raw))
    }
}

/// One block for each section, in the place of its first header, with one setting for each key.
pub(super) fn merged(blocks: impl IntoIterator<Item = Block>) -> Vec<Block> {
    let (mut out, mut places) = (Vec::<Block>::new(), foldhash::HashMap::default());
    for mut block in blocks.into_iter().filter(|block| block.is_whole) {
        let settings = std::mem::take(&mut block.settings);
        let place = *places.entry(block.name()).or_insert(out.len());
        if place == out.len() {
            out.push(block);
        } else if out[place].header != block.header && block.profile() == Some("default") {
            // `[default]` and `[profile default]` are not merged: one takes the other's place.
            out[place] = block;
        }
        out[place].absorb(settings);
    }
    out
}
