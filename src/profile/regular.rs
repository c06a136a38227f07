//! Whether SDKs read a config file's lines as credkeep does, and a text that they do where not.

use std::collections::HashSet;

use zeroize::Zeroizing;

use super::header::Header;
use super::outline::Block;
use super::{File, line, parse};

fn is_comment_or_blank(line: &str) -> bool {
    line.trim().is_empty() || line.trim().starts_with(['#', ';'])
}

/// The first line that some SDK would refuse, or read another way. `text` has only LF.
pub fn first_irregular_line(text: &str) -> Option<usize> {
    let lines: Vec<_> = text.lines().collect();
    let mut is_sound = vec![false; lines.len() + 1];
    let mut names = HashSet::new();
    for block in parse::outline(text.as_bytes(), File::Config) {
        let after = lines.get(block.line - 1)?.strip_prefix(&block.heading);
        let is_alone = after.is_some_and(|it| {
            it.is_empty() || (it.starts_with([' ', '\t']) && is_comment_or_blank(it))
        });
        let is_new = names.insert((block.name(), block.header == Header::BareDefault));
        is_sound[block.line] = block.is_whole && is_alone && is_new;

        let (mut keys, mut indent) = (HashSet::new(), usize::MAX);
        for setting in &block.settings {
            // Python takes a deeper line for the rest of the value above it.
            let is_own = setting.indent <= std::mem::replace(&mut indent, setting.indent);
            is_sound[setting.lines.clone()].fill(is_own && keys.insert(&setting.key));
        }
    }
    let is_irregular = |(line, number): &(&&str, usize)| {
        !is_comment_or_blank(&line::normalize(line))
            && (!is_sound[*number] || line::normalize(line) != **line)
    };
    lines.iter().zip(1..).find(is_irregular).map(|(_, number)| number)
}

/// Sections and settings alone, with nothing indented but what continues a value.
pub(super) fn text_of<'a>(blocks: impl IntoIterator<Item = &'a Block>) -> Zeroizing<String> {
    let mut text = Zeroizing::new(String::new());
    for block in blocks {
        text.extend(["\n", &block.heading, "\n"]);
        text.extend(block.settings.iter().map(|setting| setting.text.as_str()));
    }
    text
}
