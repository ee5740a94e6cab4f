//! The flags of `up`, which mix freely with Redis's directives.

use std::ffi::OsString;
use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Args;
use kiloslot_server::config::{Config, Directive};

use super::tls::TlsFlags;

#[derive(Clone, Debug, Args)]
#[command(override_usage = "kiloslot up [OPTIONS] [--<redis directive> VALUE]...")]
pub struct Options {
    /// How many groups a new cluster has [default: 2]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1024))]
    pub groups: Option<u32>,
    /// How many replicas each group has [default: 1]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(0..=16))]
    pub replicas: Option<u32>,
    /// The proxy's port; 0 takes a free one
    #[arg(long, default_value_t = 19000)]
    pub port: u16,
    /// The dashboard's port; 0 takes a free one
    #[arg(long, value_name = "PORT", default_value_t = 18080)]
    pub dashboard_port: u16,
    /// The proxy's threads [default: one for each core]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1024))]
    pub threads: Option<u32>,
    /// Where the data and the logs are kept
    #[arg(long, default_value = "kiloslot-data")]
    pub dir: PathBuf,
    /// etcd://host:port[,host:port] or file:DIR [default: a folder in --dir]
    #[arg(long, value_name = "URL")]
    pub coordinator: Option<String>,
    /// Tells apart clusters that share a coordinator [default: default]
    #[arg(long, value_name = "NAME")]
    pub cluster: Option<String>,
    /// The address that the proxy listens on
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    pub host: IpAddr,
    /// The address that the dashboard listens on
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    pub dashboard_host: IpAddr,
    /// The proxy's TOML file
    #[arg(long, value_name = "FILE")]
    pub proxy_config: Option<PathBuf>,
    /// The dashboard's TOML file
    #[arg(long, value_name = "FILE")]
    pub dashboard_config: Option<PathBuf>,
    #[command(flatten)]
    pub tls: TlsFlags,
    /// For every server, such as --maxmemory 1gb. Here appendonly is yes unless given
    #[arg(last = true, hide = true)]
    pub directives: Vec<OsString>,
}

/// What the servers' directives mean for the rest of the cluster.
pub struct Implied {
    pub proxy_flags: Vec<String>,
    /// The name or the address by which servers are reached.
    pub server_host: String,
}

impl Options {
    /// Finds what would stop a server, before anything is started.
    pub fn check_directives(&self) -> Result<Implied> {
        let (config, not_applied) = Config::load(self.directives.clone())?;
        let singular = [
            ("daemonize", config.daemonize),
            ("replicaof", config.replicaof.is_some()),
            ("unixsocket", config.unixsocket.is_some()),
            ("http-port", config.http_port != 0),
            ("group", config.group.is_some()),
            ("replica-announce-port", config.replica_announce_port != 0),
        ];
        for (name, is_given) in singular {
            ensure!(!is_given, "--{name} makes no sense for all the servers of a cluster: use `kiloslot server`");
        }
        let sets_up_tls = config.tls_port != 0 || config.tls_cluster || config.tls_replication;
        ensure!(
            !sets_up_tls,
            "`up` sets up TLS by itself: give only --tls-cert-file, --tls-key-file and --tls-ca-cert-file"
        );
        not_applied.log();
        let shared = ["databases", "timeout", "maxclients", "proto-max-bulk-len", "client-query-buffer-limit"];
        let shared = shared.into_iter().filter_map(|name| Directive::find(name.as_bytes()));
        let changed = shared.map(|it| (it, it.value_in(&config))).filter(|(it, value)| it.default != value);
        let proxy_flags = changed.map(|(it, value)| format!("--set={}={value}", it.name));
        let proxy_flags = proxy_flags.chain((!config.protected_mode).then(|| "--set=protected-mode=false".into()));
        let proxy_flags = proxy_flags.chain(self.threads.map(|threads| format!("--threads={threads}"))).collect();
        let bound = config.bind.iter().filter_map(|it| it.host.parse::<IpAddr>().ok()).min_by_key(IpAddr::is_loopback);
        let bound = bound.filter(|ip| !ip.is_unspecified()).map_or("127.0.0.1".into(), |ip| ip.to_string());
        Ok(Implied { proxy_flags, server_host: config.replica_announce_ip.unwrap_or(bound) })
    }
}

/// Given a whole command line for `up`, moves all but its own flags behind a `--`. Any other is left as it is.
pub fn set_directives_apart(args: impl IntoIterator<Item = OsString>) -> Vec<OsString> {
    let mut args = args.into_iter().peekable();
    let mut own: Vec<OsString> = args.by_ref().take(2).collect();
    if own.get(1).is_none_or(|command| command != "up") {
        return own.into_iter().chain(args).collect();
    }
    let command = Options::augment_args(clap::Command::new("up"));
    let is_own = |name: &str| command.get_arguments().any(|flag| flag.get_long() == Some(name));
    let is_flag = |arg: &OsString| arg.as_encoded_bytes().starts_with(b"--");
    let mut directives = vec![OsString::from("--")];
    while let Some(arg) = args.next() {
        let text = arg.to_string_lossy().into_owned();
        match text.strip_prefix("--").map(|flag| flag.split('=').next().unwrap_or_default()) {
            Some("") => {}
            Some(name) if name != "help" && !is_own(name) => {
                directives.push(arg);
                directives.extend(std::iter::from_fn(|| args.next_if(|arg| !is_flag(arg))));
            }
            _ => own.push(arg),
        }
    }
    own.into_iter().chain(directives).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flags_and_directives_come_in_any_order() {
        let sorted = |line: &str| set_directives_apart(line.split(' ').map(OsString::from)).join(" ".as_ref());
        assert_eq!(
            sorted("k up --save 60 1 --port 7 --maxmemory=1gb --dir=x --bind -::1 --help"),
            "k up --port 7 --dir=x --help -- --save 60 1 --maxmemory=1gb --bind -::1"
        );
        assert_eq!(sorted("k server --save 1 --port 7"), "k server --save 1 --port 7");
    }
}
