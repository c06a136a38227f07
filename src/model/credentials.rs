use super::{Problem, Secret, Time};

#[derive(Clone, Debug)]
pub struct Credentials {
    pub access_key_id: Secret,
    pub secret_access_key: Secret,
    pub session_token: Option<Secret>,
    pub expiry: Option<Time>,
    pub account_id: Option<String>,
    pub role_arn: Option<String>,
    /// The device that opened this session. Roles that ask for it need no further code.
    pub mfa_serial: Option<String>,
    /// A session that a helper or another tool opened, perhaps with MFA.
    pub may_carry_mfa: bool,
    /// Their policy went to STS in its inline form, as GetScopedCredentials takes it.
    pub is_inline: bool,
    /// Set when these came from a sign-in that can no longer be renewed.
    pub login_due: Option<Problem>,
}

impl Credentials {
    pub fn new(access_key_id: &str, secret_access_key: &str, session_token: Option<&str>) -> Self {
        Self {
            access_key_id: Secret::new(access_key_id),
            secret_access_key: Secret::new(secret_access_key),
            session_token: session_token.filter(|token| !token.is_empty()).map(Secret::new),
            expiry: None,
            account_id: None,
            role_arn: None,
            mfa_serial: None,
            may_carry_mfa: false,
            is_inline: false,
            login_due: None,
        }
    }

    pub fn is_valid_at(&self, now: Time) -> bool {
        self.expiry.is_none_or(|expiry| now < expiry)
    }

    pub fn secrets(&self) -> impl Iterator<Item = &str> {
        [&self.secret_access_key].into_iter().chain(&self.session_token).map(Secret::expose)
    }
}
