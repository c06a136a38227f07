//! Tokens that are a presigned URL, and so need no call to AWS.

use std::time::Duration;

use aws_sdk_sts::config::endpoint::{DefaultResolver, Params, ResolveEndpoint};
use aws_sigv4::http_request::{
    SignableBody, SignableRequest, SignatureLocation, SigningSettings, sign,
};
use aws_sigv4::sign::v4::SigningParams;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};

use super::{Resolver, aws};
use crate::model::step::Sts;
use crate::model::token::presigned::Request;
use crate::model::{Credentials, Problem, Result, Secret, text};

/// EKS takes a token for 15 minutes, whatever its URL says.
pub const EKS_LIFETIME: Duration = Duration::from_secs(14 * 60);

pub struct Presigner<'a> {
    pub resolver: &'a Resolver,
    pub credentials: &'a Credentials,
    /// In the region to sign for.
    pub sts: &'a Sts,
}

impl Presigner<'_> {
    pub async fn eks(&self, cluster: &str) -> Result<Secret> {
        let Sts { region, upstream } = self.sts;
        aws::check_url(upstream.url.as_deref())?;
        let params = Params::builder().region(region).set_endpoint(upstream.url.clone());
        let params = params.use_fips(upstream.fips).use_dual_stack(upstream.dual_stack).build();
        let params = params.map_err(|error| aws::no_host("STS", region, &error))?;
        let host = ResolveEndpoint::resolve_endpoint(&DefaultResolver::new(), &params).await;
        let host = host.map_err(|error| aws::no_host("STS", region, &*error))?;
        let base = host.url().trim_end_matches('/');
        let url = format!("{base}/?Action=GetCallerIdentity&Version=2011-06-15");
        let url =
            self.presign("GET", url, &[("x-k8s-aws-id", cluster)], "sts", Duration::from_secs(60))?;
        Ok(Secret::new(format!("k8s-aws-v1.{}", BASE64_URL_SAFE_NO_PAD.encode(url.expose()))))
    }

    pub fn url(&self, request: &Request) -> Result<Secret> {
        let (url, lifetime) = (request.url(&self.sts.region), Duration::from_secs(request.seconds));
        self.presign(&request.method, url, &[], request.service(), lifetime)
    }

    fn presign(
        &self,
        method: &str,
        mut url: String,
        headers: &[(&str, &str)],
        service: &str,
        lifetime: Duration,
    ) -> Result<Secret> {
        let mut settings = SigningSettings::default();
        settings.signature_location = SignatureLocation::QueryParams;
        settings.expires_in = Some(lifetime);
        let identity = aws::for_sdk(self.credentials).into();
        let now = self.resolver.http.clock_of(&self.sts.upstream).time();
        let params = SigningParams::builder().identity(&identity).region(&self.sts.region);
        let params = params.name(service).time(now.into()).settings(settings).build().ok();
        let request =
            SignableRequest::new(method, &url, headers.iter().copied(), SignableBody::empty());
        let signed =
            request.ok().zip(params).and_then(|(it, params)| sign(it, &params.into()).ok());
        let signed = signed.ok_or_else(|| {
            Problem::invalid("the token's URL cannot be signed", "check the host or the endpoint")
        })?;
        for (name, value) in signed.output().params() {
            url.extend(["&", name, "=", &text::url_segment(value)]);
        }
        Ok(Secret::new(url))
    }
}
