//! TLS with certificates: who a server is, and whom a client believes.

pub(crate) mod session;

use crate::secure::PROVIDER;
use kc3_scheduler::offload;
use parking_lot::Mutex;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::{ClientConfig, ClientConnection, RootCertStore, ServerConfig, ServerConnection};
use session::{HTTP2, Session};
use std::fmt::Display;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

/// How often a server's files are read again, while connections come.
const RELOAD_PERIOD: Duration = Duration::from_secs(1);

fn about(path: &Path, problem: impl Display) -> io::Error {
    io::Error::other(format!("{path:?}: {problem}"))
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    std::fs::read(path).map_err(|error| about(path, error))
}

fn certificates(path: &Path, text: &[u8]) -> io::Result<Vec<CertificateDer<'static>>> {
    match CertificateDer::pem_slice_iter(text).collect::<Result<Vec<_>, _>>() {
        Ok(chain) if chain.is_empty() => Err(about(path, "it holds no certificate in PEM")),
        outcome => outcome.map_err(|error| about(path, error)),
    }
}

#[derive(Clone)]
struct Files {
    certificate: PathBuf,
    key: PathBuf,
}

impl Files {
    fn read(&self) -> io::Result<[Vec<u8>; 2]> {
        Ok([read(&self.certificate)?, read(&self.key)?])
    }

    fn config(&self, [chain, key]: &[Vec<u8>; 2]) -> io::Result<Arc<ServerConfig>> {
        let chain = certificates(&self.certificate, chain)?;
        let key = PrivateKeyDer::from_pem_slice(key)
            .map_err(|_| about(&self.key, "it holds no private key in PEM without a password"))?;
        let builder = ServerConfig::builder_with_provider(PROVIDER.clone());
        let builder = builder.with_safe_default_protocol_versions().map_err(io::Error::other)?;
        let mut config =
            builder.with_no_client_auth().with_single_cert(chain, key).map_err(|error| {
                about(
                    &self.certificate,
                    format_args!("it cannot be used with the key {:?}: {error}", self.key),
                )
            })?;
        config.alpn_protocols = vec![HTTP2.into(), b"http/1.1".into(), b"http/1.0".into()];
        Ok(Arc::new(config))
    }
}

struct Loaded {
    config: Arc<ServerConfig>,
    /// What the files held at the last look, good or bad.
    seen: Option<[Vec<u8>; 2]>,
    seen_at: Instant,
}

/// A server's certificate and key, which follow their files.
pub struct Identity {
    files: Files,
    loaded: Mutex<Loaded>,
    report: Box<dyn Fn(io::Error) + Send + Sync>,
}

impl Identity {
    /// Reads two PEM files, and may block. If they go bad later, `report` hears of it and the last
    /// good pair stays in use.
    pub fn load(
        certificate: PathBuf,
        key: PathBuf,
        report: impl Fn(io::Error) + Send + Sync + 'static,
    ) -> io::Result<Self> {
        let files = Files { certificate, key };
        let texts = files.read()?;
        let loaded =
            Loaded { config: files.config(&texts)?, seen: Some(texts), seen_at: Instant::now() };
        Ok(Self { files, loaded: Mutex::new(loaded), report: Box::new(report) })
    }

    fn takes_turn_to_look(&self) -> bool {
        let mut loaded = self.loaded.lock();
        let is_due = loaded.seen_at.elapsed() >= RELOAD_PERIOD;
        if is_due {
            loaded.seen_at = Instant::now();
        }
        is_due
    }

    fn adopt(&self, texts: io::Result<[Vec<u8>; 2]>) {
        let mut loaded = self.loaded.lock();
        if texts.as_ref().ok() != loaded.seen.as_ref() {
            loaded.seen = texts.as_ref().ok().cloned();
            match texts.and_then(|texts| self.files.config(&texts)) {
                Ok(config) => loaded.config = config,
                Err(error) => (self.report)(error),
            }
        }
    }

    pub(crate) async fn session(&self) -> io::Result<Session> {
        if self.takes_turn_to_look() {
            let files = self.files.clone();
            self.adopt(offload(move || files.read()).await);
        }
        let config = self.loaded.lock().config.clone();
        Ok(Session(ServerConnection::new(config).map_err(io::Error::other)?.into()))
    }
}

/// The authorities whose certificates a client accepts.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub enum Trust {
    /// The system's, or those that `SSL_CERT_FILE` and `SSL_CERT_DIR` name.
    #[default]
    System,
    /// Only those in this PEM file.
    File(PathBuf),
}

impl Trust {
    fn config(&self) -> io::Result<Arc<ClientConfig>> {
        static SYSTEM: OnceLock<Arc<ClientConfig>> = OnceLock::new();
        let mut roots = RootCertStore::empty();
        match self {
            Self::System if let Some(config) = SYSTEM.get() => return Ok(config.clone()),
            Self::System => {
                roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            }
            Self::File(path) => {
                for certificate in certificates(path, &read(path)?)? {
                    roots.add(certificate).map_err(|error| about(path, error))?;
                }
            }
        }
        let builder = ClientConfig::builder_with_provider(PROVIDER.clone());
        let builder = builder.with_safe_default_protocol_versions().map_err(io::Error::other)?;
        let config = Arc::new(builder.with_root_certificates(roots).with_no_client_auth());
        Ok(if *self == Self::System { SYSTEM.get_or_init(|| config).clone() } else { config })
    }

    pub(crate) async fn session(&self, host: &str) -> io::Result<Session> {
        let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned());
        let (name, trust) = (name.map_err(io::Error::other)?, self.clone());
        let config = offload(move || trust.config()).await?;
        Ok(Session(ClientConnection::new(config, name).map_err(io::Error::other)?.into()))
    }
}
