//! What the tokens that are a presigned URL share. Each kind is one file beside this one.

use std::net::Ipv6Addr;

use serde::{Deserialize, Serialize};

use super::is_name;
use crate::model::{Problem, Result, Secret, region, text};

/// In a host, it stands for the region that the token is signed for.
pub const REGION: &str = "{region}";

/// A subcommand of `token`, with its options as fields.
pub trait Presigned {
    /// An error repeats no text, since a password may have been pasted in its place.
    fn request(&self) -> Result<Request>;

    fn token(signed_url: &str) -> Secret {
        Secret::new(without_scheme(signed_url))
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Kind {
    Bedrock,
    Dsql,
    ElastiCache,
    Msk,
    Rds,
}

impl Kind {
    /// For the audit log, which takes no text from a client.
    pub fn name(self) -> &'static str {
        match self {
            Self::Bedrock => "token bedrock",
            Self::Dsql => "token dsql",
            Self::ElastiCache => "token elasticache",
            Self::Msk => "token msk",
            Self::Rds => "token rds",
        }
    }
}

/// All that the daemon knows of such a token.
#[derive(Clone, Serialize, Deserialize)]
pub struct Request {
    pub kind: Kind,
    /// The IAM action that its use needs. The part before the colon is the service to sign for.
    pub action: String,
    pub method: String,
    pub host: String,
    query: String,
    pub seconds: u64,
}

impl Request {
    /// A GET that lasts 15 minutes.
    pub fn new(kind: Kind, action: &str, host: &str, query: &[(&str, &str)]) -> Self {
        let field = |(name, value): &(&str, &str)| format!("{name}={}", text::url_segment(value));
        Self {
            kind,
            action: action.into(),
            method: "GET".into(),
            host: host.to_ascii_lowercase(),
            query: query.iter().map(field).collect::<Vec<_>>().join("&"),
            seconds: 15 * 60,
        }
    }

    pub fn service(&self) -> &str {
        self.action.split(':').next().unwrap_or_default()
    }

    pub fn url(&self, region: &str) -> String {
        format!("https://{}/?{}", self.host.replace(REGION, region), self.query)
    }

    /// Where the host's name tells it.
    pub fn region_of_host(&self) -> Option<&str> {
        self.host.split('.').skip(1).find(|label| region::is_listed(label))
    }
}

pub fn without_scheme(url: &str) -> &str {
    url.trim_start_matches("https://")
}

pub fn check_host(host: &str) -> Result<()> {
    let inner = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
    if is_name(host, 253) || inner.is_some_and(|inner| inner.parse::<Ipv6Addr>().is_ok()) {
        return Ok(());
    }
    let hint = "give the database's endpoint, with no scheme or port";
    Err(Problem::invalid("that is not a host's name", hint))
}
