//! Whether a command line was written for a shell.

use super::words::IS_WINDOWS;

const SH_BUILT_INS: [&str; 7] = [".", "!", "{", "command", "eval", "exec", "export"];
const CMD_BUILT_INS: [&str; 3] = ["call", "echo", "type"];

/// Whether this system's shell would do more with the line than split it, and could have been
/// meant to. It could not for `curl https://host/?a=1&b=2` or `codes AWS(prod)`, which it would
/// cut short or refuse.
pub fn is_in(line: &str) -> bool {
    if IS_WINDOWS { is_for_cmd(line) } else { is_for_sh(line) }
}

fn is_for_sh(line: &str) -> bool {
    let bare = unquoted_for_sh(line);
    if would_be_spoilt(&bare) {
        return false;
    }
    if has_operator(&bare) || bare.contains(['$', '`', ';']) || bare.starts_with('(') {
        return true;
    }
    let mut words = bare.split_whitespace();
    let program = words.next().unwrap_or_default();
    let would_act = SH_BUILT_INS.contains(&program)
        || is_assignment(program)
        || words.any(|word| word.starts_with('~') || word.contains(['*', '?', '[']));
    would_act && !bare.contains(['&', '(', ')'])
}

/// sh would cut a URL at its `&` or `;`, and refuse a line that ends as `Me<me@host>` does.
fn would_be_spoilt(bare: &str) -> bool {
    let is_cut = |word: &str| {
        let rest = word.split_once("://").map_or("", |(_, rest)| rest.trim_end_matches([';', '&']));
        rest.contains([';', '&']) && !rest.contains("&&")
    };
    bare.trim_end().ends_with(['<', '>']) || bare.split_whitespace().any(is_cut)
}

fn is_for_cmd(line: &str) -> bool {
    let bare = line.split('"').step_by(2).collect::<Vec<_>>().join("_");
    let program = bare.split_whitespace().next().unwrap_or_default().to_ascii_lowercase();
    has_operator(&bare) || line.matches('%').count() > 1 || CMD_BUILT_INS.contains(&&*program)
}

/// An `&` inside a word is more likely part of a URL.
fn has_operator(bare: &str) -> bool {
    bare.contains(['|', '<', '>']) || ["&&", " &", "& "].iter().any(|it| bare.contains(it))
}

pub fn is_assignment(word: &str) -> bool {
    word.split_once('=').is_some_and(|(name, _)| !name.contains(std::path::is_separator))
}

/// The line with `_` for each character that quotes or a backslash keep from sh.
fn unquoted_for_sh(line: &str) -> String {
    let (mut quote, mut is_escaped) = (None, false);
    let seen = |c: char| {
        match (quote, c) {
            _ if is_escaped => is_escaped = false,
            (None | Some('"'), '\\') => is_escaped = true,
            (None, '"' | '\'') => quote = Some(c),
            (Some(open), _) if open == c => quote = None,
            (None, _) | (Some('"'), '$' | '`') => return c,
            _ => {}
        }
        '_'
    };
    line.chars().map(seen).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sh_gets_what_only_it_can_run() {
        for line in [
            "codes | cut -d' ' -f2",
            "codes|tail -1",
            "printf %s $CI_TOKEN",
            r#"curl "$URL&audience=sts""#,
            "codes `whoami` 2>/dev/null",
            "cd /x && codes",
            "unlock; codes",
            "curl https://host/wake; codes",
            "curl https://host/token?job=$JOB",
            "(codes)",
            "KEY=x codes",
            "exec codes",
            "cat ~/token",
            "cat /run/*.jwt",
        ] {
            assert!(is_for_sh(line), "{line}");
        }
    }

    #[test]
    fn sh_does_not_get_a_plain_line_or_one_that_it_would_spoil() {
        for line in [
            "~/bin/codes --name=aws",
            r#"codes 'a | $b' "c; d" e\$f"#,
            "sh -c 'codes | tail -1'",
            "curl https://host/token?a=1&b=2",
            "curl https://host/token?a=1;b=2",
            "curl https://host/token?$select=value&x=1",
            "codes Me<me@host>",
            "ykman oath accounts code -s AWS(prod)",
        ] {
            assert!(!is_for_sh(line), "{line}");
        }
    }

    #[test]
    fn cmd_has_its_own_syntax() {
        for line in ["codes | findstr aws", r#"get "%CI_TOKEN%""#, "TYPE token", "a & b"] {
            assert!(is_for_cmd(line), "{line}");
        }
        for line in [r#""C:\Program Files (x86)\a & b\codes.exe" $x"#, "curl https://h/?a=1&b=2"] {
            assert!(!is_for_cmd(line), "{line}");
        }
    }
}
