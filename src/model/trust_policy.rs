//! The statement with which a role trusts a caller, in a form that IAM takes.

use serde_json::{Value, json};

use super::arn::RoleArn;
use super::problem::Refusal;

/// IAM Identity Center makes its roles under this path, with names that start so.
const PORTAL_PATH: &str = "aws-reserved/sso.amazonaws.com/";
const PORTAL_NAME: &str = "AWSReservedSSO_";
/// IAM knows these by name, and has no provider's ARN for them.
const BUILT_IN_ISSUERS: [&str; 2] = ["accounts.google.com", "cognito-identity.amazonaws.com"];

/// What may tell the path of a session's role, which the session's ARN leaves out.
#[derive(Default)]
pub struct Clues<'a> {
    /// The role that the credentials came with.
    pub role_arn: Option<&'a str>,
    pub portal_region: Option<&'a str>,
}

/// Trusts the user, or the role of the session, that has this ARN. IAM refuses a role without its
/// path.
pub fn for_caller(arn: &str, clues: &Clues) -> Value {
    let trusting = |arn: &str| json!({"Effect": "Allow", "Principal": {"AWS": arn}});
    let Some(role) = RoleArn::behind(arn) else { return trusting(arn) };
    let given = clues.role_arn.and_then(RoleArn::parse).filter(|it| it.is_same_role(&role));
    let role = given.unwrap_or(role);
    let of_portal = role.as_str().split_once(":role/").filter(|it| it.1.starts_with(PORTAL_NAME));
    let Some((account, name)) = of_portal else { return trusting(role.as_str()) };
    let folder = format!("{account}:role/{PORTAL_PATH}");
    match clues.portal_region.filter(|region| !region.is_empty()) {
        Some("us-east-1") => trusting(&format!("{folder}{name}")),
        Some(region) => trusting(&format!("{folder}{region}/{name}")),
        // A principal takes no wildcard, but a condition does.
        None => {
            let mut statement = trusting(&format!("{account}:root"));
            let arns = [format!("{folder}{name}"), format!("{folder}*/{name}")];
            statement["Condition"] = json!({"ArnLike": {"aws:PrincipalArn": arns}});
            statement
        }
    }
}

/// Trusts the web identity token that `role` refused. An issuer such as GitHub signs for all its
/// customers, so IAM refuses a policy for it that names no subject.
pub fn for_token(role: &RoleArn, refusal: &Refusal) -> Option<Value> {
    let issuer = refusal.issuer.as_deref().unwrap_or("ISSUER-OF-THE-TOKEN");
    let issuer = issuer.split_once("://").map_or(issuer, |(_, rest)| rest);
    let provider = match BUILT_IN_ISSUERS.contains(&issuer) {
        true => issuer.into(),
        false => format!("{}:oidc-provider/{issuer}", role.as_str().split_once(":role/")?.0),
    };
    let audience = refusal.audience.as_deref().unwrap_or("AUDIENCE-OF-THE-TOKEN");
    let mut claims = json!({format!("{issuer}:aud"): audience});
    if let Some(subject) = &refusal.subject {
        claims[format!("{issuer}:sub")] = json!(subject);
    }
    Some(json!({
        "Effect": "Allow",
        "Principal": {"Federated": provider},
        "Action": "sts:AssumeRoleWithWebIdentity",
        "Condition": {"StringEquals": claims},
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    const IAM: &str = "arn:aws:iam::111111111111";

    fn principal(name: &str, clues: &Clues) -> Value {
        let session = format!("arn:aws:sts::111111111111:assumed-role/{name}/me");
        for_caller(&session, clues)["Principal"]["AWS"].take()
    }

    #[test]
    fn a_portals_role_has_its_region_in_the_path_outside_us_east_1() {
        let of = |region| {
            principal("AWSReservedSSO_Dev_0a", &Clues { portal_region: region, role_arn: None })
        };
        let folder = format!("{IAM}:role/aws-reserved/sso.amazonaws.com");
        assert_eq!(of(Some("us-east-1")), format!("{folder}/AWSReservedSSO_Dev_0a"));
        assert_eq!(of(Some("eu-west-1")), format!("{folder}/eu-west-1/AWSReservedSSO_Dev_0a"));
        assert_eq!([of(Some("")), of(None)], [&*format!("{IAM}:root"); 2]);
    }

    #[test]
    fn the_path_that_came_with_the_credentials_counts_only_for_that_role() {
        let given = format!("{IAM}:role/service-role/Build");
        let clues = Clues { role_arn: Some(&given), portal_region: None };
        assert_eq!(principal("Build", &clues), given);
        assert_eq!(principal("Other", &clues), format!("{IAM}:role/Other"));
    }

    #[test]
    fn google_is_named_without_an_arn() {
        let role = RoleArn::parse(&format!("{IAM}:role/Web")).unwrap();
        let issuer = Some("https://accounts.google.com".into());
        let statement = for_token(&role, &Refusal { issuer, ..Refusal::default() }).unwrap();
        assert_eq!(statement["Principal"]["Federated"], "accounts.google.com");
    }
}
