//! The flags that put every connection of the cluster under TLS.

use std::path::PathBuf;

use anyhow::{Context, Result};
use kiloslot_host::net::{AsyncListener, TcpStream};
use kiloslot_tls::{AsyncChannel, AuthClients, Settings, Tls};

#[derive(Clone, Debug, clap::Args)]
pub struct TlsFlags {
    /// Turns on TLS for all connections. Every process shows this certificate, so it must name 127.0.0.1
    #[arg(long, value_name = "FILE", requires_all = ["tls_key_file", "tls_ca_cert_file"])]
    tls_cert_file: Option<PathBuf>,
    /// That certificate's key
    #[arg(long, value_name = "FILE", requires = "tls_cert_file")]
    tls_key_file: Option<PathBuf>,
    /// The authority that it comes from
    #[arg(long, value_name = "FILE", requires = "tls_cert_file")]
    tls_ca_cert_file: Option<PathBuf>,
    /// Whether clients must show a certificate from that authority [default: no]
    #[arg(long, value_name = "WHETHER", requires = "tls_cert_file", value_parser = ["yes", "no", "optional"])]
    tls_auth_clients: Option<String>,
}

impl TlsFlags {
    pub fn is_on(&self) -> bool {
        self.tls_cert_file.is_some()
    }

    /// What servers, the proxy and the dashboard all have under the same names, as `name=value`.
    fn shared(&self) -> Vec<String> {
        let files = [("cert", &self.tls_cert_file), ("key", &self.tls_key_file), ("ca-cert", &self.tls_ca_cert_file)];
        // A server would take a relative path as one within its own folder.
        let absolute = |file: &Option<PathBuf>| std::path::absolute(file.as_ref()?).ok();
        let files =
            files.iter().filter_map(|(name, file)| Some(format!("tls-{name}-file={}", absolute(file)?.display())));
        files.chain([format!("tls-auth-clients={}", self.tls_auth_clients.as_deref().unwrap_or("no"))]).collect()
    }

    /// The flags for a child whose subcommand is `role`.
    pub fn flags_for(&self, role: &str) -> Vec<String> {
        let (start, own): (_, &[&str]) = match role {
            _ if !self.is_on() => return Vec::new(),
            "server" => ("--", &["tls-cluster=yes", "port=0"]),
            "proxy" => ("--set=", &["tls-clients=true", "tls-links=true", "http-tls=true"]),
            _ => ("--set=", &["tls-clients=true", "tls-links=true"]),
        };
        let shared = self.shared();
        shared.iter().map(String::as_str).chain(own.iter().copied()).map(|it| format!("{start}{it}")).collect()
    }

    /// Has this process reach servers with TLS. It first shakes hands with itself as `host`, the servers' address:
    /// with a certificate that fails that, the children would start and then wait for each other for ever.
    pub async fn adopt(&self, host: &str) -> Result<()> {
        let Some(file) = &self.tls_cert_file else { return Ok(()) };
        let tls = Tls::follow(Settings {
            cert_file: Some(file.clone()),
            key_file: self.tls_key_file.clone(),
            ca_file: self.tls_ca_cert_file.clone(),
            auth_clients: if self.tls_auth_clients.as_ref().is_none_or(|it| it == "no") {
                AuthClients::No
            } else {
                AuthClients::Yes
            },
        })?;
        let mut listener = AsyncListener::bind("127.0.0.1:0", Default::default()).await?;
        let bound = listener.addr.to_string();
        let (near, (far, _)) = tokio::try_join!(TcpStream::connect(&bound), listener.accept())?;
        let addr = format!("{host}:0");
        let handshake =
            tokio::try_join!(AsyncChannel::secure(near, &addr, &tls, None), AsyncChannel::accept(far, &tls));
        handshake.with_context(|| format!("the servers at {host} cannot use {}", file.display()))?;
        kiloslot_coordinator::peer::secure_with(tls);
        Ok(())
    }
}
