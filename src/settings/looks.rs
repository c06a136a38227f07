//! `color` and `confirm`, which tell a person that a profile is production.

use anstyle::AnsiColor;

use super::sections::Section;
use crate::model::{Id, Problem};

const COLORS: [(&str, AnsiColor); 6] = [
    ("red", AnsiColor::Red),
    ("green", AnsiColor::Green),
    ("yellow", AnsiColor::Yellow),
    ("blue", AnsiColor::Blue),
    ("magenta", AnsiColor::Magenta),
    ("cyan", AnsiColor::Cyan),
];

/// By pattern, in the order of the file. The last that matches wins.
#[derive(Debug, Default)]
pub struct Looks {
    colors: Vec<(String, (&'static str, AnsiColor))>,
    confirms: Vec<(String, bool)>,
}

fn last<T: Copy>(rules: &[(String, T)], id: &Id) -> Option<T> {
    rules.iter().rfind(|(pattern, _)| id.matches(pattern)).map(|(_, value)| *value)
}

impl Looks {
    pub(super) fn take(
        &mut self,
        section: &mut Section,
        pattern: &str,
        warnings: &mut Vec<Problem>,
    ) {
        for field in section.fields.extract_if(.., |field| field.is("color")) {
            match COLORS.iter().find(|(name, _)| name.eq_ignore_ascii_case(field.plain())) {
                Some(color) => self.colors.push((pattern.into(), *color)),
                None => {
                    let hint = format!("write one of {}", COLORS.map(|(name, _)| name).join(", "));
                    warnings.push(
                        Problem::invalid("color has a bad value, and is ignored", hint)
                            .at(&field.place),
                    );
                }
            }
        }
        for field in section.fields.extract_if(.., |field| field.is("confirm")) {
            // A slip must not take the question away.
            let value = field.boolean("confirm").inspect_err(|it| warnings.push(it.clone()));
            self.confirms.push((pattern.into(), value.unwrap_or(true)));
        }
    }

    pub fn color_name(&self, id: &Id) -> Option<&'static str> {
        last(&self.colors, id).map(|(name, _)| name)
    }

    pub fn color(&self, id: &Id) -> Option<AnsiColor> {
        last(&self.colors, id).map(|(_, color)| color)
    }

    pub fn confirms(&self, id: &Id) -> bool {
        last(&self.confirms, id).unwrap_or(false)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::settings::Settings;

    #[test]
    fn the_last_matching_pattern_wins_in_any_case_and_a_slip_still_asks() {
        let text = b"[id *prod*]\ncolor = red\nconfirm = yse\n[id nonprod]\nconfirm = false\n";
        let looks = Settings::parse(text, &"".into(), "/".as_ref()).looks;
        let of = |name| {
            let id = Id::new("profile", name);
            (looks.color_name(&id), looks.confirms(&id))
        };
        assert_eq!(
            ["Pay-Prod", "nonprod", "dev"].map(of),
            [(Some("red"), true), (Some("red"), false), (None, false)]
        );
    }
}
