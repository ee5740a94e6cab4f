//! The dashboard's settings.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use kiloslot_settings::{Sources, TlsSettings};
use serde::Deserialize;

use crate::controller::Policy;

/// It has no `Debug`, since a webhook's URL often holds a token.
#[derive(Deserialize)]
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
    pub webhook: Option<String>,
    /// The authorities that the webhook's certificate must come from, if not those that this machine trusts.
    pub webhook_ca_cert_file: Option<PathBuf>,
    pub tls: TlsSettings,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            move_batch_bytes: Policy::default().move_batch_bytes,
            password_file: None,
            read_only_password_file: None,
            allowed_hosts: Vec::new(),
            down_after_ms: Policy::default().down_after.as_millis() as u64,
            webhook: None,
            webhook_ca_cert_file: None,
            tls: TlsSettings::default(),
        }
    }
}

impl Config {
    pub fn load(sources: &Sources) -> Result<Self> {
        let config: Self = sources.load()?;
        // Under a shorter limit, servers would seem silent between two reports.
        ensure!(config.down_after_ms >= 500, "down-after-ms: at least 500");
        Ok(config)
    }
}
