//! Coordinator URLs and cluster names.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use crate::{Error, Result};

/// Where `kiloslot up` keeps its topology unless told otherwise.
pub const DEFAULT_URL: &str = "file:kiloslot-data/coordinator";
pub const DEFAULT_CLUSTER: &str = "default";
const DEFAULT_ETCD_PORT: u16 = 2379;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Location {
    Etcd(Box<Etcd>),
    File(PathBuf),
}

/// `etcd[s]://[USER@]HOST[:PORT][,...][?ca=FILE&cert=FILE&key=FILE&password-file=FILE]`. A password has no place in it,
/// since every user of the machine can read a command line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Etcd {
    /// Each is `host:port`.
    pub endpoints: Vec<String>,
    pub is_tls: bool,
    pub ca_file: Option<PathBuf>,
    pub cert_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
    pub user: Option<String>,
    pub password_file: Option<PathBuf>,
}

impl Etcd {
    fn parse(rest: &str, is_tls: bool) -> Option<Self> {
        let (place, options) = rest.split_once('?').unwrap_or((rest, ""));
        let (user, list) = place.rsplit_once('@').map_or((None, place), |(user, list)| (Some(user.to_owned()), list));
        let endpoints = list.trim_end_matches('/').split(',').map(endpoint).collect::<Option<_>>()?;
        let [ca_file, cert_file, key_file, password_file] = Default::default();
        let mut etcd = Self { endpoints, is_tls, ca_file, cert_file, key_file, user, password_file };
        for option in options.split_terminator('&') {
            let (name, file) = option.split_once('=')?;
            *match name {
                "ca" if is_tls => &mut etcd.ca_file,
                "cert" if is_tls => &mut etcd.cert_file,
                "key" if is_tls => &mut etcd.key_file,
                "password-file" if etcd.user.is_some() => &mut etcd.password_file,
                _ => return None,
            } = Some(file.into());
        }
        etcd.user.as_ref().is_none_or(|user| !user.is_empty() && !user.contains(':')).then_some(etcd)
    }
}

impl fmt::Display for Etcd {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", if self.is_tls { "etcds" } else { "etcd" }, self.endpoints.join(","))
    }
}

impl FromStr for Location {
    type Err = Error;

    fn from_str(url: &str) -> Result<Self> {
        let location = if let Some((scheme @ ("etcd" | "etcds"), rest)) = url.split_once("://") {
            Etcd::parse(rest, scheme == "etcds").map(|etcd| Self::Etcd(etcd.into()))
        } else {
            let dir = url.strip_prefix("file://").or_else(|| url.strip_prefix("file:"));
            dir.filter(|dir| !dir.is_empty()).map(|dir| Self::File(dir.into()))
        };
        // What stands before an `@` is likely a password.
        location
            .ok_or_else(|| Error::BadUrl(url.rsplit_once('@').map_or(url.into(), |(_, rest)| format!("...@{rest}"))))
    }
}

fn endpoint(text: &str) -> Option<String> {
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) if !text.ends_with(']') => (host, port.parse::<u16>().ok()?),
        _ => (text, DEFAULT_ETCD_PORT),
    };
    let is_valid = match host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        Some(address) => address.parse::<std::net::Ipv6Addr>().is_ok(),
        None => !host.is_empty() && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte)),
    };
    is_valid.then(|| format!("{host}:{port}"))
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Etcd(etcd) => etcd.fmt(f),
            Self::File(dir) => write!(f, "file:{}", dir.display()),
        }
    }
}

/// The name becomes part of keys and paths.
pub(crate) fn check_cluster_name(name: &str) -> Result<()> {
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    if is_plain && (1..=64).contains(&name.len()) { Ok(()) } else { Err(Error::BadClusterName(name.into())) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_are_read_or_refused() {
        let read = |url: &str| url.parse::<Location>().ok().map(|location| location.to_string());
        assert_eq!(read("etcd://a:1,b,[::1]:3,[::1]/").unwrap(), "etcd://a:1,b:2379,[::1]:3,[::1]:2379");
        assert_eq!(read("etcds://me@a?ca=/c&password-file=p").unwrap(), "etcds://a:2379");
        assert_eq!(
            [read("etcd://a?ca=c"), read("etcds://a?nope=1"), read("etcd://a?password-file=p")],
            [None, None, None]
        );
        assert_eq!(read("file:///var/x").unwrap(), "file:/var/x");
        assert_eq!(read("file:x y").unwrap(), "file:x y");
        for bad in ["", "file:", "etcd://", "etcd://a:1,", "etcd://a:99999", "etcd://a:1/b", "zk://a:1", "a:1"] {
            assert_eq!(read(bad), None, "{bad}");
        }
        assert!(!"etcd://me:hunter2@a:1".parse::<Location>().unwrap_err().to_string().contains("hunter2"));
        assert!(check_cluster_name("../x").is_err());
    }
}
