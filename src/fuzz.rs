//! Entry points for the targets in `fuzz/`. They exist only in a fuzzing build.

use std::mem::MaybeUninit;

use crate::profile::{self, edit, encoding};
use crate::source::{fixture, plugin};

/// The config file, a form feed, and the credentials file.
pub fn aws_files(bytes: &[u8]) {
    let mut files = bytes.splitn(2, |byte| *byte == 0x0c);
    let (config, credentials) =
        (files.next().unwrap_or_default(), files.next().unwrap_or_default());
    let catalog = fixture::catalog(config, credentials, b"");
    for entry in catalog.entries() {
        // Whatever a profile holds, the config that programs get has one profile and no keys.
        let generated =
            profile::parse(format!("[default]\n{}", entry.client_settings).as_bytes(), b"");
        assert_eq!(generated.profiles.keys().collect::<Vec<_>>(), ["default"]);
        assert!(
            profile::keys::IDENTITY
                .iter()
                .all(|key| generated.profiles["default"].get(key).is_none())
        );
    }
    assert_eq!(encoding::raw_lines(config).concat(), config);
    assert!(edit::append(config, "[profile added]\n").starts_with(config));
}

pub fn settings(bytes: &[u8]) {
    fixture::catalog(b"", b"[default]\naws_access_key_id = a\naws_secret_access_key = b\n", bytes);
}

pub fn http_request(bytes: &[u8]) {
    let _ = crate::server::http::parse(bytes, &mut [MaybeUninit::uninit(); 64], 1024);
}

/// What processes, plugins and the audit log hand over.
pub fn outputs(bytes: &[u8]) {
    let _ = plugin::parse_listing(bytes);
    crate::access::audit::parse(bytes);
    if let Some(expiry) =
        crate::resolve::process::parse(bytes).ok().and_then(|parsed| parsed.expiry)
    {
        assert_eq!(expiry.to_string().len(), 20);
    }
}
