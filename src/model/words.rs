//! Command lines, by the rules of sh and of Windows' C runtime.

pub(super) const IS_WINDOWS: bool = std::path::MAIN_SEPARATOR == '\\';

/// As the AWS CLI splits a line on this system. `None` for an open quote.
pub fn split(line: &str) -> Option<Vec<String>> {
    if IS_WINDOWS { windows_split(line) } else { shlex::split(line) }
}

/// Whether the word has a variable that this system's shell would expand.
pub fn has_variable(word: &str) -> bool {
    if IS_WINDOWS { word.matches('%').count() > 1 } else { word.contains(['$', '`']) }
}

/// How a line is given to this system's shell.
pub const SHELL_LINE: &str = if IS_WINDOWS { "cmd /c \"…\"" } else { "sh -c '…'" };

/// What is between the quotes, where one pair holds the whole line.
pub fn inside_quotes(line: &str) -> Option<&str> {
    ['"', '\''].into_iter().find_map(|quote| {
        line.strip_prefix(quote)?.strip_suffix(quote).filter(|inner| !inner.contains(quote))
    })
}

/// The rest of a path that starts with `~`.
pub fn below_home(path: &str) -> Option<&str> {
    path.strip_prefix('~')?.strip_prefix(std::path::is_separator)
}

/// One word that is safe to paste: for sh, or on Windows for PowerShell.
pub fn quoted(text: &str) -> String {
    if IS_WINDOWS { powershell_string(text) } else { sh_string(text) }
}

pub fn sh_string(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

/// A line to paste, which runs a program with these variables. The words are quoted already.
pub fn with_variables(variables: &[(&str, String)], program: &str) -> String {
    let set = |(name, word): &(&str, String)| match IS_WINDOWS {
        true => format!("$env:{name} = {word}; "),
        false => format!("{name}={word} "),
    };
    let variables: String = variables.iter().map(set).collect();
    if IS_WINDOWS { format!("{variables}& {program}") } else { format!("env {variables}{program}") }
}

/// PowerShell ends a string at a typographic quote too.
fn powershell_string(text: &str) -> String {
    let doubled = |c: char| std::iter::repeat_n(c, 1 + usize::from("'‘’‚‛".contains(c)));
    format!("'{}'", text.chars().flat_map(doubled).collect::<String>())
}

/// Only `"` quotes, and a backslash is itself unless its run ends at one.
fn windows_split(line: &str) -> Option<Vec<String>> {
    let (mut words, mut word, mut is_quoted, mut run) = (Vec::new(), None::<String>, false, 0);
    for c in line.chars() {
        match c {
            ' ' | '\t' if !is_quoted => words.extend(word.take()),
            '"' => {
                let word = word.get_or_insert_default();
                word.truncate(word.len() - (run - run / 2));
                if run % 2 == 1 { word.push('"') } else { is_quoted = !is_quoted }
            }
            _ => word.get_or_insert_default().push(c),
        }
        run = if c == '\\' { run + 1 } else { 0 };
    }
    words.extend(word);
    (!is_quoted).then_some(words)
}

/// One word of a Windows command line, bare where cmd would leave it alone too.
#[cfg_attr(not(any(windows, test)), expect(dead_code))]
pub fn windows_word(text: &str) -> String {
    if !text.is_empty() && !text.contains(|c| " \t\"&|<>^(),;=".contains(c)) {
        return text.into();
    }
    let (mut word, mut run) = (String::from('"'), 0);
    for c in text.chars() {
        word.extend(std::iter::repeat_n('\\', if c == '"' { run + 1 } else { 0 }).chain([c]));
        run = if c == '\\' { run + 1 } else { 0 };
    }
    word + &"\\".repeat(run) + "\""
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn windows_keeps_backslashes_and_single_quotes() {
        let words =
            windows_split(r#""C:\Program Files\Tool\tool.exe" --x \\host\it's "" a\"b "c\\" "#);
        let tool = r"C:\Program Files\Tool\tool.exe";
        assert_eq!(words.unwrap(), [tool, "--x", r"\\host\it's", "", "a\"b", "c\\"]);
        assert_eq!(windows_split("\"open"), None);
    }

    #[test]
    fn a_windows_word_is_read_back_whole() {
        for text in ["", "a b", r"C:\a b\", r#"a\"b"#, r#""""#, r"\\a\\", "a&b"] {
            assert_eq!(windows_split(&windows_word(text)).unwrap(), [text]);
        }
    }

    #[test]
    fn powershell_doubles_every_kind_of_single_quote() {
        assert_eq!(powershell_string("it's ’$(x)"), "'it''s ’’$(x)'");
    }
}
