//! The settings whose names start with `tls-`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use kiloslot_tls::{AuthClients, Settings, Tls};
use serde::Deserialize;
use tracing::warn;

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct TlsSettings {
    /// Whether clients on TCP must speak TLS.
    pub clients: bool,
    /// Whether servers are reached with TLS, as they must be if they have `tls-cluster`.
    pub links: bool,
    pub cert_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
    pub ca_cert_file: Option<PathBuf>,
    pub auth_clients: AuthClients,
}

impl TlsSettings {
    pub fn load(&self) -> Result<Tls> {
        let Self { clients, links, cert_file, key_file, ca_cert_file: ca_file, auth_clients } = self.clone();
        ensure!(!clients || cert_file.is_some(), "tls-clients needs tls-cert-file and tls-key-file");
        ensure!(!links || ca_file.is_some(), "tls-links needs tls-ca-cert-file");
        ensure!(clients || auth_clients == AuthClients::No, "tls-auth-clients needs tls-clients");
        if cert_file.is_some() && !clients {
            warn!("clients connect without TLS: set tls-clients to change that");
        }
        Tls::load(Settings { cert_file, key_file, ca_file, auth_clients })
    }
}
