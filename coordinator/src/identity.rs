//! The file that ties a server's folder to its entry in the topology, and says what the folder has seen.

use std::io::{self, ErrorKind, Read, Write};

use std::path::Path;

use kiloslot_host::fs::{self, File, Metadata};
use kiloslot_proto::failover::Position;
use kiloslot_proto::slot::SlotSet;
use kiloslot_proto::topology::{
    ClusterId, GroupId, GroupVersion, Incarnation, Level, RunId, ServerId, Topology, slots_as_text,
};
use serde::{Deserialize, Serialize};

pub const FILE_NAME: &str = "identity.json";

/// A server of the first level knows only the fields up to `last_change`. It passes over the others, and may leave them
/// standing when they are no longer true.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Identity {
    /// The cluster's, so that an older server keeps away from the folder once that has risen.
    #[serde(rename = "format")]
    pub level: Level,
    pub cluster: ClusterId,
    pub group: GroupId,
    pub server: ServerId,
    /// The topology's version when this server last saw its group's slots or epoch change.
    pub last_change: u64,
    #[serde(default)]
    pub incarnation: Option<Incarnation>,
    #[serde(default)]
    pub epoch: u64,
    #[serde(default)]
    pub group_version: Option<GroupVersion>,
    #[serde(default, with = "slots_as_text")]
    pub slots: SlotSet,
    /// The run that signed the folder last, and the one that the topology named at the time.
    #[serde(default)]
    pub runs: Vec<RunId>,
    /// The topology's version when the last run signed.
    #[serde(default)]
    pub joined_at: u64,
    /// The data files have been at least this far.
    #[serde(default)]
    pub floor: Position,
    /// The folder was made above the first level, so all files of its group bear the incarnation.
    #[serde(default)]
    pub is_always_stamped: bool,
    /// The last run has stopped in good order, so any copy that says so is complete.
    #[serde(default)]
    pub is_closed: bool,
    /// The file that this was written to.
    #[serde(default)]
    file: Option<FileId>,
    /// It was read from another file than that.
    #[serde(skip)]
    pub is_copy: bool,
}

/// An inode's number is used again, so its time of birth counts too where the file system keeps one.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct FileId {
    inode: u64,
    born_unix_nanos: Option<u64>,
}

impl FileId {
    fn of(metadata: &Metadata) -> Self {
        Self { inode: metadata.inode, born_unix_nanos: metadata.born.map(|time| time.as_nanos() as u64) }
    }
    fn is(self, other: Self) -> bool {
        self.inode == other.inode && self.born_unix_nanos.zip(other.born_unix_nanos).is_none_or(|(a, b)| a == b)
    }
}

impl Identity {
    pub fn new(topology: &Topology, group: GroupId, server: ServerId) -> Self {
        Self {
            level: topology.level(),
            cluster: topology.id,
            group,
            server,
            last_change: 0,
            incarnation: None,
            epoch: 0,
            group_version: None,
            slots: SlotSet::EMPTY,
            runs: Vec::new(),
            joined_at: 0,
            floor: Position::default(),
            is_always_stamped: topology.level() > Level::FIRST,
            is_closed: false,
            file: None,
            is_copy: false,
        }
    }

    /// Takes in the group's state in a topology that the server follows.
    pub fn see(&mut self, topology: &Topology) {
        let Some(group) = topology.groups.get(&self.group) else { return };
        let slots = topology.slots_of(self.group);
        if (self.slots, self.epoch) != (slots, group.epoch) {
            (self.slots, self.epoch, self.last_change) = (slots, group.epoch, topology.version);
        }
        (self.level, self.incarnation) = (topology.level(), group.incarnation);
        self.group_version = group.history.newest();
    }

    /// `None` for a folder that has not been part of a cluster.
    pub fn read(dir: &Path) -> io::Result<Option<Self>> {
        let (mut file, mut json) = match File::open(dir.join(FILE_NAME)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            file => (file?, Vec::new()),
        };
        file.read_to_end(&mut json)?;
        let mut identity: Self = serde_json::from_slice(&json)?;
        if !(Level::FIRST..=Level::TOP).contains(&identity.level) {
            let (format, top) = (identity.level, Level::TOP);
            return Err(io::Error::other(format!("it is in format {format}, and this version reads up to {top}")));
        }
        let found = FileId::of(&file.metadata()?);
        identity.is_copy = identity.file.take().is_some_and(|written| !written.is(found));
        Ok(Some(identity))
    }

    pub fn write(&self, dir: &Path) -> io::Result<()> {
        let draft = dir.join(format!("{FILE_NAME}.new"));
        let mut file = File::create(&draft)?;
        let signed = Self { file: Some(FileId::of(&file.metadata()?)), ..self.clone() };
        file.write_all(&serde_json::to_vec_pretty(&signed)?)?;
        file.sync_all()?;
        fs::rename(draft, dir.join(FILE_NAME))?;
        File::open(dir)?.sync_all()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(sample: &str) -> io::Result<Option<Identity>> {
        let dir = tempfile::tempdir().unwrap();
        fs::write(dir.path().join(FILE_NAME), sample).unwrap();
        Identity::read(dir.path())
    }

    #[test]
    fn each_format_is_read() {
        let sample = r#"{"format":1,"cluster":"0011223344556677","group":3,"server":"aabbccddeeff","last_change":9}"#;
        let identity = read(sample).unwrap().unwrap();
        assert_eq!((identity.group, identity.server.to_string().as_str()), (3, "aabbccddeeff"));

        let sample = r#"{"format":2,"cluster":"0011223344556677","group":3,"server":"aabbccddeeff","last_change":9,
            "incarnation":"0102030405060708","epoch":4,"group_version":{"epoch":4,"leader":77,"moves":2,"drops":1},
            "slots":"0-9,20","runs":["0909090909090909"],"floor":{"epoch":4,"offset":100},"is_closed":true,
            "file":{"inode":0,"born_unix_nanos":null}}"#;
        let identity = read(sample).unwrap().unwrap();
        assert_eq!((identity.slots.len(), identity.floor.offset, identity.is_copy), (11, 100, true));
        assert!(read(&sample.replace(r#""format":2"#, r#""format":3"#)).unwrap_err().to_string().contains("format 3"));
    }

    #[test]
    fn a_copy_is_told_from_a_folder_that_was_renamed() {
        let root = tempfile::tempdir().unwrap();
        let [first, renamed, copy] = ["first", "renamed", "copy"].map(|name| root.path().join(name));
        [&first, &copy].into_iter().for_each(|dir| fs::create_dir(dir).unwrap());
        assert_eq!(Identity::read(&first).unwrap(), None);
        let topology = Topology::new(Default::default(), Default::default(), Default::default());
        Identity::new(&topology, 1, ServerId::default()).write(&first).unwrap();
        fs::copy(first.join(FILE_NAME), copy.join(FILE_NAME)).unwrap();
        fs::rename(&first, &renamed).unwrap();
        assert_eq!([renamed, copy].map(|dir| Identity::read(&dir).unwrap().unwrap().is_copy), [false, true]);
    }
}
