//! The topology as several keys, so that a swap sends each watcher only what changed.
//!
//! With 1,000 groups the whole is about 370 KB and has 3,200 watchers. A join or a failover changes the stamp and one
//! shelf of 16 groups, about 6 KB. A transaction of every part stays within etcd's 128 operations.

use std::collections::BTreeMap;

use kiloslot_proto::topology::{FormatError, Group, GroupId, Topology};

/// Names the version. It is what a swap compares.
pub const STAMP: &str = "stamp";
/// All but the groups and the version.
const HEAD: &str = "head";
const SHELF_PREFIX: &str = "groups-";
const SHELVES: GroupId = 64;

pub type Parts = BTreeMap<String, Vec<u8>>;

pub fn stamp(topology: &Topology) -> Vec<u8> {
    format!("{}:{}", topology.id, topology.version).into_bytes()
}

pub fn split(topology: &Topology) -> Parts {
    let mut head = topology.clone();
    head.version = 0;
    let mut shelves = BTreeMap::<GroupId, BTreeMap<GroupId, Group>>::new();
    for (id, group) in std::mem::take(&mut head.groups) {
        shelves.entry(id % SHELVES).or_default().insert(id, group);
    }
    let encode = |(shelf, groups)| {
        (format!("{SHELF_PREFIX}{shelf:02}"), serde_json::to_vec(&groups).expect("groups are keyed by numbers"))
    };
    shelves.into_iter().map(encode).chain([(HEAD.into(), head.encode()), (STAMP.into(), stamp(topology))]).collect()
}

pub fn join(parts: &Parts) -> Result<Option<Topology>, FormatError> {
    let Some(head) = parts.get(HEAD) else { return Ok(None) };
    let mut topology = Topology::decode_unchecked(head)?;
    let stamp = String::from_utf8_lossy(parts.get(STAMP).map_or(&[], Vec::as_slice));
    let version = stamp.split_once(':').and_then(|(_, version)| version.parse().ok());
    topology.version = version.ok_or_else(|| FormatError::Invalid(format!("its stamp is {stamp:?}")))?;
    for (_, shelf) in parts.iter().filter(|(name, _)| name.starts_with(SHELF_PREFIX)) {
        topology.groups.extend(serde_json::from_slice::<BTreeMap<GroupId, Group>>(shelf)?);
    }
    topology.validate()?;
    Ok(Some(topology))
}
