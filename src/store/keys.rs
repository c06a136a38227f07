//! What the store holds: the names of items, and key pairs in the forms that people have them.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::model::{Problem, Result, Secret, text};

pub fn item_name(name: &str) -> String {
    format!("store:{name}")
}

pub fn secret_item(name: &str) -> String {
    format!("secret:{name}")
}

/// A name must survive a section header and a line of the settings file.
pub fn check_name(name: &str) -> Result<&str> {
    if name.is_empty()
        || name.len() > 128
        || name.trim() != name
        || name.contains(['[', ']', '"', '\''])
        || text::printable(name) != name
    {
        let hint = "use up to 128 characters, without brackets, quotes or control characters";
        return Err(Problem::invalid("that cannot be a name", hint));
    }
    Ok(name)
}

/// The content of a `store:` item in the keyring.
#[derive(PartialEq, Serialize, Deserialize)]
pub struct StoredKeys {
    version: u32,
    pub access_key_id: Secret,
    pub secret_access_key: Secret,
}

impl StoredKeys {
    const VERSION: u32 = 1;

    pub fn new(access_key_id: Secret, secret_access_key: Secret) -> Self {
        Self { version: Self::VERSION, access_key_id, secret_access_key }
    }

    pub fn to_secret(&self) -> Secret {
        Secret::new(serde_json::to_string(self).unwrap_or_default())
    }

    pub fn parse(secret: &Secret) -> Option<Self> {
        serde_json::from_str(secret.expose())
            .ok()
            .filter(|keys: &Self| keys.version == Self::VERSION)
    }
}

fn unreadable() -> Problem {
    let hint = "give the key id and the secret on a line each, or as JSON, key = value lines or the console's CSV";
    Problem::invalid("the input is not an access key id and its secret", hint)
}

pub fn temporary() -> Problem {
    Problem::invalid(
        "these are temporary credentials, and the store is for long-term keys",
        "store an IAM user's keys",
    )
}

pub fn checked(id: &str, secret: &str) -> Result<StoredKeys> {
    let is_word = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic());
    if !is_word(id) || !is_word(secret) || id.contains(['/', '=']) {
        return Err(unreadable());
    }
    if id.starts_with("ASIA") {
        return Err(temporary());
    }
    Ok(StoredKeys::new(Secret::new(id), Secret::new(secret)))
}

pub fn parse(text: &str) -> Result<StoredKeys> {
    let json: Value = serde_json::from_str(text).unwrap_or_default();
    let lines: Vec<_> =
        text.split(['\r', '\n']).map(str::trim).filter(|line| !line.is_empty()).collect();
    let fields: Vec<(&str, &str)> =
        match (json.get("AccessKey").unwrap_or(&json).as_object(), &lines[..]) {
            (Some(object), _) => object
                .iter()
                .filter_map(|(name, value)| Some((name.as_str(), value.as_str()?)))
                .collect(),
            (None, [header, row]) if header.contains([',', ';']) => {
                header.split([',', ';']).zip(row.split([',', ';'])).collect()
            }
            _ => lines.iter().filter_map(|line| line.split_once(['=', ':'])).collect(),
        };
    let field = |wanted: &str| {
        let is_wanted =
            |name: &str| name.to_ascii_lowercase().replace(['_', ' ', '"'], "").ends_with(wanted);
        let values = fields.iter().filter(|(name, _)| is_wanted(name));
        values
            .map(|(_, value)| value.trim().trim_matches(['"', '\'']))
            .filter(|value| !value.is_empty())
            .collect::<Vec<_>>()
    };
    let words: Vec<_> = text.split_whitespace().collect();
    match (&field("accesskeyid")[..], &field("secretaccesskey")[..], &words[..]) {
        _ if !field("sessiontoken").is_empty() => Err(temporary()),
        ([id], [secret], _) | ([], [], [id, secret]) => checked(id, secret),
        _ => Err(unreadable()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_are_read_in_the_forms_that_aws_hands_them_out() {
        for text in [
            "AKIA1\ns/e+c=\n",
            "Access key ID,Secret access key\r\nAKIA1,s/e+c=\r\n",
            r#"{"AccessKey": {"UserName": "u", "AccessKeyId": "AKIA1", "SecretAccessKey": "s/e+c="}}"#,
            "[ci]\naws_secret_access_key = s/e+c=\naws_access_key_id = AKIA1",
            "export AWS_ACCESS_KEY_ID=\"AKIA1\"\nexport AWS_SECRET_ACCESS_KEY='s/e+c='\n",
        ] {
            assert!(
                parse(text).unwrap()
                    == StoredKeys::new(Secret::new("AKIA1"), Secret::new("s/e+c=")),
                "{text}"
            );
        }
    }

    #[test]
    fn anything_else_is_refused() {
        let two = "aws_access_key_id=A\naws_secret_access_key=b\naws_access_key_id=C\naws_secret_access_key=d";
        for text in ["", "AKIA1", "AKIA1\na\nb", "ASIA1\nsecret", two] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
