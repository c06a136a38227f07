//! `connection:NAME`: an originating identity, and the role that it assumes.
//!
//! ```text
//! [connection billing]
//! RoleArn = arn:aws:iam::123456789012:role/Billing
//! UseIAM = true
//! IAMUserAccessKey = AKIA…
//! IAMUserAccessSecret = keyring:billing
//! ```

use super::profile::Planner;
use super::{Entry, Parsed, Source, env};
use crate::model::arn::RoleArn;
use crate::model::plan::Place;
use crate::model::step::{AssumeRole, Keys, OAuth, Role, SecretRef, Step, WebIdentity, WebToken};
use crate::model::{Id, Plan, Problem, Result, Secret};
use crate::profile::encoding;
use crate::settings::connection::{Connection, Method, Origin, SecretField};

const WEB_IDENTITY_VARIABLES: [&str; 3] =
    ["AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_ROLE_ARN", "AWS_ROLE_SESSION_NAME"];

pub(super) struct ConnectionSource;

impl Source for ConnectionSource {
    fn kind(&self) -> &str {
        "connection"
    }

    fn list(&self, parsed: &Parsed) -> Vec<Entry> {
        let inputs = parsed.inputs;
        let entry = |(name, connection): (&String, &Result<Connection>)| {
            let id = Id::new("connection", name);
            let place = Place::named(&inputs.paths.show(&inputs.paths.settings));
            let unplanned = Err(Problem::invalid("it has no plan", "check its section"));
            let mut entry = Entry::new(id, place, parsed.endpoints.sts(None, None), unplanned);
            entry.plan = connection.as_ref().map_err(Clone::clone).and_then(|connection| {
                entry.place = connection.place.clone();
                entry.region.clone_from(&connection.region);
                entry.region_is_fixed = connection.region.is_some();
                entry.warnings.clone_from(&connection.warnings);
                Builder { parsed, connection, entry: &mut entry }.plan()
            });
            entry
        };
        inputs.settings.connections.iter().map(entry).collect()
    }
}

struct Builder<'a> {
    parsed: &'a Parsed<'a>,
    connection: &'a Connection,
    entry: &'a mut Entry,
}

