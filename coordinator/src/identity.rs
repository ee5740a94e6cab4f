//! The file that ties a server's folder to its entry in the topology.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::Path;

use kiloslot_proto::topology::{ClusterId, GroupId, ServerId};
use serde::{Deserialize, Serialize};

use crate::random;

pub const FILE_NAME: &str = "identity.json";
const FORMAT: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Identity {
    format: u32,
    pub cluster: ClusterId,
    pub group: GroupId,
    pub server: ServerId,
    /// The topology's version when this server last saw its group's slots or epoch change. A topology from before that,
    /// restored from a backup, would have it drop keys that no other group holds.
    pub last_change: u64,
}

impl Identity {
    pub fn new(cluster: ClusterId, group: GroupId) -> Self {
        Self { format: FORMAT, cluster, group, server: ServerId(random()), last_change: 0 }
    }

    /// `None` for a folder that has not been part of a cluster.
    pub fn read(dir: &Path) -> io::Result<Option<Self>> {
        let identity: Self = match fs::read(dir.join(FILE_NAME)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            json => serde_json::from_slice(&json?)?,
        };
        match identity.format {
            FORMAT => Ok(Some(identity)),
            other => Err(io::Error::other(format!("it is in format {other}, and this version reads format {FORMAT}"))),
        }
    }

    pub fn write(&self, dir: &Path) -> io::Result<()> {
        let draft = dir.join(format!("{FILE_NAME}.new"));
        let mut file = File::create(&draft)?;
        file.write_all(&serde_json::to_vec_pretty(self)?)?;
        file.sync_all()?;
        fs::rename(draft, dir.join(FILE_NAME))?;
        File::open(dir)?.sync_all()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn format_1_is_read() {
        let dir = tempfile::tempdir().unwrap();
        assert_eq!(Identity::read(dir.path()).unwrap(), None);
        let sample = r#"{"format":1,"cluster":"0011223344556677","group":3,"server":"aabbccddeeff","last_change":9}"#;
        fs::write(dir.path().join(FILE_NAME), sample).unwrap();
        let identity = Identity::read(dir.path()).unwrap().unwrap();
        assert_eq!((identity.group, identity.server.to_string().as_str()), (3, "aabbccddeeff"));
    }
}
