//! The names that STS accepts.

use super::region::Partition;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct RoleArn {
    text: String,
    /// `None` for a role of another server that speaks STS.
    partition: Option<&'static Partition>,
}

impl RoleArn {
    pub const FORM: &str = "arn:aws:iam::123456789012:role/NAME";

    /// A role that AWS could have.
    pub fn parse(text: &str) -> Option<Self> {
        Self::parse_any(text).filter(|arn| arn.partition.is_some())
    }

    /// Also a role of another server, as Ceph's `arn:aws:iam:::role/x` or MinIO's
    /// `arn:minio:iam:::role/x`.
    pub fn parse_any(text: &str) -> Option<Self> {
        let parts: Vec<&str> = text.splitn(6, ':').collect();
        let ["arn", partition, "iam", region, account, resource] = parts[..] else { return None };
        let name = resource.strip_prefix("role/")?.rsplit('/').next()?;
        let of_aws = region.is_empty()
            && is_account_id(account)
            && name.len() <= 64
            && name.chars().all(is_name_char);
        let partition = Partition::named(partition).filter(|_| of_aws);
        (!name.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic()))
            .then(|| Self { text: text.into(), partition })
    }

    /// The role of a session's ARN, without its path.
    pub fn behind(session: &str) -> Option<Self> {
        let (account, rest) = session.split_once(":assumed-role/")?;
        let name = rest.split('/').next()?;
        Self::parse(&format!("{}:role/{name}", account.replacen(":sts:", ":iam:", 1)))
    }

    /// A name is unique in its account, whatever the path.
    pub fn is_same_role(&self, other: &Self) -> bool {
        self.account_id() == other.account_id()
            && self.text.rsplit('/').next() == other.text.rsplit('/').next()
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub fn partition(&self) -> Option<&'static Partition> {
        self.partition
    }

    pub fn account_id(&self) -> Option<&str> {
        account_of(&self.text)
    }
}

pub fn account_of(arn: &str) -> Option<&str> {
    arn.split(':').nth(4).filter(|account| is_account_id(account))
}

pub fn is_account_id(text: &str) -> bool {
    text.len() == 12 && text.bytes().all(|byte| byte.is_ascii_digit())
}

fn is_name_char(c: char) -> bool {
    c.is_ascii_alphanumeric() || "_+=,.@-".contains(c)
}

pub fn is_session_name(text: &str) -> bool {
    (2..=64).contains(&text.len()) && text.chars().all(is_name_char)
}

pub fn is_source_identity(text: &str) -> bool {
    (2..=256).contains(&text.len()) && text.chars().all(is_name_char)
}

pub const EXTERNAL_ID_RULE: &str = "write 2 to 1,224 letters, digits or _+=,.@:/-";

pub fn is_external_id(text: &str) -> bool {
    (2..=1224).contains(&text.len()) && text.chars().all(|c| is_name_char(c) || ":/".contains(c))
}

pub const OWN_SESSION: &str = "credkeep-";

/// A session name that is the same on every run and says in CloudTrail where it came from.
pub fn session_name_for(name: &str) -> String {
    as_session_name(&format!("{OWN_SESSION}{name}"))
}

/// With whatever STS would refuse replaced or cut off.
pub fn as_session_name(text: &str) -> String {
    let safe: String =
        text.chars().map(|c| if is_name_char(c) { c } else { '-' }).take(64).collect();
    format!("{safe:-<2}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_role_may_have_a_path_and_any_partition() {
        let arn = RoleArn::parse("arn:aws-us-gov:iam::123456789012:role/a/b:c/Admin").unwrap();
        assert_eq!(arn.partition().unwrap().id, "aws-us-gov");
        assert_eq!(arn.account_id(), Some("123456789012"));
    }

    #[test]
    fn other_arns_are_not_roles() {
        for text in [
            "arn:aws:iam::123456789012:user/a",
            "arn:aws:iam::12345:role/a",
            "arn:aws:iam::123456789012:role/",
            "arn:aws:iam::123456789012:role/a b",
            "arn:mars:iam::123456789012:role/a",
            "arn:aws:iam:us-east-1:123456789012:role/a",
        ] {
            assert_eq!(RoleArn::parse(text), None, "{text}");
        }
    }

    #[test]
    fn any_profile_name_gives_a_session_name() {
        assert!(is_session_name(&session_name_for(&"é /:".repeat(40))));
    }
}
