//! A policy as STS gets it, and in words.

use serde_json::{Value, json};

use super::reads::Reads;
use super::{Allowed, Policy};

/// What a call to STS can carry.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Form {
    /// A document and managed policies, as AssumeRole and GetFederationToken do.
    Managed,
    /// A document alone, as GetScopedCredentials does.
    Inline,
}

/// JSON's escapes for what STS does not take as it is.
fn in_ascii(json: &str) -> String {
    let unit = |unit: u16| match u8::try_from(unit) {
        Ok(byte) if byte.is_ascii() => char::from(byte).into(),
        _ => format!("\\u{unit:04x}"),
    };
    json.encode_utf16().map(unit).collect()
}

/// One for each resource and end.
fn statements_of(allow: &[Allowed]) -> Vec<Value> {
    let mut statements = Vec::new();
    for one in allow {
        let alike =
            allow.iter().filter(|it| (&it.resource, it.until) == (&one.resource, one.until));
        let actions: Vec<_> = alike.map(|it| &it.action).collect();
        let mut statement = json!({"Effect": "Allow", "Action": actions, "Resource": one.resource});
        if let Some(until) = one.until {
            statement["Condition"] = json!({"DateLessThan": {"aws:CurrentTime": until}});
        }
        if !statements.contains(&statement) {
            statements.push(statement);
        }
    }
    statements
}

impl Policy {
    /// Whether read-only means AWS's ReadOnlyAccess.
    pub fn has_reads_of_aws(&self, form: Form) -> bool {
        self.read_only && self.services.is_empty() && form == Form::Managed
    }

    pub(super) fn own_reads(&self, form: Form) -> Vec<Reads> {
        Reads::of(&self.services)
            .filter(|_| self.read_only && !self.has_reads_of_aws(form))
            .collect()
    }

    /// Whether a session that AWS will not scope gets the same document by AssumeRole. Plain
    /// `--read-only` then means ReadOnlyAccess, as it always has.
    pub fn is_always_inline(&self) -> bool {
        self.agent.is_some() || !self.allow.is_empty()
    }

    /// The policy that is in either form what this one is inline.
    pub fn with_own_reads(&self) -> Self {
        let services = self.own_reads(Form::Inline).iter().map(|it| it.service.into()).collect();
        Self { services, ..self.clone() }
    }

    fn asking_for<'a>(&'a self, action: &'a str) -> impl Iterator<Item = &'a Allowed> {
        self.allow.iter().filter(|it| it.resource == "*" && it.action.eq_ignore_ascii_case(action))
    }

    /// A read that gives a secret and is allowed for a while is denied from then on.
    fn later_denials(&self, form: Form) -> Vec<Value> {
        let denial = |action: String| {
            let ends: Option<Vec<_>> = self.asking_for(&action).map(|it| it.until).collect();
            let from = json!({"DateGreaterThanEquals": {"aws:CurrentTime": ends?.iter().max()?}});
            Some(json!({"Effect": "Deny", "Action": action, "Resource": "*", "Condition": from}))
        };
        self.own_reads(form).iter().flat_map(Reads::denied).filter_map(denial).collect()
    }

    /// The reads that give a secret, but for those that are allowed by their very names.
    fn denied(&self, form: Form) -> Vec<String> {
        let is_asked_for = |action: &String| self.asking_for(action).next().is_some();
        self.own_reads(form).iter().flat_map(Reads::denied).filter(|it| !is_asked_for(it)).collect()
    }

    pub fn document_in(&self, form: Form) -> Option<String> {
        let reads = self.own_reads(form);
        if reads.is_empty() && self.allow.is_empty() {
            return self.document.clone();
        }

        let allowed: Vec<_> = reads.iter().flat_map(Reads::allowed).collect();
        let denied = self.denied(form);
        let own = [("Allow", allowed), ("Deny", denied)].into_iter().filter(|it| !it.1.is_empty());
        let own = own
            .map(|(effect, actions)| json!({"Effect": effect, "Action": actions, "Resource": "*"}));

        let given = self
            .document
            .as_deref()
            .and_then(|it| serde_json::from_str(it).ok())
            .filter(Value::is_object);
        let mut document = given.unwrap_or(json!({"Version": "2012-10-17", "Statement": []}));
        let given = match document["Statement"].take() {
            Value::Array(statements) => statements,
            statement => vec![statement],
        };
        let added = statements_of(&self.allow).into_iter().chain(self.later_denials(form));
        document["Statement"] = given.into_iter().chain(own).chain(added).collect();
        Some(in_ascii(&document.to_string()))
    }

