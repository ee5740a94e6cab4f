//! The file given with `--config`.

use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use kiloslot_tls::{AuthClients, Settings, Tls};
use serde::Deserialize;

use crate::controller::Policy;
use crate::notify::Webhook;

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Config {
    pub move_batch_bytes: u64,
    /// Holds the password that allows everything.
    pub password_file: Option<PathBuf>,
    /// Holds the password that allows only looking.
    pub read_only_password_file: Option<PathBuf>,
    /// The names, besides `localhost`, by which operators reach this dashboard.
    pub allowed_hosts: Vec<String>,
    /// How long a primary must be silent before it is replaced.
    pub down_after_ms: u64,
    /// Each event is posted here as JSON.
    pub webhook: Option<Webhook>,
    /// Whether the page and the API are served over HTTPS.
    pub tls_clients: bool,
    /// Whether servers are reached with TLS, as they must be if they have `tls-cluster`.
    pub tls_links: bool,
    pub tls_cert_file: Option<PathBuf>,
    pub tls_key_file: Option<PathBuf>,
    pub tls_ca_cert_file: Option<PathBuf>,
    pub tls_auth_clients: AuthClients,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            move_batch_bytes: Policy::default().move_batch_bytes,
            down_after_ms: Policy::default().down_after.as_millis() as u64,
            webhook: None,
            tls_clients: false,
            tls_links: false,
            tls_cert_file: None,
            tls_key_file: None,
            tls_ca_cert_file: None,
            tls_auth_clients: AuthClients::No,
            password_file: None,
            read_only_password_file: None,
            allowed_hosts: Vec::new(),
        }
    }
}

impl Config {
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        let text = read_text(path)?;
        let config: Self = toml::from_str(&text).map_err(|error| {
            let line = error.span().map_or(1, |span| text[..span.start].matches('\n').count() + 1);
            anyhow!("{}, line {line}: {}", path.display(), error.message())
        })?;
        // Servers report every 250 ms, so under a shorter limit all would seem silent.
        anyhow::ensure!(config.down_after_ms >= 500, "{}: down-after-ms must be at least 500", path.display());
        Ok(config)
    }

    pub fn load_tls(&self) -> anyhow::Result<Tls> {
        let [cert_file, key_file, ca_file] =
            [&self.tls_cert_file, &self.tls_key_file, &self.tls_ca_cert_file].map(Clone::clone);
        Tls::load_for(
            Settings { cert_file, key_file, ca_file, auth_clients: self.tls_auth_clients },
            self.tls_clients,
            self.tls_links,
        )
    }
}

pub fn read_text(path: &Path) -> anyhow::Result<String> {
    let read = || anyhow::Ok(kiloslot_proto::text::decode(&std::fs::read(path)?)?);
    read().with_context(|| format!("cannot read {}", path.display()))
}
