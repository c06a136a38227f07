//! The STS calls of a plan's steps, and GetCallerIdentity.

use aws_sdk_sts::Client;
use aws_sdk_sts::types::{Credentials as Issued, PolicyDescriptorType, Tag};

use super::aws::{self, Tries};
use super::{Resolver, metadata, mfa, oauth, process};
use crate::model::plan::Key;
use crate::model::policy::Form;
use crate::model::step::{
    AssumeRole, Mfa, Role, Session, SessionLabels, Sts, WebIdentity, WebToken,
};
use crate::model::{Credentials, Plan, Policy, Problem, Remedy, Result, Secret, Time};
use crate::platform::file;

pub(super) const STS: &str = "STS";

/// A client, and its turn among the calls to that endpoint.
pub(super) async fn connect(
    resolver: &Resolver,
    sts: &Sts,
    source: Option<&Credentials>,
    tries: Tries,
) -> Result<(Client, impl Sized + use<>)> {
    let turn = resolver.gates.turn(STS, &format!("{} {:?}", sts.region, sts.upstream.url)).await;
    let config = aws::config(resolver, &sts.upstream, &sts.region, tries, source).await?;
    // The wait for a turn, or for a code, may have outlasted the source.
    if source.is_some_and(|source| !source.is_valid_at(resolver.clock.now())) {
        return Err(Problem::failed("its source expired before it was used", "try again"));
    }
    Ok((Client::new(&config), turn))
}

pub(super) fn issued(issued: Option<&Issued>, role: Option<&Role>) -> Result<Credentials> {
    let issued = issued
        .filter(|issued| {
            [&issued.access_key_id, &issued.secret_access_key, &issued.session_token]
                .iter()
                .all(|field| !field.is_empty())
        })
        .ok_or_else(|| aws::incomplete(STS))?;
    Ok(Credentials {
        expiry: Some(Time::from_seconds(issued.expiration.secs())),
        account_id: role.and_then(|role| role.arn.account_id()).map(Into::into),
        role_arn: role.map(|role| role.arn.as_str().into()),
        ..Credentials::new(
            &issued.access_key_id,
            &issued.secret_access_key,
            Some(&issued.session_token),
        )
    })
}

pub(super) fn managed(policy: Option<&Policy>, sts: &Sts) -> Option<Vec<PolicyDescriptorType>> {
    let arns = policy.filter(|policy| policy.has_managed())?.arns_in(Form::Managed, &sts.region);
    Some(arns.iter().map(|arn| PolicyDescriptorType::builder().arn(arn).build()).collect())
}

/// The device and its code, for a call that must carry them.
struct Proof<'a>(Option<(&'a Mfa, Secret)>);

impl<'a> Proof<'a> {
    async fn get(resolver: &Resolver, plan: &Plan, mfa: Option<&'a Mfa>) -> Result<Self> {
        let Some(mfa) = mfa else { return Ok(Self(None)) };
        Ok(Self(Some((mfa, mfa::code(resolver, plan, mfa).await?))))
    }

    fn serial(&self) -> Option<String> {
        self.0.as_ref().map(|(mfa, _)| mfa.serial.clone())
    }

    fn code(&self) -> Option<&str> {
        self.0.as_ref().map(|(_, code)| code.expose())
    }

    fn tries(&self) -> Tries {
        if self.0.is_some() { Tries::One } else { Tries::Three }
    }

    /// A call with a code is tried once. But one that was refused for this machine's clock has not
    /// had its code looked at, and the reply has given the right time.
    async fn send<T>(&self, call: impl AsyncFn() -> Result<T>) -> Result<T> {
        match Box::pin(call()).await {
            Err(problem)
                if self.0.is_some()
                    && problem.refusal.as_ref().is_some_and(|it| it.is_for_skew) =>
            {
                Box::pin(call()).await
            }
            reply => reply,
        }
    }

