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
    /// Each endpoint is `host:port`.
    Etcd(Vec<String>),
    File(PathBuf),
}

impl FromStr for Location {
    type Err = Error;

    fn from_str(url: &str) -> Result<Self> {
        let location = if let Some(list) = url.strip_prefix("etcd://") {
            list.trim_end_matches('/').split(',').map(endpoint).collect::<Option<_>>().map(Self::Etcd)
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
            Self::Etcd(endpoints) => write!(f, "etcd://{}", endpoints.join(",")),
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
        assert_eq!(read("file:///var/x").unwrap(), "file:/var/x");
        assert_eq!(read("file:x y").unwrap(), "file:x y");
        for bad in ["", "file:", "etcd://", "etcd://a:1,", "etcd://a:99999", "etcd://a:1/b", "zk://a:1", "a:1"] {
            assert_eq!(read(bad), None, "{bad}");
        }
        assert!(!"etcd://me:hunter2@a:1".parse::<Location>().unwrap_err().to_string().contains("hunter2"));
        assert!(check_cluster_name("../x").is_err());
    }
}
