//! Changes to variables, as the text of each shell.

use super::exports::{Change, Changes};
use crate::model::{Problem, Result, words};
use crate::platform::{Env, os};
use crate::terminal::output;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    Sh,
    Fish,
    Powershell,
    Cmd,
    Dotenv,
    Json,
}

impl Format {
    pub fn native() -> Self {
        match os::calling_shell().as_deref() {
            Some("pwsh" | "powershell") => Self::Powershell,
            Some("cmd") => Self::Cmd,
            Some("fish") => Self::Fish,
            _ => Self::Sh,
        }
    }
}

/// No escape for these holds both in `for /f` and in a batch file. `call` acts on `^` too.
fn check_for_cmd(name: &str, value: &str, is_called: bool) -> Result<()> {
    let acts = |c: char| "\"%!".contains(c) || c.is_control() || (is_called && c == '^');
    if !value.contains(acts) && (is_called || os::in_console_encoding(value).is_some()) {
        return Ok(());
    }
    let message = format!("the value of {name} has a character that cmd would act on or garble");
    Err(Problem::invalid(message, "use PowerShell, or `credkeep exec`"))
}

/// In ASCII and on one line, since PowerShell reads a program's output by lines, in a code page.
fn powershell_value(value: &str) -> String {
    let unit = |unit: u16| match u8::try_from(unit) {
        Ok(b'\'') => "''".into(),
        Ok(byte @ b' '..=b'~') => char::from(byte).into(),
        _ => format!("' + [char]0x{unit:04x} + '"),
    };
    format!("'{}'", value.encode_utf16().map(unit).collect::<String>())
}

/// `undoing` makes the formats that cannot unset show an empty value instead. They cannot copy
/// either, and leave that out.
pub fn print(changes: &Changes, actual: &Env, format: Format, undoing: bool) -> Result<()> {
    let is_shell = !matches!(format, Format::Dotenv | Format::Json);
    let (mut copies, mut pairs) = (String::new(), Vec::new());
    for (name, change) in changes {
        match change {
            Change::Set(value) => {
                let not_text = || {
                    let message = format!("the value of {name} is not UTF-8");
                    Problem::invalid(message, "unset it, or use `credkeep exec`")
                };
                let value = value.to_str().ok_or_else(not_text)?;
                (format == Format::Cmd).then(|| check_for_cmd(name, value, false)).transpose()?;
                pairs.push((name, Some(value)));
            }
            Change::Copy(from) if is_shell => {
                let value = actual.get(from).filter(|_| format == Format::Cmd);
                value.map(|value| check_for_cmd(from, value, true)).transpose()?;
                copies += &copy(format, name, from);
            }
            _ if is_shell || undoing => pairs.push((name, None)),
            _ => {}
        }
    }
    if format == Format::Json {
        let field = |(name, value): &(&String, Option<&str>)| (name.to_string(), (*value).into());
        output::json(&pairs.iter().map(field).collect::<serde_json::Map<_, _>>());
        return Ok(());
    }
    pairs.sort_by_key(|(_, value)| value.is_some());
    copies.extend(pairs.into_iter().map(|(name, value)| line(format, name, value) + "\n"));
    let encoded = (format == Format::Cmd).then(|| os::in_console_encoding(&copies)).flatten();
    output::raw(encoded.as_deref().unwrap_or(copies.as_bytes()));
    Ok(())
}

fn copy(format: Format, name: &str, from: &str) -> String {
    match format {
        Format::Fish => format!("set -gx {name} \"${from}\";\n"),
        Format::Powershell => format!("$env:{name} = $env:{from}\n"),
        Format::Cmd => format!("call set \"{name}=%{from}%\"\n"),
        _ => format!("export {name}=\"${{{from}-}}\";\n"),
    }
}

fn escaped(value: &str, special: &[char], escape: impl Fn(char) -> char) -> String {
    value
        .chars()
        .flat_map(|c| special.contains(&c).then(|| escape(c)).into_iter().chain([c]))
        .collect()
}

fn line(format: Format, name: &str, value: Option<&str>) -> String {
    match (format, value) {
        (Format::Sh, Some(value)) => format!("export {name}={};", words::sh_string(value)),
        (Format::Sh, None) => format!("unset {name};"),
        (Format::Fish, Some(value)) => {
            format!("set -gx {name} '{}';", escaped(value, &['\\', '\''], |_| '\\'))
        }
        // fish counts erasing what was not set as a failure.
        (Format::Fish, None) => format!("set -e -g {name}; or true;"),
        (Format::Cmd, value) => format!("set \"{name}={}\"", value.unwrap_or_default()),
        (Format::Powershell, Some(value)) => format!("$env:{name} = {}", powershell_value(value)),
        (Format::Powershell, None) => {
            format!("Remove-Item Env:{name} -ErrorAction Ignore")
        }
        (Format::Dotenv | Format::Json, value) => match value.unwrap_or_default() {
            // Bare where possible, because `docker --env-file` keeps quotes as text.
            value
                if value
                    .chars()
                    .all(|c| c.is_ascii_alphanumeric() || "_-./:@+,=%?".contains(c)) =>
            {
                format!("{name}={value}")
            }
            value if !value.contains(['\'', '\\']) => format!("{name}='{value}'"),
            value => format!("{name}=\"{}\"", escaped(value, &['\\', '"', '$', '`'], |_| '\\')),
        },
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn powershell_gets_ascii_on_one_line() {
        let text = "$env:A = 'it''s ' + [char]0x2019 + '$(x)' + [char]0x000a + ''";
        assert_eq!(line(Format::Powershell, "A", Some("it's ’$(x)\n")), text);
    }
}