    fn judge<T>(&self, resolver: &Resolver, step: Key, reply: Result<T>) -> Result<T> {
        let Some((mfa, _)) = &self.0 else { return reply };
        let reply = reply.map_err(|problem| mfa::if_wrong(&resolver.codes, problem, step, mfa));
        reply.inspect(|_| resolver.codes.accepted(step))
    }
}

pub fn is_denied(problem: &Problem) -> bool {
    problem.refusal.as_ref().is_some_and(|refusal| refusal.code == "AccessDenied")
}

pub(super) async fn assume_role(
    resolver: &Resolver,
    plan: &Plan,
    step: &AssumeRole,
    source: &Credentials,
) -> Result<Credentials> {
    let unproven = step.mfa.as_ref().filter(|mfa| source.mfa_serial.as_ref() != Some(&mfa.serial));
    if unproven.is_some()
        && source.may_carry_mfa
        && source.session_token.is_some()
        && !resolver.codes.is_offered(plan.key())
    {
        match Box::pin(assume_with(resolver, step, source, &Proof(None))).await {
            Err(problem) if is_denied(&problem) => {}
            result => return result,
        }
    }
    let proof = Proof::get(resolver, plan, unproven).await?;
    let reply = proof.send(async || assume_with(resolver, step, source, &proof).await).await;
    proof.judge(resolver, plan.key(), reply).map_err(|problem| match source.mfa_serial {
        _ if !is_denied(&problem) => problem,
        Some(_) => problem.with_remedy(Remedy::NewMfaOrTrustPolicy),
        None => problem.with_remedy(Remedy::SeeTrustPolicy),
    })
}

pub(super) async fn assume_plainly(
    resolver: &Resolver,
    role: Role,
    source: &Credentials,
) -> Result<Credentials> {
    let step = AssumeRole { role, external_id: None, labels: SessionLabels::default(), mfa: None };
    assume_with(resolver, &step, source, &Proof(None)).await
}

async fn assume_with(
    resolver: &Resolver,
    step: &AssumeRole,
    source: &Credentials,
    proof: &Proof<'_>,
) -> Result<Credentials> {
    let labels = &step.labels;
    let tags = labels
        .tags
        .iter()
        .filter_map(|(key, value)| Tag::builder().key(key).value(value).build().ok());
    let (client, _turn) = connect(resolver, &step.role.sts, Some(source), proof.tries()).await?;
    let external_id = step.external_id.as_ref().map(Secret::expose);
    let request = client
        .assume_role()
        .role_arn(step.role.arn.as_str())
        .role_session_name(&step.role.session_name)
        .set_duration_seconds(step.role.duration_seconds)
        .set_policy(step.role.policy.as_ref().and_then(|policy| policy.document_in(Form::Managed)))
        .set_policy_arns(managed(step.role.policy.as_deref(), &step.role.sts))
        .set_tags(Some(tags.collect()).filter(|_| !labels.tags.is_empty()))
        .set_transitive_tag_keys(
            Some(labels.transitive_tags.clone()).filter(|keys| !keys.is_empty()),
        )
        .set_source_identity(labels.source_identity.clone())
        .set_external_id(external_id.map(Into::into))
        .set_serial_number(proof.serial())
        .set_token_code(proof.code().map(Into::into));
    let reply = request.send().await.map_err(|error| {
        let action = format!("AssumeRole for {}", step.role.arn.as_str());
        let secrets = source.secrets().chain(proof.code()).chain(external_id);
        aws::problem(STS, &action, &error, secrets)
    });
    issued(reply?.credentials(), Some(&step.role))
}

