//! The passwords that other services take in place of AWS credentials.

pub mod bedrock;
pub mod dsql;
pub mod elasticache;
pub mod msk;
pub mod presigned;
pub mod rds;
pub mod under_policy;

use serde::{Deserialize, Serialize};

use super::registry::Registry;
use super::{Problem, Result, Secret, Time, arn};

#[derive(Clone, Serialize, Deserialize)]
pub enum Wanted {
    Eks {
        cluster: String,
    },
    Presigned(presigned::Request),
    /// `None` for the registry of the id's own region.
    Ecr(Option<Registry>),
    CodeArtifact(Domain),
}

/// Of CodeArtifact. One token serves all of its repositories.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Domain {
    pub name: String,
    /// `None` for the caller's account.
    pub owner: Option<String>,
}

/// What gives a token for a call to AWS. The token is kept under this.
#[derive(Clone, PartialEq)]
pub enum Issuer {
    Registry(Registry),
    Domain { domain: Domain, region: String },
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Token {
    pub value: Secret,
    pub expires: Time,
}

fn is_name(text: &str, longest: usize) -> bool {
    text.len() <= longest
        && text.starts_with(|c: char| c.is_ascii_alphanumeric())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
}

fn is_domain(name: &str) -> bool {
    (2..=50).contains(&name.len())
        && name.starts_with(|c: char| c.is_ascii_lowercase())
        && !name.ends_with('-')
        && name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
}

impl Wanted {
    /// A text is not repeated, since a password may have been pasted in its place.
    pub fn check(&self) -> Result<()> {
        let (message, hint) = match self {
            Self::Eks { cluster } if !is_name(cluster, 100) => (
                "that is not a cluster's name",
                "give its name, of up to 100 letters, digits or -_. and not its ARN",
            ),
            Self::CodeArtifact(Domain { name, .. }) if !is_domain(name) => (
                "that is not a CodeArtifact domain's name",
                "give its name, of 2 to 50 small letters, digits or - and not its host or ARN",
            ),
            Self::CodeArtifact(Domain { owner: Some(owner), .. }) if !arn::is_account_id(owner) => {
                ("that is not an account's number", "give --owner the 12 digits")
            }
            _ => return Ok(()),
        };
        Err(Problem::invalid(message, hint))
    }

    /// For the audit log.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Eks { .. } => "token eks",
            Self::Presigned(request) => request.kind.name(),
            Self::Ecr(_) => "token ecr",
            Self::CodeArtifact(_) => "token codeartifact",
        }
    }

    /// The IAM actions that it takes to get the token and to use it, all of them.
    pub fn needs(&self) -> Vec<&str> {
        const BEARER: &str = "sts:GetServiceBearerToken";
        match self {
            Self::Eks { .. } => Vec::new(),
            Self::Presigned(request) => vec![&request.action],
            Self::Ecr(Some(Registry { is_public: true, .. })) => {
                vec!["ecr-public:GetAuthorizationToken", BEARER]
            }
            Self::Ecr(_) => vec!["ecr:GetAuthorizationToken"],
            Self::CodeArtifact(_) => vec!["codeartifact:GetAuthorizationToken", BEARER],
        }
    }
}
