//! `explain`: a plan in words, and what a role that denies access would need.

use serde_json::{Value, json};

use super::Exchange;
use crate::broker::caller::Caller;
use crate::cache::Asker;
use crate::model::control::{ExplainedStep, Explanation, SessionPolicy};
use crate::model::policy::Form;
use crate::model::step::{Role, SecretRef, Step, Sts, WebToken};
use crate::model::trust_policy::{self, Clues};
use crate::model::{Plan, Problem, Result, call};
use crate::resolve::sts;

/// Until a session has been made, only its source's credentials and AWS can tell which call it takes.
fn may_be_wider(caller: &Caller, plan: &Plan) -> Option<String> {
    let (Step::Narrow(step), Some(source)) = (plan.step(), plan.source()) else { return None };
    let is_made = caller.engine.cache.report(plan).is_some_and(|it| it.held.is_some());
    let is_open =
        !is_made && !source.step().can_only_be_scoped() && caller.form_of(plan) == Form::Inline;
    let case = match step.policy.is_always_inline() {
        true => "its source gives long-term keys",
        false => "its source gives long-term keys, or AWS will not scope its session",
    };
    (is_open && step.policy.has_reads_of_aws(Form::Managed))
        .then(|| format!("if {case}, the reads are AWS's ReadOnlyAccess, which is wider; --services rules that out"))
}

impl Exchange {
    /// A connection is tried, since its identities are known only to AWS. Any other id is
    /// explained from its plan and the cache.
    pub async fn explain(&mut self, call::Explain(target): call::Explain) -> Result<Explanation> {
        let caller = &self.caller.clone();
        let chosen = self.choose(&target).await?;
        let (catalog, id) = (caller.catalog(), chosen.id);
        let entry = catalog.find(&id)?;
        let plan = caller.plan(&id, chosen.sts_region.as_deref())?;
        let sts = entry.sts_in(&chosen.region.name);
        let tried = id.kind() == "connection";
        let problem = match tried {
            true => caller
                .engine
                .cache
                .get(&plan, caller.context(), Asker::Person)
                .await
                .and_then(Result::err),
            false => caller.engine.cache.report(&plan).and_then(|report| report.problem),
        };
        let mut explanation = Explanation {
            place: entry.place.to_string(),
            region: chosen.region.name,
            region_from: chosen.region.from,
            steps: plan
                .in_order()
                .into_iter()
                .map(|p| ExplainedStep { step: describe(caller, p), place: p.place().to_string() })
                .collect(),
            originating: None,
            destination: None,
            warnings: entry.warnings.iter().map(ToString::to_string).collect(),
            trust_policy: trust_policy(caller, &plan, &sts).await,
            session_policy: plan.step().policy().map(|policy| {
                let form = caller.form_of(&plan);
                SessionPolicy {
                    in_words: policy.in_words(form),
                    document: policy.document_in(form),
                    arns: policy.arns_in(form, &sts.region),
                }
            }),
            problem: problem.map(|problem| problem.about(&id)),
            id,
        };
        explanation.warnings.extend(may_be_wider(caller, &plan));
        if tried {
            let role = plan.step().role().map(|role| role.arn.as_str().to_owned());
            let origin = plan.source().filter(|_| role.is_some()).unwrap_or(&plan);
            let own = match origin.step() {
                Step::WebIdentity(step) if role.is_some() && plan.source().is_none() => {
                    Some(token_origin(caller, &step.token))
                }
                _ => arn_of(caller, origin, &sts).await,
            };
            let own = own
                .unwrap_or_else(|| format!("{} (AWS did not say whose)", describe(caller, origin)));
            explanation.destination =
                Some(role.unwrap_or_else(|| format!("{own}, served as it is")));
            explanation.originating = Some(own);
        }
        Ok(explanation)
    }
}

async fn arn_of(caller: &Caller, plan: &Plan, sts: &Sts) -> Option<String> {
    let held = caller.engine.cache.report(plan)?.held?;
    Some(sts::identity(&caller.resolver(), sts, &held.credentials).await.ok()?.arn)
}

/// A URL without the parts that may hold a secret.
fn bare(url: &str) -> String {
    url::Url::parse(url).map_or("a URL".into(), |url| {
        format!("{}{}", url.origin().ascii_serialization(), url.path())
    })
}

fn token_origin(caller: &Caller, token: &WebToken) -> String {
    match token {
        WebToken::File(path) => format!("the web identity token in {}", caller.paths().show(path)),
        WebToken::Process(command) => format!("the web identity token from {}", command.program),
        WebToken::OAuth(oauth) => format!("the OAuth client of {}", bare(oauth.url.expose())),
    }
}

fn assuming(role: &Role) -> String {
    let seconds = role.duration_seconds.unwrap_or(3600);
    let upstream = &role.sts.upstream;
    let at = match (&upstream.url, upstream.fips, upstream.dual_stack) {
        (Some(url), ..) => &format!(" at {}", bare(url)),
        (None, true, true) => " at its FIPS dual-stack host",
        (None, true, false) => " at its FIPS host",
        (None, false, true) => " at its dual-stack host",
        (None, false, false) => "",
    };
    format!(
        "assume {} as {} for {seconds} s{}, by STS in {}{at}",
        role.arn.as_str(),
        role.session_name,
        if role.policy.is_some() { ", under a session policy" } else { "" },
        role.sts.region
    )
}

