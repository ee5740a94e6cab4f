//! TLS for all of Kiloslot's processes: certificates that reload without a restart, and a stream for event loops.

mod asynchronous;
mod channel;
mod socket;
mod stream;

use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, Result, bail, ensure};
use arc_swap::ArcSwap;
use kiloslot_host::{fs, thread};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, ClientConnection, RootCertStore, ServerConfig, ServerConnection};
use tracing::{info, warn};

pub use self::asynchronous::AsyncChannel;
pub use self::channel::Channel;
pub use self::socket::Socket;
pub use self::stream::Stream;

/// The files are PEM.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Settings {
    /// This process's certificate chain. It is shown to clients, and to servers that ask for one.
    pub cert_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
    /// The authorities that the other side's certificate must come from.
    pub ca_file: Option<PathBuf>,
    pub auth_clients: AuthClients,
}

/// Whether clients must show a certificate, as Redis's `tls-auth-clients`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum AuthClients {
    #[default]
    No,
    Optional,
    Yes,
}

pub struct Tls {
    settings: Settings,
    configs: ArcSwap<Configs>,
    /// What the files held at the last attempt, good or bad.
    last_read: Mutex<Files>,
}

#[derive(Default)]
struct Configs {
    server: Option<Arc<ServerConfig>>,
    client: Option<Arc<ClientConfig>>,
}

/// The certificate, the key and the authorities.
type Files = [Option<Vec<u8>>; 3];

impl Tls {
    pub fn load(settings: Settings) -> Result<Self> {
        let files = settings.read()?;
        Ok(Self { configs: ArcSwap::from_pointee(settings.build(&files)?), last_read: Mutex::new(files), settings })
    }

    /// Loads the files, and [keeps them fresh](Tls::keep_fresh).
    pub fn follow(settings: Settings) -> Result<Arc<Self>> {
        let tls = Arc::new(Self::load(settings)?);
        tls.keep_fresh()?;
        Ok(tls)
    }

    /// Reads the files, so call it off the hot path, every second or so. Open connections are not affected. If the
    /// new files are no good, as when only one of a pair has been replaced so far, the old ones stay in use.
    pub fn reload_if_changed(&self) {
        let Ok(files) = self.settings.read() else { return };
        let mut last_read = self.last_read.lock().unwrap_or_else(PoisonError::into_inner);
        if files != *last_read {
            match self.settings.build(&files) {
                Ok(configs) => {
                    self.configs.store(Arc::new(configs));
                    info!("reloaded the TLS certificates");
                }
                Err(error) => warn!("keeping the old TLS certificates: {error:#}"),
            }
            *last_read = files;
        }
    }

    /// Calls [`Tls::reload_if_changed`] each second, on a thread that ends with the last other reference.
    pub fn keep_fresh(self: &Arc<Self>) -> io::Result<()> {
        let tls = Arc::downgrade(self);
        let reload = move || {
            while tls.upgrade().map(|tls| tls.reload_if_changed()).is_some() {
                thread::sleep(std::time::Duration::from_secs(1));
            }
        };
        thread::spawn("certificates", reload)
    }

    fn server_config(&self) -> io::Result<Arc<ServerConfig>> {
        self.configs
            .load()
            .server
            .clone()
            .ok_or_else(|| io::Error::other("accepting TLS needs a certificate and a key"))
    }

    fn client_config(&self) -> io::Result<Arc<ClientConfig>> {
        self.configs.load().client.clone().ok_or_else(|| io::Error::other("connecting with TLS needs a CA certificate"))
    }

    pub fn accept<S: Read + Write>(&self, socket: S) -> io::Result<Stream<S>> {
        Ok(Stream::new(ServerConnection::new(self.server_config()?).map_err(io::Error::other)?.into(), socket))
    }

    /// The server's certificate must name the host of `addr`, which is `host:port`.
    pub fn connect<S: Read + Write>(&self, addr: &str, socket: S) -> io::Result<Stream<S>> {
        let connection = ClientConnection::new(self.client_config()?, server_name(addr)?).map_err(io::Error::other)?;
        Ok(Stream::new(connection.into(), socket))
    }
}

