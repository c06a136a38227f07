//! The passwords that other services take in place of AWS credentials.

use std::net::Ipv6Addr;

use serde::{Deserialize, Serialize};

use super::registry::Registry;
use super::{Problem, Result, Secret, Time};

#[derive(Clone, Serialize, Deserialize)]
pub enum Wanted {
    Eks {
        cluster: String,
    },
    Rds {
        host: String,
        port: u16,
        user: String,
    },
    /// `None` for the registry of the id's own region.
    Ecr(Option<Registry>),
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

impl Wanted {
    /// A text is not repeated, since a password may have been pasted in its place.
    pub fn check(&self) -> Result<()> {
        let is_address = |host: &str| {
            let inner = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
            inner.is_some_and(|inner| inner.parse::<Ipv6Addr>().is_ok())
        };
        let (message, hint) = match self {
            Self::Eks { cluster } if !is_name(cluster, 100) => (
                "that is not a cluster's name",
                "give its name, of up to 100 letters, digits or -_. and not its ARN",
            ),
            Self::Rds { host, .. } if !is_name(host, 253) && !is_address(host) => (
                "that is not a host's name",
                "give the database's endpoint, with no scheme or port",
            ),
            Self::Rds { user, .. } if user.is_empty() || user.contains(char::is_control) => {
                ("that is not a database user's name", "give it on one line")
            }
            _ => return Ok(()),
        };
        Err(Problem::invalid(message, hint))
    }

    /// For the audit log.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Eks { .. } => "token eks",
            Self::Rds { .. } => "token rds",
            Self::Ecr(_) => "token ecr",
        }
    }
}
