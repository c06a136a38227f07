//! The way to a server, as a caller's variables set it: proxies, and whom to trust.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use reqwest::Proxy;
use rustls::client::danger::ServerCertVerifier;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use super::proxy::Proxies;
use super::trust::Trust;
use crate::model::step::Upstream;
use crate::model::{Problem, Result, VERSION};
use crate::platform::{Context, file, os};

const TIME_LIMIT: Duration = Duration::from_secs(10);

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Transport {
    proxies: Proxies,
    is_for_http: bool,
    /// The places where the bundle may be, which is trusted beside the roots.
    bundle: Option<Vec<PathBuf>>,
    /// A file and a folder, in place of the system's roots.
    roots: [Option<PathBuf>; 2],
}

pub(super) fn cannot_start(error: &dyn Error) -> Problem {
    Problem::failed(format!("cannot set up HTTP: {error}"), "check the proxy variables")
}

impl Transport {
    /// Straight there. Metadata services and plain-http secrets are not for a proxy's eyes.
    pub fn direct() -> Self {
        Self { proxies: Proxies::None, ..Self::default() }
    }

    pub fn of(context: &Context, upstream: &Upstream) -> Self {
        let env = &context.env;
        let bundle =
            upstream.ca_bundle.as_deref().or(env.get_os("REQUESTS_CA_BUNDLE").map(Path::new));
        Self {
            proxies: Proxies::of(env),
            is_for_http: upstream.url.as_ref().is_some_and(|url| url.starts_with("http://")),
            bundle: bundle.map(|path| context.places_of(path)),
            roots: ["SSL_CERT_FILE", "SSL_CERT_DIR"].map(|name| env.get_os(name).map(Into::into)),
        }
    }

    /// When the bundle was last changed.
    pub(super) fn changed(&self) -> Option<SystemTime> {
        file::metadata(&file::first_of(self.bundle.as_ref()?))?.modified().ok()
    }

    fn roots(&self) -> rustls::RootCertStore {
        let mut roots = rustls::RootCertStore::empty();
        if let [None, None] = self.roots {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        }
        let dirs =
            self.roots[1].iter().flat_map(std::env::split_paths).map(|dir| (None, Some(dir)));
        for (file, dir) in dirs.chain([(self.roots[0].as_deref(), None)]) {
            roots.add_parsable_certificates(
                rustls_native_certs::load_certs_from_paths(file, dir.as_deref()).certs,
            );
        }
        roots
    }

    /// `None` also where variables have replaced the system's roots.
    fn system_verifier(
        &self,
        provider: &Arc<CryptoProvider>,
    ) -> Option<Box<dyn ServerCertVerifier>> {
        if !os::HAS_VERIFIER || self.roots != [None, None] {
            return None;
        }
        Some(Box::new(rustls_platform_verifier::Verifier::new(provider.clone()).ok()?))
    }

    fn bundle(&self) -> Result<Vec<CertificateDer<'static>>> {
        let Some(path) = &self.bundle.as_deref().map(file::first_of) else { return Ok(Vec::new()) };
        let certificates: Vec<_> = match file::is_dir(path) {
            true => rustls_native_certs::load_certs_from_paths(None, Some(path)).certs,
            false => CertificateDer::pem_slice_iter(&file::read(path)?.unwrap_or_default())
                .flatten()
                .collect(),
        };
        if certificates.is_empty() {
            let message =
                format!("the CA bundle {} is missing or has no certificate", path.display());
            return Err(Problem::failed(
                message,
                "point ca_bundle, AWS_CA_BUNDLE or REQUESTS_CA_BUNDLE at a PEM file",
            ));
        }
        Ok(certificates)
    }

    /// It follows no redirect.
    pub(super) fn client(&self) -> Result<reqwest::Client> {
        #[expect(
            deprecated,
            reason = "ring has no post-quantum key exchange, but needs only a C compiler"
        )]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let trust =
            Trust::new(self.roots(), self.bundle()?, self.system_verifier(&provider), &provider);
        let tls = rustls::ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(|error| cannot_start(&error))?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(trust))
            .with_no_client_auth();
        // Calls are minutes apart, so a kept connection would be a dead one.
        let builder = reqwest::Client::builder()
            .tls_backend_preconfigured(tls)
            .redirect(reqwest::redirect::Policy::none())
            .pool_max_idle_per_host(0)
            .connect_timeout(Duration::from_secs(5))
            .timeout(TIME_LIMIT);
        self.proxies.check(self.is_for_http)?;
        let proxies = self.proxies.clone();
        let builder = builder.no_proxy().proxy(Proxy::custom(move |url| proxies.for_url(url)));
        builder
            .user_agent(format!("credkeep/{VERSION}"))
            .build()
            .map_err(|error| cannot_start(&error))
    }
}
