//! The keys that credkeep knows. Only these are ever named in a message, since any other word
//! on a line could be a pasted secret.

pub const ACCESS_KEY_ID: &str = "aws_access_key_id";
pub const SECRET_ACCESS_KEY: &str = "aws_secret_access_key";

pub const COMMANDS: [&str; 3] = ["credential_process", "mfa_process", TOKEN_PROCESS];
pub const TOKEN_PROCESS: &str = "web_identity_token_process";
/// aws-vault's, for AssumeRole.
pub const SESSION_LABELS: [&str; 3] =
    ["session_tags", "transitive_session_tags", "source_identity"];

/// Where SAML tools note the end of the session that they have saved.
pub const EXPIRIES: [&str; 8] = [
    "x_security_token_expires",
    "x_security_token_expiration",
    "aws_expiration",
    "aws_session_expiration",
    "aws_credential_expiration",
    "aws_token_expiration",
    "expiration",
    "expires_at",
];

/// Keys that decide whose credentials a profile gives.
pub const IDENTITY: [&str; 23] = [
    SESSION_LABELS[0],
    SESSION_LABELS[1],
    SESSION_LABELS[2],
    ACCESS_KEY_ID,
    SECRET_ACCESS_KEY,
    "aws_session_token",
    "aws_security_token",
    "aws_account_id",
    "credential_source",
    "duration_seconds",
    "external_id",
    "login_session",
    "mfa_serial",
    "role_arn",
    "role_session_name",
    "source_profile",
    "sso_account_id",
    "sso_region",
    "sso_registration_scopes",
    "sso_role_name",
    "sso_session",
    "sso_start_url",
    "web_identity_token_file",
];

/// Keys that give a profile credentials.
pub const SOURCES: [&str; 14] = [
    TOKEN_PROCESS,
    ACCESS_KEY_ID,
    SECRET_ACCESS_KEY,
    "credential_process",
    "credential_source",
    "login_session",
    "role_arn",
    "source_profile",
    "sso_account_id",
    "sso_region",
    "sso_role_name",
    "sso_session",
    "sso_start_url",
    "web_identity_token_file",
];

/// Whether a key says where a profile's credentials come from, as opposed to how they are used.
pub fn is_about_credentials(key: &str) -> bool {
    IDENTITY.contains(&key) || COMMANDS.contains(&key)
}

/// Goes by the last word of the name, since other tools keep secrets of their own in profiles.
pub fn is_secret(key: &str) -> bool {
    const LAST_WORDS: [&str; 12] = [
        "secret",
        "password",
        "passwd",
        "pass",
        "passphrase",
        "pin",
        "token",
        "seed",
        "apikey",
        "secretkey",
        "clientsecret",
        "secretaccesskey",
    ];
    const KEYS: [&str; 5] = ["secret", "access", "api", "private", "totp"];
    let mut words = key.rsplit(|c: char| !c.is_ascii_alphanumeric());
    let (last, before) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
    key == ACCESS_KEY_ID || LAST_WORDS.contains(&last) || (last == "key" && KEYS.contains(&before))
}

/// Settings that say nothing of identity.
const CLIENT_SETTINGS: [&str; 35] = [
    "account_id_endpoint_mode",
    "auth_scheme_preference",
    "ca_bundle",
    "cli_auto_prompt",
    "cli_binary_format",
    "cli_follow_urlparam",
    "cli_history",
    "cli_pager",
    "cli_timestamp_format",
    "defaults_mode",
    "disable_host_prefix_injection",
    "disable_request_compression",
    "endpoint_discovery_enabled",
    "endpoint_url",
    "ignore_configured_endpoint_urls",
    "max_attempts",
    "output",
    "parameter_validation",
    "region",
    "request_checksum_calculation",
    "request_min_compression_size_bytes",
    "response_checksum_validation",
    "retry_mode",
    "s3_disable_express_session_auth",
    "s3_disable_multiregion_access_points",
    "s3_use_arn_region",
    "sdk_ua_app_id",
    "services",
    "sigv4a_signing_region_set",
    "sts_regional_endpoints",
    "tcp_keepalive",
    "use_dualstack_endpoint",
    "use_fips_endpoint",
    "s3",
    "api_versions",
];

/// Whether the key takes a value on its own line, as opposed to sub-properties.
pub fn is_known_scalar(key: &str) -> bool {
    !["s3", "api_versions"].contains(&key)
        && [&IDENTITY[..], &COMMANDS, &CLIENT_SETTINGS].iter().any(|keys| keys.contains(&key))
}
