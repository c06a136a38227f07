//! What a session policy rules out of a token's needs.

use crate::model::policy::Form;
use crate::model::{Policy, policy_text};

/// Of the actions that tokens need.
const NOT_IN_READ_ONLY_ACCESS: [&str; 6] = [
    "dsql:DbConnect",
    "dsql:DbConnectAdmin",
    "elasticache:Connect",
    "kafka-cluster:Connect",
    "rds-db:connect",
    "sts:GetServiceBearerToken",
];

/// The actions that the policy cannot allow. A managed policy whose text is unknown may allow any.
pub fn ruled_out<'a>(needs: &[&'a str], policy: &Policy, form: Form) -> Vec<&'a str> {
    let (document, arns) =
        (&policy.document_in(form).unwrap_or_default(), policy.arns_in(form, ""));
    let is_read_only = |arn: &String| arn.ends_with(":iam::aws:policy/ReadOnlyAccess");
    let has_read_only = arns.iter().any(is_read_only);
    let may_allow = |action: &str| {
        !arns.iter().all(is_read_only)
            || (has_read_only && !NOT_IN_READ_ONLY_ACCESS.contains(&action))
            || policy_text::can_allow(document, action)
    };
    let is_out = |it: &&str| !may_allow(it) || policy_text::always_denies(document, it);
    needs.iter().copied().filter(is_out).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const NEEDS: [&str; 2] = ["codeartifact:GetAuthorizationToken", "sts:GetServiceBearerToken"];
    const READ_ONLY: &str = "arn:aws:iam::aws:policy/ReadOnlyAccess";
    const OWN: &str = "arn:aws:iam::111111111111:policy/ReadOnlyAccess";

    fn under(statement: Option<(&str, &str)>, arns: &[&str]) -> Vec<&'static str> {
        let document = statement.map(|(effect, action)| {
            format!(r#"{{"Statement":{{"Effect":"{effect}","Action":"{action}","Resource":"*"}}}}"#)
        });
        let arns = arns.iter().map(ToString::to_string).collect();
        ruled_out(&NEEDS, &Policy { document, arns, ..Policy::default() }, Form::Managed)
    }

    #[test]
    fn any_one_policy_may_allow_an_action_and_the_document_may_deny_it() {
        assert_eq!(under(Some(("Allow", "s3:*")), &[]), NEEDS);
        assert_eq!(under(Some(("Allow", "codeartifact:*")), &[]), NEEDS[1..]);
        assert_eq!(under(None, &[READ_ONLY]), NEEDS[1..]);
        assert!(under(Some(("Allow", "sts:*")), &[READ_ONLY]).is_empty());
        assert!(under(None, &[READ_ONLY, OWN]).is_empty());
        assert_eq!(under(Some(("Deny", "codeartifact:*")), &[OWN]), NEEDS[..1]);
    }
}
