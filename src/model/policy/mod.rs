//! A session policy, which can only take permissions away.

mod allowed;
mod reads;
mod sent;

use std::sync::Arc;
use std::time::Duration;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde::{Deserialize, Serialize};

use super::region::Partition;
use super::{Problem, Result, arn, text};
pub use {allowed::Allowed, sent::Form};

/// STS's limits. The first is for the document and the ARNs together.
const MOST_CHARACTERS: usize = 2048;
const MOST_ARNS: usize = 10;

#[derive(Clone, Debug, Default, PartialEq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Policy {
    pub read_only: bool,
    /// JSON, with no white space between its tokens.
    pub document: Option<String>,
    pub arns: Vec<String>,
    /// With `read_only`: the only services to read.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub services: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub allow: Vec<Allowed>,
    /// Only an agent's policy can be widened, so its sessions and leases are short.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub agent: Option<Agent>,
}

#[derive(Clone, Debug, PartialEq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Agent {
    pub name: String,
    pub user: String,
}

impl Agent {
    /// The least that a role's session can last.
    pub const SESSION_SECONDS: i32 = 900;
    pub const LEASE: Duration = Duration::from_secs(60);

    pub fn grant_name(name: &str) -> String {
        format!("agent-{name}")
    }

    /// For CloudTrail.
    pub fn description(&self) -> String {
        format!("credkeep agent {} for {}", self.name, self.user)
    }
}

impl Policy {
    /// A federated session has only what its policy allows, so this one takes nothing away.
    pub fn everything() -> Self {
        let all = r#"{"Version":"2012-10-17","Statement":[{"Effect":"Allow","Action":"*","Resource":"*"}]}"#;
        Self { document: Some(all.into()), ..Self::default() }
    }

    /// The policy of a command that `asked` for one in a shell that has `inherited`.
    pub fn in_force(
        inherited: Option<Arc<Self>>,
        asked: Option<Arc<Self>>,
    ) -> Result<Option<Arc<Self>>> {
        match (inherited, asked) {
            (Some(inherited), Some(asked)) if inherited != asked => Err(Problem::invalid(
                "this shell has a session policy already, and STS cannot apply one within another",
                "leave the shell, or undo its `credkeep env` with --unset",
            )),
            (inherited, asked) => Ok(inherited.or(asked)),
        }
    }

    /// The text is kept as it is but for white space, so that STS sees a key that is there twice.
    pub fn compact(json: &str) -> Result<String> {
        let hint = "give an IAM policy, as {\"Version\": \"2012-10-17\", \"Statement\": […]}";
        let value: serde_json::Value = serde_json::from_str(json).map_err(|error| {
            Problem::invalid(format!("the policy is not JSON, at line {}", error.line()), hint)
        })?;
        if value.get("Statement").is_none() {
            return Err(Problem::invalid("the policy has no Statement", hint));
        }
        let (mut is_quoted, mut is_escaped) = (false, false);
        let is_kept = |c: &char| {
            is_quoted ^= *c == '"' && !is_escaped;
            is_escaped = *c == '\\' && !is_escaped;
            is_quoted || !c.is_ascii_whitespace()
        };
        Ok(json.chars().filter(is_kept).collect())
    }

    /// Refuses what STS would, and a policy that says nothing.
    pub fn check(&self, form: Form) -> Result<()> {
        self.services.iter().try_for_each(|service| reads::Reads::check(service))?;
        let (document, arns) = (self.document_in(form), self.arns_in(form, "us-east-1"));
        let texts = || document.iter().chain(&arns);
        let length: usize = texts().map(|text| text.chars().count()).sum();
        let is_policy_arn = |text: &str| match text.splitn(6, ':').collect::<Vec<_>>()[..] {
            ["arn", partition, "iam", "", owner, resource] => {
                Partition::named(partition).is_some()
                    && (owner == "aws" || arn::is_account_id(owner))
                    && resource.strip_prefix("policy/").is_some_and(|name| !name.is_empty())
                    && text.bytes().all(|byte| byte.is_ascii_graphic())
            }
            _ => false,
        };
        let (message, hint) = if *self == Self::default() {
            ("this shell's policy is damaged".into(), "leave the shell, or undo its `credkeep env`")
        } else if length > MOST_CHARACTERS || self.arns.len() > MOST_ARNS {
            let message = format!(
                "the policy is too long: it has {length} characters and {} ARNs, and STS takes {MOST_CHARACTERS} and {MOST_ARNS}",
                self.arns.len()
            );
            let hint = self.what_to_drop(form, length.saturating_sub(MOST_CHARACTERS));
            return Err(Problem::invalid(message, hint));
        } else if let Some(bad) = self.arns.iter().find(|text| !is_policy_arn(text)) {
            let message = format!("\"{}\" is not a policy's ARN", text::excerpt(bad, 80));
            (message, "write it as arn:aws:iam::aws:policy/NAME")
        } else if texts().any(|text| text.chars().any(|c| c > '\u{ff}')) {
            ("the policy has a character beyond U+00FF".into(), "write it as a \\u escape")
        } else {
            return Ok(());
        };
        Err(Problem::invalid(message, hint))
    }

    fn what_to_drop(&self, form: Form, excess: usize) -> String {
        let (mut services, mut saved) = (self.own_reads(form), 0);
        let size =
            |it: &reads::Reads| it.allowed().iter().map(|action| action.len() + 3).sum::<usize>();
        services.sort_by_key(|it| std::cmp::Reverse(size(it)));
        let largest = services.iter().take_while(|it| {
            saved += size(it);
            saved - size(it) < excess
        });
        let largest = largest.map(|it| it.service).collect::<Vec<_>>().join(", ");
        if !services.is_empty() && saved >= excess {
            format!("name fewer services with --services; without {largest} it fits")
        } else if !self.allow.is_empty() {
            format!("drop {excess} characters of the allowed actions, or join some with a *")
        } else {
            "shorten it; a role also takes a managed policy, with --policy-arn".into()
        }
    }

    /// Whether release 0.2 would read all of it.
    pub fn is_plain(&self) -> bool {
        self.services.is_empty() && self.allow.is_empty() && self.agent.is_none()
    }

    pub fn has_managed(&self) -> bool {
        self.has_reads_of_aws(Form::Managed) || !self.arns.is_empty()
    }

    pub fn arns_in(&self, form: Form, region: &str) -> Vec<String> {
        let partition = Partition::of_region(region).unwrap_or(Partition::standard()).id;
        let read_only = format!("arn:{partition}:iam::aws:policy/ReadOnlyAccess");
        self.arns.iter().cloned().chain(self.has_reads_of_aws(form).then_some(read_only)).collect()
    }

    /// For a variable, in characters that no shell acts on.
    pub fn encode(&self) -> String {
        BASE64_URL_SAFE_NO_PAD.encode(serde_json::to_vec(self).unwrap_or_default())
    }

    /// What cannot be read gives a policy that `check` refuses.
    pub fn decode(text: &[u8]) -> Self {
        let json = BASE64_URL_SAFE_NO_PAD.decode(text).unwrap_or_default();
        serde_json::from_slice(&json).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_white_space_between_tokens_is_dropped() {
        let json = "{ \"Statement\" : [ \"a \\\" b\\\\\" , \"c d\" ],\n \"Statement\": 1.50 }";
        let compact = r#"{"Statement":["a \" b\\","c d"],"Statement":1.50}"#;
        assert_eq!(Policy::compact(json).ok().as_deref(), Some(compact));
    }
}
