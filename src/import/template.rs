//! The names of generated profiles.

use crate::resolve::sso::Assignment;

pub const DEFAULT: &str = "{account_name}-{role_name}";
const PLACEHOLDERS: [&str; 4] = ["{account_name}", "{account_id}", "{role_name}", "{session}"];

#[derive(Clone)]
pub struct Template(String);

fn slug(text: &str) -> String {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| !word.is_empty()).collect::<Vec<_>>().join("-")
}

impl Template {
    pub fn standard() -> Self {
        Self(DEFAULT.into())
    }

    pub fn parse(text: &str) -> Result<Self, String> {
        let rest = PLACEHOLDERS.iter().fold(text.to_owned(), |rest, it| rest.replace(it, "x"));
        let is_plain = rest.chars().all(|c| c.is_ascii_alphanumeric() || "_-./@+".contains(c));
        match is_plain && rest != text && !rest.starts_with('-') {
            true => Ok(Self(text.into())),
            false => Err(format!(
                "write some of {}, with letters, digits or _-./@+ between",
                PLACEHOLDERS.join(" ")
            )),
        }
    }

    pub fn fill(&self, session: &str, assignment: &Assignment) -> String {
        let Assignment { account_name, account_id, role_name } = assignment;
        let or_account =
            |text: &str| Some(slug(text)).filter(|it| !it.is_empty()).unwrap_or(account_id.clone());
        let values = [account_name, account_id, role_name, session].map(or_account);
        PLACEHOLDERS
            .iter()
            .zip(values)
            .fold(self.0.clone(), |name, (it, value)| name.replace(it, &value))
    }
}