    /// Each part of what it allows.
    pub fn in_words(&self, form: Form) -> Vec<String> {
        let services: Vec<_> = self.own_reads(form).iter().map(|it| it.service).collect();
        let own = (!services.is_empty()).then(|| format!("reads of {}", services.join(", ")));
        let of_aws = self.has_reads_of_aws(form).then(|| "AWS's ReadOnlyAccess".into());
        let document = self.document.as_ref().map(|_| "an inline policy".into());
        let parts = own.into_iter().chain(of_aws).chain(document).chain(self.arns.iter().cloned());
        let denied = self
            .denied(form)
            .into_iter()
            .filter(|action| self.allow.iter().any(|it| it.covers(action)));
        let denied = denied.map(|action| {
            format!("but not {action}, which gives a secret and must be named alone")
        });
        parts.chain(self.allow.iter().map(ToString::to_string)).chain(denied).collect()
    }

    /// A word for a prompt or a table.
    pub fn label(&self) -> &'static str {
        if self.read_only && self.allow.is_empty() { "read-only" } else { "narrowed" }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::policy_text::{always_denies, can_allow};

    fn read_only(allow: &[&str]) -> Policy {
        Policy {
            read_only: true,
            allow: allow.iter().map(|it| it.parse().unwrap()).collect(),
            ..Policy::default()
        }
    }

    #[test]
    fn a_role_keeps_the_policy_of_aws_and_gets_only_the_additions() {
        assert_eq!(read_only(&[]).document_in(Form::Managed), None);
        let document = read_only(&["s3:PutObject"]).document_in(Form::Managed).unwrap();
        assert!(can_allow(&document, "s3:PutObject") && !can_allow(&document, "s3:GetObject"));
    }

    #[test]
    fn the_common_reads_leave_room_for_additions() {
        let length = read_only(&[]).document_in(Form::Inline).unwrap().len();
        assert!((1000..1550).contains(&length), "{length}");
    }

    #[test]
    fn a_read_that_gives_a_secret_is_denied_until_it_is_asked_for() {
        let action = "ec2:DescribeVpnConnections";
        let is_denied =
            |allow| always_denies(&read_only(allow).document_in(Form::Inline).unwrap(), action);
        let (whole, part) = ([action], ["ec2:Describe*"]);
        assert!(is_denied(&[]) && is_denied(&part) && !is_denied(&whole));
    }

    #[test]
    fn such_a_read_is_denied_again_when_its_time_is_over() {
        let mut policy = read_only(&["ec2:DescribeVpnConnections"]);
        assert!(policy.later_denials(Form::Inline).is_empty());
        policy.allow[0].until = Some(crate::model::Time::from_seconds(0));
        let wanted = r#"{"Effect":"Deny","Action":"ec2:DescribeVpnConnections","Resource":"*","Condition":{"DateGreaterThanEquals":{"aws:CurrentTime":"1970-01-01T00:00:00Z"}}}"#;
        assert!(policy.document_in(Form::Inline).unwrap().contains(wanted));
    }

    #[test]
    fn additions_join_a_given_document_and_stay_text() {
        let given = r#"{"Statement":{"Effect":"Deny","Action":"a:*","Resource":"*"}}"#;
        let allow = read_only(&["b:C=arn:aws:b:::\"日"]).allow;
        let document = Policy { document: Some(given.into()), allow, ..Policy::default() }
            .document_in(Form::Inline)
            .unwrap();
        assert!(
            always_denies(&document, "a:B") && document.contains(r#"b:::\"\u65e5""#),
            "{document}"
        );
    }
}