pub(super) async fn session(
    resolver: &Resolver,
    plan: &Plan,
    step: &Session,
    source: &Credentials,
) -> Result<Credentials> {
    // STS opens no session for temporary credentials. They pass with no `mfa_serial`, so a role
    // that wants MFA sends the code itself, if it is refused without.
    if source.session_token.is_some() {
        return Ok(source.clone());
    }
    let proof = Proof::get(resolver, plan, step.mfa.as_ref()).await?;
    let sts = Sts { region: step.region.0.clone(), upstream: step.upstream.clone() };
    let call = async || {
        let (client, _turn) = connect(resolver, &sts, Some(source), proof.tries()).await?;
        let request = client
            .get_session_token()
            .duration_seconds(step.duration_seconds.0)
            .set_serial_number(proof.serial())
            .set_token_code(proof.code().map(Into::into));
        request.send().await.map_err(|error| {
            let secrets = source.secrets().chain(proof.code());
            aws::problem(STS, "GetSessionToken", &error, secrets)
        })
    };
    let reply = proof.judge(resolver, plan.key(), proof.send(call).await)?;
    let account_id = source.account_id.clone();
    Ok(Credentials { mfa_serial: proof.serial(), account_id, ..issued(reply.credentials(), None)? })
}

pub(super) async fn web_identity(
    resolver: &Resolver,
    plan: &Plan,
    step: &WebIdentity,
) -> Result<Credentials> {
    let token = match &step.token {
        WebToken::File(path) => {
            let places = resolver.context.places_of(path);
            file::off_the_loop(move || metadata::read_token(&file::first_of(&places))).await?
        }
        WebToken::Process(command) => {
            let output =
                process::run(resolver, Some(plan), "web_identity_token_process", command, &[])
                    .await?;
            let token = Some(Secret::new(String::from_utf8_lossy(&output).trim()))
                .filter(|it| !it.expose().is_empty());
            token.ok_or_else(|| {
                Problem::failed(
                    "web_identity_token_process printed no token",
                    "run it yourself to see why",
                )
            })?
        }
        WebToken::OAuth(oauth) => {
            oauth::token(resolver, plan, oauth, &step.role.sts.upstream).await?
        }
    };
    let (client, _turn) = connect(resolver, &step.role.sts, None, Tries::Three).await?;
    let request = client
        .assume_role_with_web_identity()
        .role_arn(step.role.arn.as_str())
        .role_session_name(&step.role.session_name)
        .set_duration_seconds(step.role.duration_seconds)
        .set_policy(step.role.policy.as_ref().and_then(|policy| policy.document_in(Form::Managed)))
        .set_policy_arns(managed(step.role.policy.as_deref(), &step.role.sts))
        .web_identity_token(token.expose());
    let reply = request.send().await.map_err(|error| {
        let action = format!("AssumeRoleWithWebIdentity for {}", step.role.arn.as_str());
        let mut problem = aws::problem(STS, &action, &error, [token.expose()]);
        if let Some(refusal) = &mut problem.refusal {
            // The next try has a new token.
            if matches!(step.token, WebToken::OAuth(_)) && refusal.code.starts_with("ExpiredToken")
            {
                return oauth::expired();
            }
            (refusal.issuer, refusal.audience) = oauth::issuer_and_audience(&token);
            // A connection's own OAuth server is trusted by its audience alone.
            if !matches!(step.token, WebToken::OAuth(_)) {
                refusal.subject = oauth::claim(&token, "sub");
            }
        }
        if is_denied(&problem) { problem.with_remedy(Remedy::SeeTrustPolicy) } else { problem }
    })?;
    issued(reply.credentials(), Some(&step.role))
}

#[derive(Clone, Debug, PartialEq)]
pub struct Identity {
    pub account: String,
    pub arn: String,
}

pub async fn identity(
    resolver: &Resolver,
    sts: &Sts,
    credentials: &Credentials,
) -> Result<Identity> {
    let (client, _turn) = connect(resolver, sts, Some(credentials), Tries::Three).await?;
    let reply = Box::pin(client.get_caller_identity().send()).await;
    let reply =
        reply.map_err(|e| aws::problem(STS, "GetCallerIdentity", &e, credentials.secrets()))?;
    let (account, arn) = reply.account.zip(reply.arn).ok_or_else(|| aws::incomplete(STS))?;
    Ok(Identity { account, arn })
}
