//! `[connection NAME]`: the authentication object of Keyfactor's AWS integrations.

use super::sections::{Field, Section};
use crate::model::arn::{self, RoleArn};
use crate::model::plan::Place;
use crate::model::{Problem, Result, Secret, region, text};

pub const FIELDS: [&str; 14] = [
    "RoleArn",
    "Region",
    "UseDefaultSdkAuth",
    "DefaultSdkAssumeRole",
    "UseIAM",
    "IAMUserAccessKey",
    "IAMUserAccessSecret",
    "UseOAuth",
    "OAuthUrl",
    "OAuthGrantType",
    "OAuthScope",
    "OAuthClientId",
    "OAuthClientSecret",
    "ExternalId",
];

pub const SECRET_FIELDS: [&str; 4] =
    ["IAMUserAccessKey", "IAMUserAccessSecret", "OAuthClientId", "OAuthClientSecret"];

const METHODS: [&str; 3] = ["UseDefaultSdkAuth", "UseIAM", "UseOAuth"];

#[derive(Debug)]
pub struct Connection {
    pub place: Place,
    pub region: Option<String>,
    pub external_id: Option<Secret>,
    pub method: Method,
    pub warnings: Vec<Problem>,
}

#[derive(Debug)]
pub enum Method {
    /// `role` is set only when it is to be assumed.
    DefaultChain {
        profile: Option<String>,
        role: Option<RoleArn>,
    },
    Iam {
        access_key: SecretField,
        secret: SecretField,
        role: RoleArn,
    },
    OAuth(Box<OAuthMethod>),
}

#[derive(Debug)]
pub struct OAuthMethod {
    pub url: Secret,
    pub grant_type: String,
    pub scope: Option<String>,
    pub client_id: SecretField,
    pub client_secret: SecretField,
    pub role: RoleArn,
}

#[derive(Debug)]
pub struct SecretField {
    pub name: &'static str,
    pub place: Place,
    pub origin: Origin,
}

#[derive(Debug, PartialEq)]
pub enum Origin {
    Literal(Secret),
    File(String),
    Variable(String),
    Keyring(String),
}

impl Origin {
    pub fn parse(text: &str) -> Self {
        match text.split_once(':') {
            Some(("file", path)) => Self::File(path.into()),
            Some(("env", name)) => Self::Variable(name.into()),
            Some(("keyring", name)) => Self::Keyring(name.into()),
            _ => Self::Literal(Secret::new(text)),
        }
    }
}

impl Connection {
    pub fn read(section: &Section) -> Result<Self> {
        section.check(&FIELDS)?;
        let flag = |name| section.get(name).map_or(Ok(false), |field| field.boolean(name));
        let mut on = Vec::new();
        for method in METHODS {
            on.extend(flag(method)?.then_some(method));
        }
        let [chosen] = on[..] else {
            let message = match on.len() {
                0 => "no authentication method is on".into(),
                _ => format!("more than one authentication method is on: {}", on.join(", ")),
            };
            let hint = format!("set exactly one of {} to true", METHODS.join(", "));
            return Err(Problem::invalid(message, hint).at(&section.place));
        };
        let missing = |name: &str| {
            Problem::invalid(format!("{chosen} needs {name}"), format!("add {name} to the section"))
                .at(&section.place)
        };
        let needed = |name| section.get(name).ok_or_else(|| missing(name));
        let secret = |name| {
            let Field { value, place, .. } = needed(name)?;
            Ok(SecretField { name, place: place.clone(), origin: Origin::parse(value.expose()) })
        };
        let (profile, role) = section.get("RoleArn").map_or(Ok((None, None)), read_role)?;
        let needed_role = || role.clone().ok_or_else(|| missing("RoleArn"));
        let mut warnings = Vec::new();
        let unused = |message| Problem::invalid(message, "remove it").at(&section.place);
        if profile.is_some() && chosen != "UseDefaultSdkAuth" {
            warnings.push(unused("the [profile] in RoleArn counts only with UseDefaultSdkAuth"));
        }
        let method = match chosen {
            "UseIAM" => Method::Iam {
                role: needed_role()?,
                access_key: secret("IAMUserAccessKey")?,
                secret: secret("IAMUserAccessSecret")?,
            },
            "UseOAuth" => Method::OAuth(Box::new(OAuthMethod {
                role: needed_role()?,
                url: read_url(needed("OAuthUrl")?)?,
                grant_type: section
                    .get("OAuthGrantType")
                    .map_or("client_credentials", Field::plain)
                    .into(),
                scope: section.get("OAuthScope").map(|field| field.plain().into()),
                client_id: secret("OAuthClientId")?,
                client_secret: secret("OAuthClientSecret")?,
            })),
            _ => {
                let role = flag("DefaultSdkAssumeRole")?.then(needed_role).transpose()?;
                Method::DefaultChain { profile, role }
            }
        };
        // A secret keeps every character, so quotes and comments cannot be taken off it.
        for name in SECRET_FIELDS {
            let Some(field) = section.get(name) else { continue };
            let (whole, plain) = (field.value.expose(), field.plain());
            if !whole.starts_with(plain) || whole[plain.len()..].trim_start().starts_with("# ") {
                let message = format!("{name} has quotes or a comment, which count as part of it");
                warnings.push(
                    Problem::invalid(message, "take them off, unless they belong to it")
                        .at(&field.place),
                );
            }
        }
        let external_id = section.get("ExternalId").map(read_external_id).transpose()?;
        if external_id.is_some() && chosen == "UseOAuth" {
            warnings.push(unused(
                "ExternalId is not sent: AssumeRoleWithWebIdentity has no such field",
            ));
        }
        let region = section.get("Region").map(|f| read_region(f, role.as_ref())).transpose()?;
        Ok(Self { place: section.place.clone(), region, external_id, method, warnings })
    }

