//! What in this shell would make an SDK pass credkeep by. Values are never shown.

use super::{Findings, Severity};
use crate::cli::Shell;
use crate::platform::env::{
    CONTAINER_URI, FILE_VARIABLES, NO_PROXY_VARIABLES, OVERRIDING_VARIABLES,
};
use crate::platform::{Paths, file};
use crate::profile::{self, keys};

pub const ENTER: &str = "run `eval \"$(credkeep env)\"`, or start the program with `credkeep exec`";

pub fn examine(shell: &Shell, findings: &mut Findings) {
    let env = &shell.actual;
    let connected = env.get_os(CONTAINER_URI).is_some();
    if !connected {
        findings.add(
            Severity::Note,
            "not_connected",
            "this shell does not point SDKs at credkeep's credentials endpoint",
            ENTER,
        );
    }
    // Outside credkeep's variables these are ordinary, and `env` and `exec` deal with them.
    let severity = if connected { Severity::Problem } else { Severity::Note };
    let harmless = ["AWS_ACCOUNT_ID", "AWS_CREDENTIAL_EXPIRATION", "AWS_ROLE_SESSION_NAME"];
    let set = OVERRIDING_VARIABLES
        .into_iter()
        .filter(|name| env.get_os(name).is_some() && !harmless.contains(name));
    let (profiles, others): (Vec<_>, Vec<_>) = set.partition(|name| name.ends_with("_PROFILE"));
    for (code, names) in [("key_variables", others), ("profile_variable", profiles)] {
        if !names.is_empty() {
            let message = format!("SDKs prefer {} to credkeep's endpoint", names.join(", "));
            findings.add(severity, code, message, format!("run `unset {}`", names.join(" ")));
        }
    }
    for (name, path) in
        FILE_VARIABLES.iter().zip([&shell.paths.aws_config, &shell.paths.aws_credentials])
    {
        if shell.env.get_os(name).is_some() && !path.exists() {
            let message = format!("{name} names {}, which does not exist", shell.paths.show(path));
            findings.add(Severity::Note, "missing_file", message, "mend the variable, or unset it");
        }
    }
    let Ok(seen) = Paths::new(env) else { return };
    let read = |path: &std::path::Path| file::read(path).ok().flatten().unwrap_or_default();
    let profiles = profile::parse(&read(&seen.aws_config), &read(&seen.aws_credentials));
    let sources =
        [keys::ACCESS_KEY_ID, "role_arn", "credential_process", "sso_account_id", "login_session"];
    if let Some((key, property)) = profiles
        .profiles
        .get("default")
        .and_then(|it| sources.iter().find_map(|key| Some((key, it.given(key)?))))
    {
        let path = if property.spot.file == profile::File::Config {
            &seen.aws_config
        } else {
            &seen.aws_credentials
        };
        let message = format!(
            "[default] has {key} ({}:{}), which SDKs prefer to credkeep's endpoint",
            seen.show(path),
            property.spot.line
        );
        findings.add(severity, "default_keys", message, ENTER);
    }
    let boto = env.get("BOTO_CONFIG").map_or_else(
        || vec![seen.home.join(".boto"), "/etc/boto.cfg".into()],
        |path| vec![seen.expand(path)],
    );
    for path in boto {
        if profile::parse(&[], &read(&path))
            .profiles
            .get("Credentials")
            .is_some_and(|it| it.given(keys::ACCESS_KEY_ID).is_some())
        {
            let message = format!(
                "{} has keys, which boto3 and the AWS CLI prefer to credkeep's endpoint",
                seen.show(&path)
            );
            findings.add(severity, "boto_config", message, ENTER);
        }
    }
    let bypasses =
        |hosts: &str| hosts.split(',').any(|host| ["*", "127.0.0.1"].contains(&host.trim()));
    let lists: Vec<_> = NO_PROXY_VARIABLES.iter().filter_map(|name| env.get(name)).collect();
    let proxy = ["HTTP_PROXY", "http_proxy", "ALL_PROXY", "all_proxy"]
        .into_iter()
        .find(|name| env.get_os(name).is_some());
    if let Some(proxy) =
        proxy.filter(|_| lists.is_empty() || !lists.iter().all(|hosts| bypasses(hosts)))
    {
        let message = format!(
            "{proxy} catches loopback, so some SDKs would send credkeep's token to the proxy"
        );
        findings.add(severity, "proxy", message, "add 127.0.0.1 to NO_PROXY and no_proxy");
    }
}
