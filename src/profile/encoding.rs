//! Text as editors save it.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use zeroize::Zeroizing;

pub const GUESSED: &str = "this line is not UTF-8, and was read as Windows-1252";
pub const GUESSED_HINT: &str = "save the file as UTF-8";

pub struct Text {
    pub text: Zeroizing<String>,
    /// The lines that are not UTF-8, and were read as Windows-1252.
    pub legacy_lines: Vec<usize>,
}

/// The encoding, and the length of its byte-order mark.
pub fn detect(bytes: &[u8]) -> (&'static Encoding, usize) {
    Encoding::for_bom(bytes).unwrap_or(match bytes {
        [1..=255, 0, _, 0, ..] => (UTF_16LE, 0),
        [0, 1..=255, 0, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    })
}

pub fn decode(bytes: &[u8]) -> Text {
    let (encoding, bom_length) = detect(bytes);
    let (text, malformed) = encoding.decode_without_bom_handling(&bytes[bom_length..]);
    let mut text = Zeroizing::new(text.into_owned());
    let mut legacy_lines = Vec::new();
    if malformed && encoding == UTF_8 {
        // Line by line, so that one old comment does not change a UTF-8 name elsewhere.
        text.clear();
        for (index, line) in raw_lines(bytes).into_iter().enumerate() {
            match std::str::from_utf8(line) {
                Ok(line) => text.push_str(line),
                Err(_) => {
                    legacy_lines.push(index + 1);
                    text.push_str(&WINDOWS_1252.decode_without_bom_handling(line).0);
                }
            }
        }
    }
    Text { text, legacy_lines }
}

/// The text, with LF at the end of each line but perhaps the last.
pub fn with_plain_newlines(bytes: &[u8]) -> Zeroizing<String> {
    let text = decode(bytes).text;
    if !text.contains('\r') {
        return text;
    }
    Zeroizing::new(lines(&text).map(|(_, line)| line).collect::<Vec<_>>().join("\n"))
}

/// `text` in the encoding of `file`, with no byte-order mark.
pub fn encode_like(file: &[u8], text: &str) -> Vec<u8> {
    match detect(file).0 {
        encoding if encoding == UTF_16LE => {
            text.encode_utf16().flat_map(u16::to_le_bytes).collect()
        }
        encoding if encoding == UTF_16BE => {
            text.encode_utf16().flat_map(u16::to_be_bytes).collect()
        }
        _ => text.into(),
    }
}

/// The file's bytes, cut after each LF, CRLF or CR, in step with `lines`.
pub fn raw_lines(bytes: &[u8]) -> Vec<&[u8]> {
    let (lf, cr) = (encode_like(bytes, "\n"), encode_like(bytes, "\r"));
    let (mut lines, mut start) = (Vec::new(), 0);
    for end in (lf.len()..=bytes.len()).step_by(lf.len()) {
        let (before, after) = bytes.split_at(end);
        if before.ends_with(&lf) || (before.ends_with(&cr) && !after.starts_with(&lf)) {
            lines.push(&bytes[start..end]);
            start = end;
        }
    }
    lines.extend(Some(&bytes[start..]).filter(|rest| !rest.is_empty()));
    lines
}

/// Lines with their numbers, whatever ends them.
pub fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let split =
        text.split('\n').flat_map(|line| line.strip_suffix('\r').unwrap_or(line).split('\r'));
    (1..).zip(split)
}
