//! The variables that give a grant to a shell with no credkeep, as on another machine.

use super::exports::{Change, Changes, set};
use super::syntax::Format;
use crate::client::signer::GRANTED_URL;
use crate::model::Secret;
use crate::platform::env::*;

/// Nothing is known of that shell, so all that could beat the endpoint is turned off.
pub fn variables(
    port: u16,
    path: &str,
    token: &Secret,
    region: Option<&str>,
    format: Format,
) -> Changes {
    let no_file =
        if matches!(format, Format::Cmd | Format::Powershell) { "NUL" } else { "/dev/null" };
    let origin = format!("http://127.0.0.1:{port}");
    let url = &format!("{origin}{path}");
    let mut changes = vec![
        set(CONTAINER_URI, url),
        set(CONTAINER_TOKEN, token.expose()),
        set(GRANTED_URL, url),
        // Or, while the endpoint is out of reach, some SDKs would go on to the host's own role.
        set("AWS_EC2_METADATA_DISABLED", "true"),
        // object_store ignores that, and with no token file it asks this address, which refuses.
        set("AWS_METADATA_ENDPOINT", &origin),
        set(LOAD_CONFIG, "1"),
        set(JAVA_CREDENTIALS_FILE, no_file),
    ];
    changes.extend(FILE_VARIABLES.map(|name| set(name, no_file)));
    changes.extend(region.into_iter().flat_map(|it| REGION_VARIABLES.map(|name| set(name, it))));
    let rivals = OVERRIDING_VARIABLES.into_iter().chain([CONTAINER_TOKEN_FILE, ACCOUNT_ID]);
    let rivals = rivals.filter(|name| *name != JAVA_CREDENTIALS_FILE);
    changes.extend(rivals.map(|name| (name.into(), Change::Unset)));
    changes
}
