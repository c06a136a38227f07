//! The hosts of ECR. Only these are ever given a registry's password.

use serde::{Deserialize, Serialize};

use super::arn;
use super::region::Partition;

const PUBLIC_HOSTS: [&str; 2] = ["public.ecr.aws", "ecr-public.aws.com"];

/// Where a password comes from. One serves every account's registry there.
#[derive(Clone, Debug, Default, PartialEq, Hash, Serialize, Deserialize)]
pub struct Registry {
    pub region: String,
    pub is_public: bool,
    pub fips: bool,
    pub dual_stack: bool,
}

/// The partition's domain, and that of its dual-stack registries if it has any.
fn domains(region: &str) -> Option<(&'static str, Option<&'static str>)> {
    Some(match Partition::of_region(region)?.id {
        "aws" | "aws-us-gov" => ("amazonaws.com", Some("on.aws")),
        "aws-cn" => ("amazonaws.com.cn", Some("on.amazonwebservices.com.cn")),
        "aws-eusc" => ("amazonaws.eu", None),
        "aws-iso" => ("c2s.ic.gov", None),
        "aws-iso-b" => ("sc2s.sgov.gov", None),
        "aws-iso-e" => ("cloud.adc-e.uk", None),
        "aws-iso-f" => ("csp.hci.ic.gov", None),
        _ => return None,
    })
}

/// The host of what Docker calls a server's URL, which may have a scheme and a path.
pub fn host_of(server: &str) -> String {
    let rest = server.trim().strip_prefix("https://").unwrap_or(server.trim());
    let host = rest.split('/').next().unwrap_or_default();
    host.strip_suffix(":443").unwrap_or(host).to_ascii_lowercase()
}

pub fn host_for(account: &str, region: &str) -> Option<String> {
    Some(format!("{account}.dkr.ecr.{region}.{}", domains(region)?.0))
}

impl Registry {
    pub const FORM: &str = "123456789012.dkr.ecr.REGION.amazonaws.com, or public.ecr.aws";

    pub fn public() -> Self {
        Self { region: "us-east-1".into(), is_public: true, ..Self::default() }
    }

    pub fn of_host(host: &str) -> Option<Self> {
        if PUBLIC_HOSTS.contains(&host) {
            return Some(Self { dual_stack: host == PUBLIC_HOSTS[1], ..Self::public() });
        }
        let (account, rest) = host.split_once(".dkr")?;
        let (dual_stack, rest) = match rest.strip_prefix("-ecr") {
            Some(rest) => (true, rest),
            None => (false, rest.strip_prefix(".ecr")?),
        };
        let fips = rest.starts_with("-fips");
        let (region, domain) =
            rest.strip_prefix(if fips { "-fips." } else { "." })?.split_once('.')?;
        let (plain, dual) = domains(region)?;
        let is_aws = Some(domain) == if dual_stack { dual } else { Some(plain) };
        (is_aws && arn::is_account_id(account)).then(|| Self {
            region: region.into(),
            is_public: false,
            fips,
            dual_stack,
        })
    }
}
