//! The server's certificates, from its `tls-` directives.

use std::sync::Arc;

use anyhow::{Result, ensure};
use kiloslot_tls::{AuthClients, Settings, Tls};

use kiloslot_data::config::{Config, TlsAuthClients};

/// `None` if nothing is to use TLS.
pub fn load(config: &Config) -> Result<Option<Arc<Tls>>> {
    let connects = config.tls_replication || config.tls_cluster;
    if config.tls_port == 0 && !connects {
        if config.tls_cert_file.is_some() {
            tracing::warn!("clients connect without TLS: set tls-port to change that");
        }
        return Ok(None);
    }
    let has_identity = config.tls_cert_file.is_some() && config.tls_key_file.is_some();
    ensure!(config.tls_port == 0 || has_identity, "tls-port needs tls-cert-file and tls-key-file");
    ensure!(config.tls_port != 0 || !config.tls_cluster, "tls-cluster needs tls-port");
    ensure!(!connects || config.tls_ca_cert_file.is_some(), "tls-replication and tls-cluster need tls-ca-cert-file");
    if config.coordinator.is_some() && !config.tls_cluster {
        let advice = "in a group, tls-cluster decides whether the other processes, replicas too, connect with TLS";
        ensure!(config.port != 0 && !config.tls_replication, "{advice}");
    }
    let auth_clients = match config.tls_auth_clients {
        _ if config.tls_port == 0 => AuthClients::No,
        TlsAuthClients::No => AuthClients::No,
        TlsAuthClients::Optional => AuthClients::Optional,
        TlsAuthClients::Yes => AuthClients::Yes,
    };
    let can_check = auth_clients == AuthClients::No || config.tls_ca_cert_file.is_some();
    ensure!(can_check, "tls-auth-clients needs tls-ca-cert-file; set it to no if clients have no certificates");
    let [cert_file, key_file, ca_file] = [&config.tls_cert_file, &config.tls_key_file, &config.tls_ca_cert_file]
        .map(|name| name.as_ref().map(|name| config.path(name)));
    Ok(Some(Arc::new(Tls::load(Settings { cert_file, key_file, ca_file, auth_clients })?)))
}