    /// The name, then the secret proper.
    fn secret_fields(&self) -> Vec<&SecretField> {
        match &self.method {
            Method::DefaultChain { .. } => Vec::new(),
            Method::Iam { access_key, secret, .. } => vec![access_key, secret],
            Method::OAuth(oauth) => vec![&oauth.client_id, &oauth.client_secret],
        }
    }

    pub fn origins(&self) -> impl Iterator<Item = &Origin> {
        self.secret_fields().into_iter().map(|field| &field.origin)
    }

    pub fn has_literal_secret(&self) -> bool {
        matches!(self.origins().last(), Some(Origin::Literal(_)))
    }
}

/// `arn:…`, `[profile]arn:…`, or `[profile]` alone.
fn read_role(field: &Field) -> Result<(Option<String>, Option<RoleArn>)> {
    let text = field.plain();
    let (profile, arn) = match text.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((profile, arn)) => (Some(profile.trim().to_owned()), arn.trim()),
        None => (None, text),
    };
    let role = RoleArn::parse(arn);
    if role.is_none() && !arn.is_empty() {
        let hint = format!("write it as {}", RoleArn::FORM);
        return Err(Problem::invalid("RoleArn is not a role's ARN", hint).at(&field.place));
    }
    Ok((profile.filter(|profile| !profile.is_empty()), role))
}

fn read_region(field: &Field, role: Option<&RoleArn>) -> Result<String> {
    let region = field.plain();
    if region.contains([',', ';', ' ', '[']) {
        let hint = "write one region, and add a connection for each other one";
        return Err(Problem::invalid("Region is a list", hint).at(&field.place));
    }
    region::check(region, role.and_then(RoleArn::partition)).map_err(|p| p.at(&field.place))?;
    Ok(region.into())
}

fn read_external_id(field: &Field) -> Result<Secret> {
    if !arn::is_external_id(field.plain()) {
        let problem =
            Problem::invalid("ExternalId is not one that STS takes", arn::EXTERNAL_ID_RULE);
        return Err(problem.at(&field.place));
    }
    Ok(Secret::new(field.plain()))
}

fn read_url(field: &Field) -> Result<Secret> {
    let bad = |message, hint| Err(Problem::invalid(message, hint).at(&field.place));
    let Ok(url) = url::Url::parse(field.plain()) else {
        return bad("OAuthUrl is not a URL", "write it as https://HOST/PATH");
    };
    if url.scheme() != "https" && !(url.scheme() == "http" && text::is_loopback(&url)) {
        return bad("OAuthUrl must be https, or http on loopback", "use the server's https URL");
    }
    if !url.username().is_empty() || url.password().is_some() {
        return bad("OAuthUrl holds a user name", "use OAuthClientId and OAuthClientSecret");
    }
    Ok(Secret::new(url.as_str()))
}
