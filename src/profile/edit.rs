//! Changes to a user's file that leave every other byte as it was.

use std::collections::{BTreeMap, VecDeque};

use zeroize::Zeroizing;

use super::{File, encoding, parse};

fn newline_of(bytes: &[u8]) -> &'static str {
    let text = encoding::decode(bytes).text;
    match text.find(['\r', '\n']).map(|index| &text[index..]) {
        Some(rest) if rest.starts_with("\r\n") => "\r\n",
        Some(rest) if rest.starts_with('\r') => "\r",
        _ => "\n",
    }
}

/// Adds lines at the end, in the file's own encoding and line ends.
pub fn append(bytes: &[u8], text: &str) -> Vec<u8> {
    let present = encoding::decode(bytes).text;
    let gap = if present.is_empty() || present.ends_with(['\n', '\r']) { "" } else { "\n" };
    let added = format!("{gap}{text}").replace('\n', newline_of(bytes));
    [bytes, &encoding::encode_like(bytes, &added)].concat()
}

/// `text` in the file's encoding and line ends. A line that the file has already keeps its bytes.
pub fn rewrite(bytes: &[u8], text: &str) -> Vec<u8> {
    let (present, mark) = (encoding::decode(bytes).text, encoding::detect(bytes).1);
    let mut known = BTreeMap::<_, VecDeque<_>>::new();
    for ((number, line), raw) in encoding::lines(&present).zip(encoding::raw_lines(bytes)) {
        known.entry(line).or_default().push_back(if number == 1 { &raw[mark..] } else { raw });
    }
    let newline = encoding::encode_like(bytes, newline_of(bytes));
    let ends = ["\n", "\r"].map(|end| encoding::encode_like(bytes, end));
    let (mut out, mut lines) = (bytes[..mark].to_vec(), text.lines().peekable());
    while let Some(line) = lines.next() {
        match known.get_mut(line).and_then(VecDeque::pop_front) {
            Some(raw) if lines.peek().is_none() || ends.iter().any(|end| raw.ends_with(end)) => {
                out.extend(raw)
            }
            Some(raw) => out.extend([raw, &newline].concat()),
            None => out.extend([&*encoding::encode_like(bytes, line), &newline].concat()),
        }
    }
    out
}

/// Takes out the lines that `picked` chooses by number.
pub fn remove_lines(bytes: &[u8], picked: impl Fn(usize) -> bool) -> Vec<u8> {
    splice(bytes, picked, &BTreeMap::new())
}

/// Takes out the lines that `picked` chooses, and puts each text of `added` after its line.
pub(super) fn splice(
    bytes: &[u8],
    picked: impl Fn(usize) -> bool,
    added: &BTreeMap<usize, String>,
) -> Vec<u8> {
    let mut out = if picked(1) { bytes[..encoding::detect(bytes).1].to_vec() } else { Vec::new() };
    let newline = newline_of(bytes);
    let ends = ["\n", "\r"].map(|end| encoding::encode_like(bytes, end));
    for (number, line) in (1..).zip(encoding::raw_lines(bytes)) {
        if !picked(number) {
            out.extend(line);
        }
        if let Some(text) = added.get(&number) {
            let is_open = !picked(number) && !ends.iter().any(|end| line.ends_with(end));
            let text = [if is_open { "\n" } else { "" }, text].concat().replace('\n', newline);
            out.extend(encoding::encode_like(bytes, &text));
        }
    }
    out
}

/// Takes `keys` out of a profile. `None` when it has none of them in this file.
pub fn remove_keys(bytes: &[u8], file: File, profile: &str, keys: &[&str]) -> Option<Vec<u8>> {
    let blocks = parse::outline(bytes, file);
    let own = blocks.iter().filter(|block| block.profile() == Some(profile));
    let found: Vec<_> =
        own.flat_map(|block| &block.settings).filter(|it| keys.contains(&&*it.key)).collect();
    let picked = |number| found.iter().any(|setting| setting.lines.contains(&number));
    (!found.is_empty()).then(|| remove_lines(bytes, picked))
}

/// Gives a setting another value, and leaves its spacing, quotes and comment.
pub fn replace_value(bytes: &[u8], line: usize, old: &str, new: &str) -> Option<Vec<u8>> {
    let [old, new] = [old, new].map(|text| Zeroizing::new(encoding::encode_like(bytes, text)));
    let marks = ["=", ":"].map(|mark| encoding::encode_like(bytes, mark));
    let lines = encoding::raw_lines(bytes);
    let own = lines.get(line.checked_sub(1)?)?;
    let mark = (0..own.len()).find(|at| marks.iter().any(|mark| own[*at..].starts_with(mark)))?;
    let column = (mark..own.len()).find(|at| own[*at..].starts_with(&old))?;
    let start = lines[..line - 1].iter().map(|it| it.len()).sum::<usize>() + column;
    Some([&bytes[..start], &new, &bytes[start + old.len()..]].concat())
}
