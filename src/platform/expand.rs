//! A path in a variable, as the AWS CLI expands it: by Python's `expandvars`, then `expanduser`.

use std::path::{MAIN_SEPARATOR, is_separator};

/// `value_of` gives a variable, and `home_of` a user's folder. What they do not know stays as it
/// is. So does a bare `~`, which every reader of a path takes.
pub fn path<'a>(
    text: &str,
    value_of: impl Fn(&str) -> Option<&'a str>,
    home_of: impl Fn(&str) -> Option<String>,
) -> String {
    let text = variables(text, MAIN_SEPARATOR == '\\', value_of);
    let (first, rest) = text.split_at(text.find(is_separator).unwrap_or(text.len()));
    match first.strip_prefix('~').filter(|user| !user.is_empty()).and_then(home_of) {
        Some(home) => home + rest,
        None => text,
    }
}

fn variables<'a>(
    mut rest: &str,
    is_windows: bool,
    value_of: impl Fn(&str) -> Option<&'a str>,
) -> String {
    let mut expanded = String::new();
    while let Some(at) = rest.find(|c| c == '$' || (is_windows && c == '%')) {
        expanded += &rest[..at];
        let (sign, after) = rest[at..].split_at(1);
        let (value, length) = match name_in(sign, after, is_windows) {
            _ if is_windows && after.starts_with(sign) => (Some(sign), 1),
            Some((name, length)) => (value_of(name), length),
            None => (None, 0),
        };
        expanded += value.unwrap_or(&rest[at..=at + length]);
        rest = &after[length..];
    }
    expanded + rest
}

/// The name after a `$` or `%`, and its length with what encloses it.
fn name_in<'a>(sign: &str, after: &'a str, is_windows: bool) -> Option<(&'a str, usize)> {
    if sign == "%" {
        return after.split_once('%').map(|(name, _)| (name, name.len() + 1));
    }
    if let Some(inner) = after.strip_prefix('{') {
        return inner.split_once('}').map(|(name, _)| (name, name.len() + 2));
    }
    let is_part = |c: char| c.is_ascii_alphanumeric() || c == '_' || (is_windows && c == '-');
    after.split(|c| !is_part(c)).next().map(|name| (name, name.len()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn value_of(name: &str) -> Option<&'static str> {
        (name == "A").then_some("$A%")
    }

    #[test]
    fn a_variable_is_expanded_once_and_an_unknown_one_stays() {
        let text = "$A/${A}b/$Ab/${B}/%A%/é$/${A";
        assert_eq!(variables(text, false, value_of), "$A%/$A%b/$Ab/${B}/%A%/é$/${A");
    }

    #[test]
    fn windows_has_percent_signs_too_and_doubles_a_sign_to_keep_it() {
        let text = r"%A%\$A\%B%\$$A\100%%\$A-b\5%";
        assert_eq!(variables(text, true, value_of), r"$A%\$A%\%B%\$A\100%\$A-b\5%");
    }

    #[test]
    fn only_a_known_users_home_is_filled_in() {
        let home_of = |user: &str| (user == "ann").then(|| "/home/ann".to_owned());
        let expanded = ["~ann/x", "~bob/x", "~/x", "x/~ann"].map(|it| path(it, value_of, home_of));
        assert_eq!(expanded, ["/home/ann/x", "~bob/x", "~/x", "x/~ann"]);
    }
}