/// The host of `host:port`.
fn server_name(addr: &str) -> io::Result<ServerName<'static>> {
    let host = addr.rsplit_once(':').map_or(addr, |(host, _)| host).trim_matches(['[', ']']);
    ServerName::try_from(host.to_owned()).map_err(io::Error::other)
}

impl Settings {
    /// For a side that only connects. Without `ca_file` it trusts the authorities that this machine does.
    pub fn for_client(ca_file: Option<PathBuf>, cert_file: Option<PathBuf>, key_file: Option<PathBuf>) -> Self {
        let usual = ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt"].map(PathBuf::from);
        let named = ca_file.or_else(|| std::env::var_os("SSL_CERT_FILE").map(PathBuf::from));
        let ca_file = named.or_else(|| usual.into_iter().find(|path| fs::exists(path)));
        Self { cert_file, key_file, ca_file, auth_clients: AuthClients::No }
    }

    fn read(&self) -> Result<Files> {
        let read = |path: &Option<PathBuf>| {
            let contents =
                path.as_ref().map(|path| fs::read(path).with_context(|| format!("cannot read {}", path.display())));
            contents.transpose()
        };
        Ok([read(&self.cert_file)?, read(&self.key_file)?, read(&self.ca_file)?])
    }

    fn build(&self, [cert, key, ca]: &Files) -> Result<Configs> {
        let identity = match (self.cert_file.as_ref().zip(cert.as_ref()), self.key_file.as_ref().zip(key.as_ref())) {
            (Some((cert_file, cert)), Some((key_file, key))) => {
                let key = PrivateKeyDer::from_pem_slice(key).ok();
                let key =
                    key.with_context(|| format!("{} holds no unencrypted private key in PEM", key_file.display()))?;
                Some((certificates(cert_file, cert)?, key))
            }
            (None, None) => None,
            _ => bail!("a TLS certificate and its key must be given together"),
        };
        let roots = self.ca_file.as_ref().zip(ca.as_ref()).map(|(file, pem)| authorities(file, pem)).transpose()?;
        let unfit = "the TLS certificate and its key cannot be used together";

        #[expect(deprecated, reason = "ring has no post-quantum key exchange, but builds with a C compiler alone")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let verifier = roots.clone().map(|roots| WebPkiClientVerifier::builder_with_provider(roots, provider.clone()));
        let mut configs = Configs::default();
        if let Some((chain, key)) = &identity {
            let verifier = match (self.auth_clients, verifier) {
                (AuthClients::No, _) => WebPkiClientVerifier::no_client_auth(),
                (AuthClients::Optional, Some(verifier)) => verifier.allow_unauthenticated().build()?,
                (AuthClients::Yes, Some(verifier)) => verifier.build()?,
                (_, None) => bail!("checking clients' certificates needs a CA certificate"),
            };
            let builder =
                ServerConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions()?;
            let builder = builder.with_client_cert_verifier(verifier);
            configs.server = Some(builder.with_single_cert(chain.clone(), key.clone_key()).context(unfit)?.into());
        }
        if let Some(roots) = roots {
            let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
            let builder = builder.with_root_certificates(roots);
            configs.client = Some(Arc::new(match identity {
                Some((chain, key)) => builder.with_client_auth_cert(chain, key).context(unfit)?,
                None => builder.with_no_client_auth(),
            }));
        }
        Ok(configs)
    }
}

fn certificates(file: &Path, pem: &[u8]) -> Result<Vec<CertificateDer<'static>>> {
    let found: Vec<_> = CertificateDer::pem_slice_iter(pem).collect::<Result<_, _>>().unwrap_or_default();
    ensure!(!found.is_empty(), "{} holds no certificate in PEM", file.display());
    Ok(found)
}

fn authorities(file: &Path, pem: &[u8]) -> Result<Arc<RootCertStore>> {
    let mut roots = RootCertStore::empty();
    let (usable, _) = roots.add_parsable_certificates(certificates(file, pem)?);
    ensure!(usable > 0, "{} holds no usable CA certificate", file.display());
    Ok(Arc::new(roots))
}
