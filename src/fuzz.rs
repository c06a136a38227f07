//! Entry points for the targets in `fuzz/`. They exist only in a fuzzing build.

use crate::profile::{self, edit, encoding, saved, view};
use crate::source::{fixture, plugin};

/// The config file, a form feed, and the credentials file.
pub fn aws_files(bytes: &[u8]) {
    let mut files = bytes.splitn(2, |byte| *byte == 0x0c);
    let (config, credentials) =
        (files.next().unwrap_or_default(), files.next().unwrap_or_default());
    fixture::catalog(config, credentials, b"");
    let front = view::Front {
        is_alone: false,
        is_short: false,
        alias: None,
        name: "made-up".into(),
        settings_of: Some("default".into()),
        source: view::FrontSource::Endpoint,
        grant: "0".into(),
        hides_credentials: true,
    };
    // Whatever the files hold, the config that programs get has no keys.
    let known = view::Known::default();
    let generated = view::Renderer::new(config, credentials, &known).render(&front);
    let profiles = profile::parse(generated.as_bytes(), b"").profiles;
    assert!(profiles.values().all(|it| it.get(profile::keys::SECRET_ACCESS_KEY).is_none()));
    let save = saved::Save {
        generated: generated.as_bytes(),
        saved: credentials,
        front: &front,
        salt: &known.salt,
    };
    let _ = saved::carry_over(&save, config, Vec::new);
    assert_eq!(encoding::raw_lines(config).concat(), config);
    assert!(edit::append(config, "[profile added]\n").starts_with(config));
}

pub fn settings(bytes: &[u8]) {
    fixture::catalog(b"", b"[default]\naws_access_key_id = a\naws_secret_access_key = b\n", bytes);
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
