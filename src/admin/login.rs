//! Where a server is and how to log in to it: URLs, and the flags for passwords and certificates.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use kiloslot_tls::{Settings, Tls};
use percent_encoding::percent_decode_str;

/// `redis[s]://[[user]:password@]host[:port]`. It prints without the password.
#[derive(Clone)]
pub struct Url {
    pub addr: String,
    pub tls: Option<Arc<Tls>>,
    pub user: Option<String>,
    pub password: Option<String>,
}

impl Url {
    pub fn parse(text: &str, certificates: &Certificates) -> Result<Url> {
        let (tls, rest) = match text.split_once("://") {
            Some(("redis", rest)) => (None, rest),
            Some(("rediss", rest)) => (Some(certificates.load()?), rest),
            _ => bail!("a server's URL starts with redis:// or rediss://"),
        };
        let (login, place) = rest.rsplit_once('@').unwrap_or(("", rest));
        let (host, database) = place.split_once('/').unwrap_or((place, ""));
        ensure!(!host.is_empty(), "the URL names no host");
        ensure!(matches!(database, "" | "0"), "the URL of {host} names a database, but all databases are copied");
        let has_port = host.rsplit_once(':').is_some_and(|(_, port)| !port.ends_with(']'));
        let (user, password) = login.split_once(':').unwrap_or(("", login));
        let decoded =
            |part: &str| (!part.is_empty()).then(|| percent_decode_str(part).decode_utf8_lossy().into_owned());
        let addr = if has_port { host.into() } else { format!("{host}:6379") };
        Ok(Url { addr, tls, user: decoded(user), password: decoded(password) })
    }

    /// Another server, with the same login.
    pub fn at(&self, addr: &str) -> Url {
        Url { addr: addr.into(), ..self.clone() }
    }
}

pub fn address(host: &str, port: &str) -> String {
    if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", if self.tls.is_some() { "rediss" } else { "redis" }, self.addr)
    }
}

/// For whatever `admin` reaches with TLS.
#[derive(clap::Args, Default)]
pub struct Certificates {
    /// The authorities to trust with TLS [default: this machine's]
    #[arg(long, global = true, value_name = "FILE", env = "KILOSLOT_CACERT")]
    cacert: Option<PathBuf>,
    /// A certificate to show where one is asked for
    #[arg(long, global = true, value_name = "FILE", env = "KILOSLOT_CERT")]
    cert: Option<PathBuf>,
    /// That certificate's key
    #[arg(long = "key", global = true, value_name = "FILE", env = "KILOSLOT_KEY")]
    cert_key: Option<PathBuf>,
}

impl Certificates {
    pub fn load(&self) -> Result<Arc<Tls>> {
        Tls::load(Settings::for_client(self.cacert.clone(), self.cert.clone(), self.cert_key.clone())).map(Arc::new)
    }
}

/// How to log in to the cluster's proxies and servers.
#[derive(clap::Args)]
pub struct Login {
    /// The cluster's user, if not `default`
    #[arg(long, value_name = "NAME", env = "KILOSLOT_USER")]
    user: Option<String>,
    /// The password that the cluster's clients give
    #[arg(long, env = "KILOSLOT_PASSWORD", hide_env_values = true)]
    password: Option<String>,
    /// Connect to the cluster with TLS
    #[arg(long)]
    tls: bool,
}

impl Login {
    pub fn at(&self, addr: &str, certificates: &Certificates) -> Result<Url> {
        let tls = self.tls.then(|| certificates.load()).transpose()?;
        Ok(Url { addr: addr.into(), tls, user: self.user.clone(), password: self.password.clone() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_gives_the_address_and_the_login() {
        let parse = |text| Url::parse(text, &Certificates::default());
        for (text, addr, user, password) in [
            ("redis://host", "host:6379", None, None),
            ("redis://[::1]/0", "[::1]:6379", None, None),
            ("redis://:p%40ss@[::1]:7000/", "[::1]:7000", None, Some("p@ss")),
            ("redis://me:a:b@c@host:1", "host:1", Some("me"), Some("a:b@c")),
        ] {
            let url = parse(text).unwrap();
            assert_eq!((&*url.addr, url.user.as_deref(), url.password.as_deref()), (addr, user, password));
        }
        assert!(["http://host", "redis://", "redis://host/3"].iter().all(|text| parse(text).is_err()));
    }
}
