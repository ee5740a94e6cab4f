//! The proxy's settings: a TOML file, with values from the command line on top.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use kiloslot_settings::{Sources, TlsSettings};
use serde::Deserialize;

const MEBIBYTE: usize = 1024 * 1024;

/// docs/configuration.md describes each setting.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Config {
    pub listen: String,
    /// The address that others are told to use, if it is not the one that is bound.
    pub announce: Option<String>,
    /// For `/metrics`, `/healthz` and `/readyz`. By default, a free port on the address of `listen`.
    pub http_listen: Option<String>,
    /// Whether those are served with TLS.
    pub http_tls: bool,
    pub unix_socket: Option<PathBuf>,
    /// Lets another proxy with this setting listen on the same port at the same time.
    pub reuse_port: bool,
    /// Refuses clients on other machines while the default user has no password.
    pub protected_mode: bool,
    /// 0 is one for each core.
    pub threads: usize,
    pub zone: String,
    /// Answers CLUSTER, for clients that were set up for Redis Cluster.
    pub cluster_mode: bool,
    /// The masters that SENTINEL MASTERS lists.
    pub sentinel_names: Vec<String>,
    pub databases: u32,
    pub ordering: Ordering,
    pub cross_group_writes: CrossGroupWrites,
    pub read_from: ReadFrom,
    /// How long a request may be held, and how long its reply may take.
    pub request_timeout_ms: u64,
    pub drain_timeout_ms: u64,
    /// The most requests of one client that are on their way at once.
    pub max_in_flight: usize,
    /// The most that a pass of a worker and the pause after it take together. See `scheduler::batching`.
    pub batch_window_us: u64,
    pub maxclients: usize,
    /// Closes clients that are idle for so many seconds; 0 never does.
    pub timeout: u64,
    pub proto_max_bulk_len: usize,
    pub client_query_buffer_limit: usize,
    pub subscriber_buffer_limit: usize,
    /// 0 follows the servers.
    pub maxmemory_clients: usize,
    pub tls: TlsSettings,
    /// Where the others were read from.
    #[serde(skip)]
    file: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Ordering {
    /// A client's commands keep their order on each key.
    PerKey,
    /// They keep their order as a whole, as others see it too.
    Strict,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum CrossGroupWrites {
    Atomic,
    /// MSET, DEL and UNLINK are split, and each group does its part by itself.
    Scatter,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ReadFrom {
    Primary,
    Replica,
    Nearest,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: "127.0.0.1:19000".into(),
            announce: None,
            http_listen: None,
            http_tls: false,
            unix_socket: None,
            reuse_port: false,
            protected_mode: true,
            threads: 0,
            zone: String::new(),
            cluster_mode: false,
            sentinel_names: vec!["mymaster".into()],
            databases: 16,
            ordering: Ordering::PerKey,
            cross_group_writes: CrossGroupWrites::Atomic,
            read_from: ReadFrom::Primary,
            request_timeout_ms: 15_000,
            drain_timeout_ms: 10_000,
            max_in_flight: 128,
            batch_window_us: 800,
            maxclients: 65_000,
            timeout: 0,
            proto_max_bulk_len: 512 * MEBIBYTE,
            client_query_buffer_limit: 1024 * MEBIBYTE,
            subscriber_buffer_limit: 32 * MEBIBYTE,
            maxmemory_clients: 0,
            tls: TlsSettings::default(),
            file: None,
        }
    }
}

impl Config {
    pub fn file(&self) -> Option<&Path> {
        self.file.as_deref()
    }

    /// What HELLO and INFO say.
    pub fn redis_mode(&self) -> &'static str {
        if self.cluster_mode { "cluster" } else { "standalone" }
    }

    pub fn load(sources: &Sources) -> Result<Self> {
        let config = Self { file: sources.config.clone(), ..sources.load()? };
        ensure!(config.threads <= 1024, "threads: at most 1024");
        ensure!(config.databases > 0, "databases: at least 1");
        ensure!((1..=32_768).contains(&config.max_in_flight), "max-in-flight: from 1 to 32768");
        ensure!(config.batch_window_us <= 10_000, "batch-window-us: at most 10000");
        ensure!(config.maxclients > 0, "maxclients: at least 1");
        ensure!((1..=86_400_000).contains(&config.request_timeout_ms), "request-timeout-ms: from 1 to 86400000");
        Ok(config)
    }
}
