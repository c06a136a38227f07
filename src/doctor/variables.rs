//! What in this shell would make an SDK pass credkeep by. Values are never shown.

use super::{Findings, Severity};
use crate::client::{Shell, signer};
use crate::launch::bare::{self, Rival};
use crate::platform::Paths;
use crate::platform::env::{
    CONTAINER_URI, FILE_VARIABLES, JAVA_CREDENTIALS_FILE, NO_PROXY_VARIABLES, OVERRIDING_VARIABLES,
};
use crate::platform::file;

pub const ENTER: &str = "run `eval \"$(credkeep env)\"`, or start the program with `credkeep exec`";

pub fn examine(shell: &Shell, findings: &mut Findings) {
    let env = &shell.actual;
    let has_keys = env.is_exported("AWS_ACCESS_KEY_ID");
    let connected = has_keys || env.get_os(CONTAINER_URI).is_some();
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
    let harmless = ["AWS_CREDENTIAL_EXPIRATION", "AWS_ROLE_SESSION_NAME"];
    let is_granted = signer::has_granted_url(env);
    // `grant --format` points each file variable at no file.
    let is_own = |name: &str| {
        env.is_exported(name)
            || (is_granted
                && name == JAVA_CREDENTIALS_FILE
                && env.get(name) == env.get("BOTO_CONFIG"))
    };
    let set = OVERRIDING_VARIABLES
        .into_iter()
        .filter(|name| env.get_os(name).is_some() && !is_own(name) && !harmless.contains(name));
    let (profiles, others): (Vec<_>, Vec<_>) = set.partition(|name| name.ends_with("_PROFILE"));
    for (code, names) in [("key_variables", others), ("profile_variable", profiles)] {
        if !names.is_empty() {
            let message = format!("SDKs prefer {} to credkeep's endpoint", names.join(", "));
            // With no profile at all, SDKs would go back to `[default]`.
            let unset = format!("run `unset {}`", names.join(" "));
            let fix = if connected && !is_granted && code == "profile_variable" {
                format!("{unset}; then {ENTER}")
            } else {
                unset
            };
            findings.add(severity, code, message, fix);
        }
    }
    for (name, path) in
        FILE_VARIABLES.iter().zip([&shell.paths.aws_config, &shell.paths.aws_credentials])
    {
        if shell.env.get_os(name).is_some() && !file::exists(path) {
            let message = format!("{name} names {}, which does not exist", shell.paths.show(path));
            findings.add(Severity::Note, "missing_file", message, "mend the variable, or unset it");
        }
    }
    let Ok(seen) = Paths::new(&env.clone().with_absolute_paths()) else { return };
    for rival in bare::rivals(env, &seen) {
        match &rival {
            Rival::DefaultProfile(_) if has_keys || env.is_exported("AWS_PROFILE") => {}
            Rival::DefaultProfile(message) => {
                findings.add(severity, "default_keys", message, ENTER)
            }
            Rival::BotoFile(message) => findings.add(severity, "boto_config", message, ENTER),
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
