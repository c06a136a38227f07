//! Profiles that `import sso --sync` keeps. A comment in each has a checksum of its other lines, so
//! one that the user has edited is theirs from then on.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use crate::profile::{self, File, edit, encoding};

const COMMENT: &str = "# kept by credkeep until you edit it: ";

fn checksum<'a>(lines: impl Iterator<Item = &'a str>) -> String {
    let text: String = lines.flat_map(|line| [line.trim(), "\n"]).collect();
    format!("{:08x}", siphasher::sip::SipHasher13::new().hash(text.as_bytes()) >> 32)
}

/// `section` starts with its header.
pub fn with_checksum(section: &str) -> String {
    let (header, rest) = section.split_once('\n').unwrap_or((section, ""));
    format!("{header}\n{COMMENT}{}\n{rest}", checksum(section.lines()))
}

/// The lines of each that is as it was written, by name.
pub fn untouched(config: &[u8]) -> BTreeMap<String, RangeInclusive<usize>> {
    let (text, blocks) = (encoding::decode(config).text, profile::outline(config, File::Config));
    let lines: Vec<_> = encoding::lines(&text).map(|(_, line)| line.trim()).collect();
    let mut sections = BTreeMap::<_, usize>::new();
    blocks.iter().for_each(|block| *sections.entry(block.profile()).or_default() += 1);
    let is_kept = |block: &profile::Block| {
        let span = block.line..=*block.settings.last()?.lines.end();
        let [header, comment, rest @ ..] = lines.get(block.line - 1..*span.end())? else {
            return None;
        };
        let is_same =
            comment.strip_prefix(COMMENT)? == checksum([header].into_iter().chain(rest).copied());
        let has_remark = lines.get(*span.end()).is_some_and(|next| next.starts_with(['#', ';']));
        let is_same = is_same && !has_remark;
        let name =
            block.profile().filter(|_| is_same && sections.get(&block.profile()) == Some(&1))?;
        Some((name.to_owned(), span))
    };
    blocks.iter().filter_map(is_kept).collect()
}

/// Each goes with the blank line above it.
pub fn remove(config: &[u8], spans: &[RangeInclusive<usize>]) -> Vec<u8> {
    let text = encoding::decode(config).text;
    let is_blank: Vec<_> = encoding::lines(&text).map(|(_, line)| line.trim().is_empty()).collect();
    edit::remove_lines(config, |number| {
        let is_gap = is_blank.get(number - 1) == Some(&true);
        spans.iter().any(|span| span.contains(&number) || (is_gap && number + 1 == *span.start()))
    })
}
