//! Partitions and their regions. docs/workspaces.md says how to bring the list up to date.

use serde::Serialize;

use super::{Problem, Result};

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Partition {
    pub id: &'static str,
    pub default_region: &'static str,
    /// A region of this partition reads `PREFIX-word-number`.
    prefixes: &'static [&'static str],
}

const fn partition(
    id: &'static str,
    default_region: &'static str,
    prefixes: &'static [&'static str],
) -> Partition {
    Partition { id, default_region, prefixes }
}

pub static PARTITIONS: [Partition; 8] = [
    partition("aws", "us-east-1", &["us", "eu", "ap", "sa", "ca", "me", "af", "il", "mx"]),
    partition("aws-cn", "cn-northwest-1", &["cn"]),
    partition("aws-us-gov", "us-gov-west-1", &["us-gov"]),
    partition("aws-eusc", "eusc-de-east-1", &["eusc-de"]),
    partition("aws-iso", "us-iso-east-1", &["us-iso"]),
    partition("aws-iso-b", "us-isob-east-1", &["us-isob"]),
    partition("aws-iso-e", "eu-isoe-west-1", &["eu-isoe"]),
    partition("aws-iso-f", "us-isof-south-1", &["us-isof"]),
];

impl Partition {
    pub fn standard() -> &'static Self {
        &PARTITIONS[0]
    }

    pub fn named(id: &str) -> Option<&'static Self> {
        PARTITIONS.iter().find(|partition| partition.id == id)
    }

    /// Goes by the pattern, so it also places a region that is newer than the list.
    pub fn of_region(region: &str) -> Option<&'static Self> {
        let mut parts = region.rsplitn(3, '-');
        let (number, word, prefix) = (parts.next()?, parts.next()?, parts.next()?);
        let fits = (1..=3).contains(&number.len())
            && number.bytes().all(|byte| byte.is_ascii_digit())
            && (1..=20).contains(&word.len())
            && word.bytes().all(|byte| byte.is_ascii_lowercase());
        PARTITIONS.iter().find(|partition| fits && partition.prefixes.contains(&prefix))
    }
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Region {
    pub id: &'static str,
    pub name: &'static str,
    pub partition: &'static str,
}

pub fn all() -> impl Iterator<Item = Region> {
    include_str!("regions.tsv").lines().filter_map(|line| {
        let mut fields = line.split('\t');
        Some(Region { id: fields.next()?, partition: fields.next()?, name: fields.next()? })
    })
}

pub fn is_listed(region: &str) -> bool {
    all().any(|listed| listed.id == region)
}

/// Whether the URL's host is in one of AWS's own domains.
pub fn is_aws_url(url: &str) -> bool {
    const DOMAINS: [&str; 10] = [
        ".amazonaws.com",
        ".amazonaws.com.cn",
        ".amazonaws.eu",
        ".amazonwebservices.com.cn",
        ".amazonwebservices.eu",
        ".aws",
        ".adc-e.uk",
        ".ic.gov",
        ".scloud",
        ".sgov.gov",
    ];
    let is_aws = |host: &str| DOMAINS.iter().any(|end| host.trim_end_matches('.').ends_with(end));
    url::Url::parse(url).is_ok_and(|url| url.host_str().is_some_and(is_aws))
}

/// Whether another server could call a region so, as in `auto` or `fr-par`.
pub fn is_name(text: &str) -> bool {
    (1..=63).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
}

/// The listed region that `text` is most likely a slip for.
pub fn nearest(text: &str) -> Option<&'static str> {
    super::text::nearest(text, all().map(|listed| listed.id))
}

/// Refuses what is no region, or lies outside `partition`.
pub fn check(region: &str, partition: Option<&Partition>) -> Result<()> {
    let Some(own) = Partition::of_region(region) else {
        let hint = match nearest(region) {
            Some(nearest) => format!("did you mean {nearest}?"),
            None => "`credkeep regions` lists them".into(),
        };
        let region = super::text::excerpt(region, 40);
        return Err(Problem::invalid(format!("\"{region}\" is not an AWS region"), hint));
    };
    match partition {
        Some(wanted) if wanted != own => Err(Problem::invalid(
            format!("{region} is in partition {}, and the identity is in {}", own.id, wanted.id),
            format!("choose one from `credkeep regions --partition {}`", wanted.id),
        )),
        _ => Ok(()),
    }
}

/// Whether a start URL is on one of IAM Identity Center's own domains.
pub fn is_portal_url(url: &str) -> bool {
    const DOMAINS: [&str; 12] = [
        "awsapps.com",
        "awsapps.cn",
        "app.aws",
        "portal.amazonaws.com",
        "portal.amazonaws.com.cn",
        "portal.amazonaws.eu",
        "app.amazonwebservices.com.cn",
        "api.amazonwebservices.eu",
        "identitycenter.amazonaws.com",
        "identitycenter.amazonaws.com.cn",
        "identitycenter.amazonaws.eu",
        "identitycenter.us-gov.amazonaws.com",
    ];
    let url = url::Url::parse(url).ok();
    let host = url.as_ref().and_then(url::Url::host_str).unwrap_or_default().trim_end_matches('.');
    DOMAINS.iter().any(|domain| {
        host.strip_suffix(domain).is_some_and(|it| it.is_empty() || it.ends_with('.'))
    })
}

/// The region that a portal's host names, as in `ID.REGION.portal.amazonaws.com` and
/// `ID.portal.REGION.app.aws`.
pub fn of_portal(url: &str) -> Option<String> {
    let url = url::Url::parse(url).ok().filter(|_| is_portal_url(url))?;
    match url.host_str()?.split('.').collect::<Vec<_>>()[..] {
        [_, "portal", region, ..] | [_, region, "portal", ..] => {
            check(region, None).ok().map(|()| region.into())
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_portals_own_host_names_its_region() {
        for (host, region) in [
            ("ssoins-1.portal.eu-west-1.app.aws", Some("eu-west-1")),
            ("ssoins-1.EU-WEST-1.portal.amazonaws.com/", Some("eu-west-1")),
            ("ssoins-1.portal.cn-north-1.app.amazonwebservices.com.cn", Some("cn-north-1")),
            ("us-east-1.awsapps.com/start", None),
            ("ssoins-1.portal.amazonaws.com", None),
            ("sso.portal.eu-west-1.example.com", None),
        ] {
            assert_eq!(of_portal(&format!("https://{host}")).as_deref(), region, "{host}");
        }
    }

    #[test]
    fn every_listed_region_fits_its_own_partition() {
        assert_eq!(all().count(), include_str!("regions.tsv").lines().count());
        for region in all() {
            assert_eq!(Partition::of_region(region.id).unwrap().id, region.partition);
        }
        assert!(PARTITIONS.iter().all(|partition| is_listed(partition.default_region)));
    }

    #[test]
    fn a_region_can_never_change_the_host() {
        for text in ["us-east-1.example.com", "us-east-1/", "us-a.b-1", "us-east-1,us-west-2", ""] {
            assert!(check(text, None).is_err(), "{text}");
        }
    }
}
