//! The folder of a cluster that `up` runs.
//!
//! ```text
//! up.json  coordinator/  proxy.log  dashboard.log  group-1/server-1/  group-1/server-2/  ...  removed/
//! ```
//!
//! Each folder of a server stands for one process.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use kiloslot_coordinator::identity::Identity;
use kiloslot_coordinator::{DEFAULT_CLUSTER, unix_ms};
use kiloslot_proto::topology::GroupId;
use serde::{Deserialize, Serialize};
use tracing::warn;

use super::Options;

const FORMAT: u32 = 1;
const DEFAULT_GROUPS: u32 = 2;
const DEFAULT_REPLICAS: u32 = 1;

/// The flags that hold for later runs too.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Shape {
    format: u32,
    /// `None` for the one in the folder, wherever that has been moved to.
    coordinator: Option<String>,
    pub cluster: String,
    pub first_groups: u32,
    pub replicas: u32,
}

/// Names a server's folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub group: GroupId,
    pub number: u32,
}

pub struct Folder {
    root: PathBuf,
    pub shape: Shape,
    _lock: File,
}

impl Folder {
    pub fn open(options: &Options) -> Result<Self> {
        let root = std::path::absolute(&options.dir)?;
        fs::create_dir_all(&root).with_context(|| format!("cannot create {}", root.display()))?;
        let lock = File::open(&root)?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => bail!("another `kiloslot up` is running in {}", root.display()),
            outcome => outcome?,
        }
        let path = root.join("up.json");
        let saved = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            json => Some(Shape::decode(&json?).with_context(|| format!("cannot read {}", path.display()))?),
        };
        Ok(Self { root, shape: Shape::new(saved, options), _lock: lock })
    }

    /// For a folder with servers in it, call it only once they have joined, so that a mistyped one is not remembered.
    pub fn save_shape(&self) -> Result<()> {
        let draft = self.root.join("up.json.new");
        fs::write(&draft, serde_json::to_vec_pretty(&self.shape)?)?;
        File::open(&draft)?.sync_all()?;
        Ok(fs::rename(draft, self.root.join("up.json"))?)
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn coordinator(&self) -> String {
        self.shape.coordinator.clone().unwrap_or_else(|| format!("file:{}", self.root.join("coordinator").display()))
    }

    pub fn dir_of(&self, place: Place) -> PathBuf {
        self.root.join(format!("group-{}/server-{}", place.group, place.number))
    }

    pub fn places(&self) -> io::Result<Vec<Place>> {
        let mut places = Vec::new();
        for (group, dir) in numbered(&self.root, "group-")? {
            places.extend(numbered(&dir, "server-")?.into_iter().map(|(number, _)| Place { group, number }));
        }
        places.sort();
        Ok(places)
    }

    /// If all of the cluster was copied here, coordinator included, no server's folder is an old copy beside the rest.
    pub fn adopt_if_copied(&self) -> io::Result<()> {
        let read =
            |place| Identity::read(&self.dir_of(place)).ok().flatten().filter(|it| it.is_copy).map(|it| (place, it));
        let copies = self
            .places()?
            .into_iter()
            .map(read)
            .collect::<Option<Vec<_>>>()
            .filter(|_| self.shape.coordinator.is_none());
        copies.into_iter().flatten().try_for_each(|(place, identity)| identity.write(&self.dir_of(place)))
    }

    /// Keeps a removed server's files where no later run starts it. Deleting them is the operator's decision.
    pub fn set_aside(&self, place: Place) -> io::Result<PathBuf> {
        let (from, removed) = (self.dir_of(place), self.root.join("removed"));
        let to = removed.join(format!("group-{}-server-{}-{}", place.group, place.number, unix_ms()));
        fs::create_dir_all(removed)?;
        fs::rename(&from, &to)?;
        // Fails while the group has other servers.
        let _ = from.parent().map(fs::remove_dir);
        Ok(to)
    }
}

fn numbered(dir: &Path, prefix: &str) -> io::Result<Vec<(u32, PathBuf)>> {
    let number = |path: &Path| path.file_name()?.to_str()?.strip_prefix(prefix)?.parse().ok();
    let paths: Vec<PathBuf> = fs::read_dir(dir)?.map(|entry| Ok(entry?.path())).collect::<io::Result<_>>()?;
    Ok(paths.into_iter().filter(|path| path.is_dir()).filter_map(|path| Some((number(&path)?, path))).collect())
}

impl Shape {
    fn decode(json: &[u8]) -> Result<Self> {
        let shape: Self = serde_json::from_slice(json)?;
        ensure!(shape.format == FORMAT, "it is in format {}, and this version reads format {FORMAT}", shape.format);
        Ok(shape)
    }

    fn new(saved: Option<Self>, options: &Options) -> Self {
        let mut shape = saved.unwrap_or_else(|| Self {
            format: FORMAT,
            coordinator: None,
            cluster: DEFAULT_CLUSTER.into(),
            first_groups: options.groups.unwrap_or(DEFAULT_GROUPS),
            replicas: options.replicas.unwrap_or(DEFAULT_REPLICAS),
        });
        if options.groups.is_some_and(|groups| groups != shape.first_groups) {
            warn!("--groups does not apply to a cluster that exists: use `kiloslot admin group`");
        }
        if options.replicas.is_some_and(|replicas| replicas != shape.replicas) {
            warn!("--replicas applies only to groups added from now on: for the others use `kiloslot admin server`");
        }
        shape.replicas = options.replicas.unwrap_or(shape.replicas);
        shape.coordinator = options.coordinator.clone().or(shape.coordinator);
        shape.cluster = options.cluster.clone().unwrap_or(shape.cluster);
        shape
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn format_1_is_read_and_a_later_one_is_refused() {
        let sample = r#"{"format":1,"coordinator":null,"cluster":"default","first_groups":3,"replicas":2}"#;
        let shape = Shape::decode(sample.as_bytes()).unwrap();
        assert_eq!((shape.first_groups, shape.replicas), (3, 2));
        assert!(Shape::decode(sample.replace(":1,", ":2,").as_bytes()).unwrap_err().to_string().contains("format 2"));
    }
}
