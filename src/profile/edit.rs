//! Changes to a user's file that leave every other byte as it was.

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

/// Takes out the lines that `picked` chooses by number.
pub fn remove_lines(bytes: &[u8], picked: impl Fn(usize) -> bool) -> Vec<u8> {
    let mark = if picked(1) { &bytes[..encoding::detect(bytes).1] } else { &[] };
    let kept = (1..).zip(encoding::raw_lines(bytes)).filter(|(number, _)| !picked(*number));
    [mark].into_iter().chain(kept.map(|(_, line)| line)).collect::<Vec<_>>().concat()
}

/// Takes `keys` out of a profile. `None` when it has none of them in this file.
pub fn remove_keys(bytes: &[u8], file: File, profile: &str, keys: &[&str]) -> Option<Vec<u8>> {
    let spans = parse::lines_of(bytes, file, profile, keys);
    let picked = |number| spans.iter().any(|(first, last)| (*first..=*last).contains(&number));
    (!spans.is_empty()).then(|| remove_lines(bytes, picked))
}
