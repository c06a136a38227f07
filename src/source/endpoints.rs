//! Where each AWS service is reached: variables, then `[services]`, then the profile.

use std::sync::Arc;

use super::Parsed;
use crate::model::arn::RoleArn;
use crate::model::region::{self, Partition};
use crate::model::step::{Sts, Upstream};
use crate::model::{Result, text};
use crate::platform::{Env, Paths};
use crate::profile::Section;

const PROFILE_KEYS: [&str; 6] = [
    "endpoint_url",
    "services",
    "ca_bundle",
    "use_fips_endpoint",
    "use_dualstack_endpoint",
    "ignore_configured_endpoint_urls",
];

/// What is called with a profile's credentials, as opposed to for them.
#[derive(Debug, Default)]
pub struct Services {
    pub iam: Arc<Upstream>,
    pub signin: Arc<Upstream>,
    pub ecr: Arc<Upstream>,
    pub ecr_public: Arc<Upstream>,
    pub codeartifact: Arc<Upstream>,
}

#[derive(Clone)]
pub struct Endpoints {
    sts: Arc<Upstream>,
    pub(super) sso: Arc<Upstream>,
    pub(super) oidc: Arc<Upstream>,
    pub(super) services: Arc<Services>,
    /// Programs here talk to a store that is not AWS's, and that names its regions itself.
    pub(super) has_own_regions: bool,
}

impl Endpoints {
    /// The variables that send the daemon's calls elsewhere.
    pub const VARIABLES: [&str; 9] = [
        "AWS_ENDPOINT_URL",
        "AWS_ENDPOINT_URL_STS",
        "AWS_ENDPOINT_URL_SSO",
        "AWS_ENDPOINT_URL_SSO_OIDC",
        "AWS_ENDPOINT_URL_SIGNIN",
        "AWS_ENDPOINT_URL_ECR",
        "AWS_ENDPOINT_URL_ECR_PUBLIC",
        "AWS_ENDPOINT_URL_CODEARTIFACT",
        "AWS_ENDPOINT_URL_IAM",
    ];

    pub(super) fn of_variables(env: &Env, paths: &Paths) -> Self {
        Self::new(env, paths, &Section::default(), None)
    }

    pub(super) fn of_profile(parsed: &Parsed, profile: &Section) -> Result<Self> {
        if !PROFILE_KEYS.iter().any(|key| profile.get(key).is_some()) {
            return Ok(parsed.endpoints.clone());
        }
        let services = profile.given("services").map(|name| {
            let section = parsed.profiles.services.get(name.text()).ok_or_else(|| {
                let message = format!("its services section \"{}\" does not exist", name.text());
                parsed.invalid(
                    name.spot,
                    message,
                    format!("add [services {}]", text::shell_word(name.text())),
                )
            })?;
            section.fault.as_ref().map_or(Ok(section), |fault| Err(parsed.problem(fault)))
        });
        Ok(Self::new(&parsed.inputs.env, &parsed.inputs.paths, profile, services.transpose()?))
    }

    fn new(env: &Env, paths: &Paths, profile: &Section, services: Option<&Section>) -> Self {
        let setting = |key: &str| {
            env.get(&format!("AWS_{}", key.to_ascii_uppercase())).or_else(|| profile.text(key))
        };
        let flag = |key| setting(key).is_some_and(|value| value.eq_ignore_ascii_case("true"));
        let url = |service: &str| {
            env.get(&format!("AWS_ENDPOINT_URL_{}", service.to_ascii_uppercase()))
                .or_else(|| env.get("AWS_ENDPOINT_URL"))
                .or_else(|| services?.get(service)?.sub_property("endpoint_url"))
                .or_else(|| profile.text("endpoint_url"))
                .filter(|_| !flag("ignore_configured_endpoint_urls"))
        };
        let upstream = |service: &str| {
            let url = url(service);
            // The two flags pick among AWS's own hosts, and the SDK refuses them beside a URL.
            Arc::new(Upstream {
                fips: url.is_none() && flag("use_fips_endpoint"),
                dual_stack: url.is_none() && flag("use_dualstack_endpoint"),
                url: url.map(Into::into),
                ca_bundle: setting("ca_bundle").map(|path| paths.expand_home(path)),
            })
        };
        Self {
            sts: upstream("sts"),
            sso: upstream("sso"),
            oidc: upstream("sso_oidc"),
            services: Arc::new(Services {
                iam: upstream("iam"),
                signin: upstream("signin"),
                ecr: upstream("ecr"),
                ecr_public: upstream("ecr_public"),
                codeartifact: upstream("codeartifact"),
            }),
            has_own_regions: url("s3").is_some_and(|url| !region::is_aws_url(url)),
        }
    }

    /// Where STS is AWS's, an ARN of another form is a slip.
    pub(super) fn role(&self, arn: &str) -> Option<RoleArn> {
        if self.sts.is_foreign() { RoleArn::parse_any(arn) } else { RoleArn::parse(arn) }
    }

    /// STS in `region`, or in the partition's default where that is not one of its regions.
    pub(super) fn sts(&self, region: Option<&str>, partition: Option<&Partition>) -> Sts {
        let takes_any = self.has_own_regions && self.sts.is_foreign();
        let region = region.filter(|region| {
            (takes_any && region::is_name(region)) || region::check(region, partition).is_ok()
        });
        let region = region.unwrap_or(partition.unwrap_or(Partition::standard()).default_region);
        Sts { region: region.into(), upstream: self.sts.clone() }
    }
}
