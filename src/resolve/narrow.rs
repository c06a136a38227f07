//! Puts a policy on credentials whose own step takes none. It never gives them as they are.

use aws_sdk_sts::error::ProvideErrorMetadata;

use super::Resolver;
use super::aws::{self, Tries};
use super::sts::{self, STS, connect, identity, is_denied, issued, managed};
use crate::model::arn::RoleArn;
use crate::model::policy::{Agent, Form};
use crate::model::step::{Narrow, Role};
use crate::model::{Credentials, Kind, Plan, Problem, Result};

const BY_ROLE: &str =
    "give the policy to a profile with role_arn, and this one as its source_profile";

pub(super) async fn credentials(
    resolver: &Resolver,
    plan: &Plan,
    step: &Narrow,
    source: &Credentials,
) -> Result<Credentials> {
    if source.session_token.is_none() {
        return federate(resolver, step, source).await;
    }
    if !step.policy.arns.is_empty() {
        return assume_again(resolver, step, source).await;
    }
    let may_assume = plan.source().is_some_and(|it| !it.step().can_only_be_scoped());
    match Box::pin(scope(resolver, step, source)).await {
        Err(refusal) if may_assume && matches!(refusal.kind, Kind::Refused | Kind::Invalid) => {
            fall_back(resolver, step, source).await.map_err(|other| match other.kind {
                Kind::Invalid => refusal,
                Kind::Refused => Problem {
                    message: format!("{}; and {}", refusal.message, other.message),
                    hint: format!("{}; or let the role trust itself", refusal.hint),
                    ..refusal
                },
                _ => other,
            })
        }
        result => result,
    }
}

async fn fall_back(
    resolver: &Resolver,
    step: &Narrow,
    source: &Credentials,
) -> Result<Credentials> {
    if !step.policy.is_always_inline() {
        return assume_again(resolver, step, source).await;
    }
    step.policy.check(Form::Inline)?;
    let step = Narrow { policy: step.policy.with_own_reads().into(), ..step.clone() };
    Ok(Credentials { is_inline: true, ..assume_again(resolver, &step, source).await? })
}

async fn scope(resolver: &Resolver, step: &Narrow, source: &Credentials) -> Result<Credentials> {
    step.policy.check(Form::Inline)?;
    let (client, _turn) = connect(resolver, &step.sts, Some(source), Tries::Three).await?;
    let agent = step.policy.agent.as_ref();
    let request = client
        .get_scoped_credentials()
        .set_policy(step.policy.document_in(Form::Inline))
        .set_scoped_session_description(agent.map(Agent::description));
    let mut reply =
        Box::pin(request.clone().set_duration_seconds(agent.map(|_| step.seconds)).send()).await;
    if reply
        .as_ref()
        .err()
        .and_then(|it| it.code())
        .is_some_and(|it| it.starts_with("InsufficientSessionLifetime"))
    {
        // It then ends with its source, which is sooner still.
        reply = Box::pin(request.send()).await;
    }
    let reply = reply.map_err(|error| {
        let problem = aws::problem(STS, "GetScopedCredentials", &error, source.secrets());
        let hint = match problem.refusal.as_ref().map(|it| &*it.code) {
            Some("AccessDenied") => format!("have this identity allowed sts:GetScopedCredentials on its account's `self`, or use one that is narrow already, or {BY_ROLE}"),
            Some("InvalidAction") => format!("use a regional endpoint of AWS's STS, or {BY_ROLE}"),
            Some("PackedPolicyTooLarge") => "name fewer services with --services, or shorten the policy".into(),
            _ => return problem,
        };
        problem.with_hint(hint)
    })?;
    let (account_id, role_arn) = (source.account_id.clone(), source.role_arn.clone());
    Ok(Credentials { account_id, role_arn, is_inline: true, ..issued(reply.credentials(), None)? })
}

fn last_name(arn: &str) -> &str {
    arn.rsplit(['/', ':']).next().unwrap_or_default()
}

async fn federate(resolver: &Resolver, step: &Narrow, source: &Credentials) -> Result<Credentials> {
    let who = identity(resolver, &step.sts, source).await?;
    let (client, _turn) = connect(resolver, &step.sts, Some(source), Tries::Three).await?;
    let request = client
        .get_federation_token()
        .name(format!("{:_<2.32}", last_name(&who.arn)))
        .duration_seconds(step.seconds)
        .set_policy(step.policy.document_in(Form::Managed))
        .set_policy_arns(managed(Some(&step.policy), &step.sts));
    let reply = request.send().await.map_err(|error| {
        let problem = aws::problem(STS, "GetFederationToken", &error, source.secrets());
        let hint = "allow the user sts:GetFederationToken, or use a profile with role_arn";
        if is_denied(&problem) { problem.with_hint(hint) } else { problem }
    })?;
    Ok(Credentials { account_id: Some(who.account), ..issued(reply.credentials(), None)? })
}

async fn assume_again(
    resolver: &Resolver,
    step: &Narrow,
    source: &Credentials,
) -> Result<Credentials> {
    let who = identity(resolver, &step.sts, source).await?;
    let role = RoleArn::behind(&who.arn).ok_or_else(|| {
        Problem::invalid("it cannot be limited by a managed policy, because its credentials are temporary and are not a role's", format!("give the policy's text with --policy, or {BY_ROLE}"))
    })?;
    // A session's ARN lacks the role's path, which the source may have given.
    let given = source.role_arn.as_deref().and_then(RoleArn::parse);
    let arn = given.filter(|given| given.is_same_role(&role)).unwrap_or(role);
    let (session_name, policy) = (last_name(&who.arn).into(), Some(step.policy.clone()));
    let duration_seconds = step.policy.agent.as_ref().map(|_| step.seconds);
    let role = Role { arn, session_name, duration_seconds, sts: step.sts.clone(), policy };
    sts::assume_plainly(resolver, role, source).await.map_err(|problem| match is_denied(&problem) {
        true => problem
            .with_hint(format!("let the role trust itself, or {BY_ROLE}"))
            .within("a session policy needs it to assume its own role again"),
        false => problem,
    })
}