fn describe(caller: &Caller, plan: &Plan) -> String {
    let code_from = |step: &Step| {
        step.program().map(|program| format!(", with a code from {program}")).unwrap_or_default()
    };
    match plan.step() {
        Step::Keys(keys) if keys.session_token.is_some() => {
            "static keys with a session token".into()
        }
        Step::Keys(keys) if matches!(keys.secret_access_key, SecretRef::Keyring(_)) => {
            "keys from the store".into()
        }
        Step::Keys(_) => "static keys".into(),
        Step::Stored(item) => format!("the stored keys {}", item.name),
        Step::Process(step) if step.plugin_revision.is_some() => {
            format!("the plugin {}", step.command.program)
        }
        Step::Process(step) if step.saved.is_some() => format!(
            "the saved session while it lasts, then the credential_process {}",
            step.command.program
        ),
        Step::Process(step) => format!("the credential_process {}", step.command.program),
        Step::Sso(step) => format!(
            "the role {} in {}, by the IAM Identity Center sign-in {}",
            step.role_name,
            step.account_id,
            step.portal.name()
        ),
        Step::ConsoleLogin(step) => format!("the `aws login` session {}", step.session),
        Step::WebIdentity(step) => {
            format!("with {}, {}", token_origin(caller, &step.token), assuming(&step.role))
        }
        Step::Instance { endpoint } => format!("the instance role, from {}", bare(endpoint)),
        Step::Container(step) => format!("the container's role, from {}", bare(step.url.expose())),

        Step::Narrow(step) => {
            let source = plan.source().map(Plan::step);
            let by = match source.and_then(Step::is_long_term) {
                Some(true) => "GetFederationToken",
                _ if !step.policy.arns.is_empty() => {
                    "GetFederationToken, or by assuming the role again"
                }
                _ if source.is_some_and(Step::can_only_be_scoped) => "GetScopedCredentials",
                Some(false) => "GetScopedCredentials, or else by assuming the role again",
                None => {
                    "GetScopedCredentials, or else by assuming the role again; for long-term keys, by GetFederationToken"
                }
            };
            format!("apply the session policy, by {by}")
        }
        step @ Step::Session(session) => match &session.mfa {
            None => "open a GetSessionToken session".into(),
            Some(mfa) => {
                let unsure =
                    plan.source().is_some_and(|source| source.step().is_long_term().is_none());
                let caveat = if unsure {
                    "; if the source is temporary and STS wants a code, each renewal needs one instead"
                } else {
                    ""
                };
                format!(
                    "open an MFA session with {}{}; one code serves every role that shares it{caveat}",
                    mfa.serial,
                    code_from(step)
                )
            }
        },
        step @ Step::AssumeRole(hop) => {
            let external = if hop.external_id.is_some() { ", with an external id" } else { "" };
            let mfa = hop.mfa.as_ref().filter(|_| plan.needs_code_each_renewal());
            let mfa = mfa.map(|mfa| {
                format!("; each renewal needs a new MFA code for {}{}", mfa.serial, code_from(step))
            });
            let labels = &hop.labels;
            let tags = labels.tags.iter().map(|(key, value)| format!(", tagged {key}={value}"));
            let labels: String =
                tags.chain(labels.source_identity.iter().map(|it| format!(", for {it}"))).collect();
            format!("{}{external}{labels}{}", assuming(&hop.role), mfa.unwrap_or_default())
        }
    }
}

/// For the first step that AWS denied.
async fn trust_policy(caller: &Caller, plan: &Plan, sts: &Sts) -> Option<Value> {
    // It may have been denied in another region, or under a session policy.
    let reports = caller.engine.cache.reports();
    let failed = |prefix: &Plan| {
        let same = reports.iter().filter(|it| it.plan.listed_key() == prefix.listed_key());
        same.filter_map(|it| it.problem.clone()).find(sts::is_denied)
    };
    let (denied, problem): (_, Problem) =
        plan.in_order().into_iter().find_map(|p| Some((p, failed(p)?)))?;
    let refusal = problem.refusal?;
    let statement = match denied.step() {
        Step::AssumeRole(step) => {
            let mut statement = trusting(caller, denied.source()?, sts).await;
            let needs = [
                (!step.labels.tags.is_empty(), "sts:TagSession"),
                (step.labels.source_identity.is_some(), "sts:SetSourceIdentity"),
            ];
            let more: Vec<_> = needs.into_iter().filter(|it| it.0).map(|it| it.1).collect();
            statement["Action"] = match more.is_empty() {
                true => "sts:AssumeRole".into(),
                false => [vec!["sts:AssumeRole"], more].concat().into(),
            };
            if let Some(external_id) = &step.external_id {
                statement["Condition"]["StringEquals"] = json!({"sts:ExternalId": external_id});
            }
            statement
        }
        Step::WebIdentity(step) => trust_policy::for_token(&step.role.arn, &refusal)?,
        _ => return None,
    };
    Some(json!({"Version": "2012-10-17", "Statement": [statement]}))
}

async fn trusting(caller: &Caller, source: &Plan, sts: &Sts) -> Value {
    let arn = match source.step().role() {
        Some(role) => Some(role.arn.as_str().to_owned()),
        None => arn_of(caller, source, sts).await,
    };
    let held = caller.engine.cache.report(source).and_then(|report| report.held);
    let clues = Clues {
        role_arn: held.as_ref().and_then(|held| held.credentials.role_arn.as_deref()),
        portal_region: match source.step() {
            Step::Sso(step) => Some(&step.portal.region),
            _ => None,
        },
    };
    trust_policy::for_caller(arn.as_deref().unwrap_or("ARN-OF-THE-ORIGINATING-IDENTITY"), &clues)
}