impl Builder<'_> {
    fn plan(&mut self) -> Result<Plan> {
        let place = self.connection.place.clone();
        let destination = match &self.connection.method {
            Method::DefaultChain { role, .. } => role.as_ref(),
            Method::Iam { role, .. } => Some(role),
            Method::OAuth(oauth) => Some(&oauth.role),
        };
        let region = self.connection.region.as_deref();
        self.entry.sts =
            self.parsed.endpoints.sts(region, destination.and_then(RoleArn::partition));
        let source = match &self.connection.method {
            Method::DefaultChain { profile, .. } => self.default_chain(profile.as_deref())?,
            Method::Iam { access_key, secret, .. } => {
                let keys = Keys {
                    access_key_id: self.secret(access_key)?,
                    secret_access_key: self.secret(secret)?,
                    session_token: None,
                    account_id: None,
                    expiry: None,
                };
                Plan::base(Step::Keys(keys), access_key.place.clone())
            }
            Method::OAuth(method) => {
                let token = WebToken::OAuth(Box::new(OAuth {
                    url: method.url.clone(),
                    grant_type: method.grant_type.clone(),
                    scope: method.scope.clone(),
                    client_id: self.secret(&method.client_id)?,
                    client_secret: self.secret(&method.client_secret)?,
                }));
                let step = WebIdentity { token, role: self.role(&method.role) };
                return Ok(Plan::base(Step::WebIdentity(Box::new(step)), place));
            }
        };
        let Some(arn) = destination else { return Ok(source) };
        let external_id = self.connection.external_id.clone();
        let step =
            AssumeRole { role: self.role(arn), external_id, labels: Default::default(), mfa: None };
        Ok(source.then(Step::AssumeRole(Box::new(step)), place))
    }

    fn role(&self, arn: &RoleArn) -> Role {
        let mut sts = self.entry.sts.clone();
        sts.region = self.parsed.endpoints.sts(Some(&sts.region), arn.partition()).region;
        let session_name = self.parsed.session_name(self.entry.id.name());
        Role { arn: arn.clone(), session_name, duration_seconds: None, sts, policy: None }
    }

    fn reads(&mut self, variables: &[&str]) {
        self.entry.variables.extend(variables.iter().map(ToString::to_string));
    }

    /// The first step of the SDKs' chain that is configured. A broken one is not passed over.
    fn default_chain(&mut self, profile: Option<&str>) -> Result<Plan> {
        let inputs = self.parsed.inputs;
        inputs.aws_files.as_ref().map_err(Clone::clone)?;
        if let Some(name) = profile {
            return self.profile(name);
        }
        let base = |step| Ok(Plan::base(step, Place::named("this shell's variables")));
        self.reads(&env::KEY_VARIABLES);
        if let Some(step) = env::keys(&inputs.env)? {
            return base(step);
        }
        self.reads(&["AWS_PROFILE", "AWS_DEFAULT_PROFILE"]);
        if let Some(name) = inputs.env.profile().or(self.parsed.has_default().then_some("default"))
        {
            return self.profile(name);
        }
        self.reads(&WEB_IDENTITY_VARIABLES);
        if let [Some(file), arn, name] = WEB_IDENTITY_VARIABLES.map(|name| inputs.env.get(name)) {
            let mut role =
                self.role(&arn.and_then(|arn| self.parsed.endpoints.role(arn)).ok_or_else(
                    || Problem::invalid("AWS_ROLE_ARN is not a role's ARN", env::SET_IT),
                )?);
            role.session_name = name.map_or(role.session_name, Into::into);
            let token = WebToken::File(inputs.paths.expand(file));
            return base(Step::WebIdentity(Box::new(WebIdentity { token, role })));
        }
        self.reads(&env::CONTAINER_VARIABLES);
        if let Some(step) = env::container(self.parsed)? {
            return base(step);
        }
        self.reads(&env::INSTANCE_VARIABLES);
        base(env::instance(&inputs.env, None, None).ok_or_else(|| {
            let message = "the default chain finds no credentials in variables, the shared files, \
                           web identity or a container, and instance metadata is turned off";
            Problem::invalid(message, "name a profile in RoleArn, as [profile]arn:…")
                .at(&self.connection.place)
        })?)
    }

    fn profile(&mut self, name: &str) -> Result<Plan> {
        let (parsed, name) = self.parsed.in_sdk_store(name).unwrap_or((self.parsed, name));
        let (name, section) = parsed.profiles.profiles.get_key_value(name).ok_or_else(|| {
            let message = format!("its profile \"{name}\" does not exist");
            Problem::invalid(message, "`credkeep list` shows the profiles")
                .at(&self.connection.place)
        })?;
        let region = self.connection.region.as_deref().or_else(|| section.text("region"));
        let mut planner = Planner::new(parsed, region);
        let plan = planner.plan(name, section);
        self.entry.region = region.map(Into::into);
        self.entry.sts = planner.sts();
        self.entry.has_own_regions = planner.endpoints.has_own_regions;
        self.entry.variables.append(&mut planner.variables);
        self.entry.settings_of = Some(Id::new("profile", name));
        plan.map_err(|problem| problem.within(format_args!("it rests on profile \"{name}\"")))
    }

    /// Files and variables are read into the plan, so that a change to one is a new plan.
    fn secret(&mut self, field: &SecretField) -> Result<SecretRef> {
        let inputs = self.parsed.inputs;
        let value = match &field.origin {
            Origin::Literal(secret) => Ok(secret.clone()),
            Origin::Keyring(name) => {
                let index = inputs.keyring.as_ref().map_err(Clone::clone)?;
                return Ok(SecretRef::Keyring(index.item(format!("secret:{name}"))));
            }
            Origin::Variable(name) => {
                self.reads(&[name]);
                inputs.env.get(name).map(Secret::new).ok_or_else(|| {
                    Problem::invalid(format!("this shell has no {name}"), env::SET_IT)
                })
            }
            Origin::File(path) => match inputs.secret_files.get(&inputs.paths.expand(path)) {
                Some(Ok(bytes)) if !bytes.trim_ascii().is_empty() => {
                    let text = encoding::decode(bytes).text;
                    let line = text.strip_suffix('\n').map(|t| t.strip_suffix('\r').unwrap_or(t));
                    Ok(Secret::new(line.unwrap_or(&text)))
                }
                Some(Err(problem)) => Err(problem.clone()),
                _ => Err(Problem::invalid(
                    format!("{path} is missing or empty"),
                    "put the secret in it",
                )),
            },
        };
        value.map(SecretRef::Value).map_err(|problem| problem.within(field.name).at(&field.place))
    }
}
