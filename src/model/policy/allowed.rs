//! One `ACTION[=RESOURCE]` that a person adds to a policy.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use wildmatch::WildMatch;

use crate::model::Time;

/// Each gives other credentials, runs code under another role, or changes who may do what.
const WAYS_OUT: &[&str] = &[
    "sts:AssumeRole",
    "sts:AssumeRoot",
    "iam:PassRole",
    "iam:CreateAccessKey",
    "iam:CreateLoginProfile",
    "iam:UpdateLoginProfile",
    "iam:CreateServiceSpecificCredential",
    "iam:UpdateAssumeRolePolicy",
    "iam:AttachRolePolicy",
    "iam:PutRolePolicy",
    "iam:AttachUserPolicy",
    "iam:PutUserPolicy",
    "iam:AttachGroupPolicy",
    "iam:PutGroupPolicy",
    "iam:AddUserToGroup",
    "iam:SetDefaultPolicyVersion",
    "sso:CreateAccountAssignment",
    "sso:PutInlinePolicyToPermissionSet",
    "identitystore:CreateGroupMembership",
    "eks:CreateAccessEntry",
    "eks:AssociateAccessPolicy",
    "s3:PutBucketPolicy",
    "kms:PutKeyPolicy",
    "kms:CreateGrant",
    "lambda:AddPermission",
    "secretsmanager:PutResourcePolicy",
    "cloudformation:ExecuteChangeSet",
    "sagemaker:CreatePresignedNotebookInstanceUrl",
    "iam:CreatePolicyVersion",
    "ssm:SendCommand",
    "ssm:StartSession",
    "ecs:ExecuteCommand",
    "ec2-instance-connect:SendSSHPublicKey",
    "ec2:ModifyInstanceAttribute",
    "codebuild:StartBuild",
    "lambda:UpdateFunctionCode",
    "lambda:UpdateFunctionConfiguration",
    "cloudformation:UpdateStack",
    "glue:UpdateJob",
    "s3:GetDataAccess",
];

#[derive(Clone, Debug, PartialEq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Allowed {
    pub action: String,
    pub resource: String,
    /// AWS itself ends it then.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub until: Option<Time>,
}

impl FromStr for Allowed {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (action, resource) = text.split_once('=').unwrap_or((text, "*"));
        let has_only = |part: &str, others: &str| {
            !part.is_empty()
                && part.chars().all(|c| c.is_ascii_alphanumeric() || others.contains(c))
        };
        if !action
            .split_once(':')
            .is_some_and(|(service, name)| has_only(service, "-") && has_only(name, "*?-"))
        {
            return Err(
                "write an action as SERVICE:NAME, such as s3:PutObject or 'bedrock:InvokeModel*'",
            );
        }
        if resource != "*"
            && (!resource.starts_with("arn:")
                || resource.split(':').count() < 6
                || resource.contains(char::is_control))
        {
            return Err("after =, write an ARN, such as 'arn:aws:s3:::bucket/*'");
        }
        Ok(Self { action: action.into(), resource: resource.into(), until: None })
    }
}

impl fmt::Display for Allowed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &*self.resource {
            "*" => f.write_str(&self.action),
            resource => write!(f, "{} on {resource}", self.action),
        }
    }
}

impl Allowed {
    pub fn covers(&self, action: &str) -> bool {
        WildMatch::new_case_insensitive(&self.action).matches(action)
    }

    pub fn warning(&self) -> Option<String> {
        let way = WAYS_OUT.iter().find(|way| self.covers(way))?;
        let by = if self.action.eq_ignore_ascii_case(way) {
            String::new()
        } else {
            format!(", by {way}")
        };
        Some(format!(
            "{} opens a way out of the policy{by}: it can lead to permissions that the policy does not limit",
            self.action
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_iam_takes_is_read() {
        let it: Allowed = "s3:Put*=arn:aws:s3:::b/year=2030/*".parse().unwrap();
        assert_eq!(it.to_string(), "s3:Put* on arn:aws:s3:::b/year=2030/*");
        for bad in
            ["", "*", "*:Get*", "s3:", "s3:a b", "s3:A,s3:B", "s3:A=", "s3:A=bucket", "s3:A=arn:x"]
        {
            assert!(bad.parse::<Allowed>().is_err(), "{bad}");
        }
    }

    #[test]
    fn a_way_out_is_seen_through_a_wildcard_and_in_any_case() {
        let warns = |text: &str| text.parse::<Allowed>().unwrap().warning().is_some();
        assert!(warns("STS:assumerole") && warns("iam:*") && warns("ssm:S*=arn:aws:ssm:::x"));
        assert!(!warns("bedrock:InvokeModel*") && !warns("iam:Get*"));
    }
}
