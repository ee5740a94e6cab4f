//! The back end for one machine: `DIR/<cluster>/` has a folder for the topology and one for each kind of record.
//!
//! A record under a lease has its deadline as its modification time.

mod changes;
mod versions;

use std::convert::Infallible;
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use kiloslot_proto::topology::Topology;

use self::changes::Changes;
use crate::lease::Lease;
use crate::{Error, Result, random};

const TOPOLOGY: &str = "topology";
const LEASED: &str = ".lease";

pub(crate) struct FileStore {
    root: PathBuf,
    place: String,
}

impl FileStore {
    pub async fn open(dir: PathBuf, cluster: &str) -> Result<Self> {
        let place = format!("file:{}", dir.display());
        // A server changes its working directory when it is told to.
        let root = std::path::absolute(&dir).unwrap_or(dir).join(cluster);
        let store = Self { root, place };
        store.run(TOPOLOGY, create_private).await?;
        Ok(store)
    }

    /// Runs `work` on one of the folders, off the runtime's threads.
    async fn run<T: Send + 'static>(
        &self,
        folder: &str,
        work: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let dir = self.root.join(folder);
        let outcome = tokio::task::spawn_blocking(move || work(&dir)).await.unwrap_or_else(|lost| Err(lost.into()));
        outcome.map_err(|error| Error::Unavailable { place: self.place.clone(), cause: error.to_string() })
    }

    pub async fn read(&self) -> Result<Option<Topology>> {
        Ok(self.run(TOPOLOGY, versions::read).await?.map(|json| Topology::decode(&json)).transpose()?)
    }

    pub async fn swap(&self, previous: Option<&Topology>, next: &Topology) -> Result<bool> {
        // Files are compared by number alone, which a topology that was created anew may have too.
        if self.read().await?.map(|current| current.id) != previous.map(|previous| previous.id) {
            return Ok(false);
        }
        let (previous, version, json) = (previous.map(|previous| previous.version), next.version, next.encode());
        self.run(TOPOLOGY, move |dir| versions::swap(dir, previous, version, &json)).await
    }

    pub async fn check_writes(&self) -> Result<()> {
        // Not in the topology's folder, where it would wake every watcher.
        let outcome = self.run("", |dir| Ok(write_draft(dir, b"?").and_then(|(draft, _)| fs::remove_file(draft))));
        outcome.await?.map_err(|error| Error::Rejected { place: self.place.clone(), cause: error.to_string() })
    }

    pub async fn follow(&self, seen: &mut (dyn FnMut(Option<Topology>) + Send)) -> Result<Infallible> {
        let mut changes = Changes::new(&self.root.join(TOPOLOGY));
        let mut last = None;
        loop {
            let json = self.run(TOPOLOGY, versions::read).await?;
            if last.as_ref() != Some(&json) {
                seen(json.as_deref().map(Topology::decode).transpose()?);
                last = Some(json);
            }
            changes.wait().await;
        }
    }

    pub async fn put(&self, folder: &str, name: &str, value: &[u8]) -> Result<()> {
        self.write(folder, name.into(), value.into(), Duration::ZERO).await
    }

    async fn write(&self, folder: &str, name: String, value: Vec<u8>, ttl: Duration) -> Result<()> {
        self.run(folder, move |dir| {
            let (draft, file) = write_draft(dir, &value)?;
            file.set_modified(SystemTime::now() + ttl)?;
            fs::rename(draft, record_path(dir, &name))
        })
        .await
    }

    pub async fn list(&self, folder: &str, limit: usize) -> Result<Vec<Vec<u8>>> {
        self.run(folder, move |dir| {
            let names = names_in(dir)?;
            let last = &names[names.len().saturating_sub(limit)..];
            last.iter().filter_map(|name| unless_missing(read_record(dir, name)).transpose()).collect()
        })
        .await
    }

    pub async fn trim(&self, folder: &str, kept: usize) -> Result<()> {
        self.run(folder, move |dir| names_in(dir)?.iter().rev().skip(kept).try_for_each(|name| remove(dir, name))).await
    }

    pub async fn renew(&self, lease: &Lease, value: &[u8]) -> Result<()> {
        self.write(lease.folder, format!("{}{LEASED}", lease.name), value.into(), lease.ttl).await
    }

    pub async fn release(&self, lease: &Lease) -> Result<()> {
        let name = format!("{}{LEASED}", lease.name);
        self.run(lease.folder, move |dir| remove(dir, &name)).await
    }
}

/// The topology holds the cluster's secret.
fn create_private(dir: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(dir)
}

fn record_path(dir: &Path, name: &str) -> PathBuf {
    dir.join(format!("{name}.json"))
}

/// A file that readers ignore, to be given its real name once it is whole.
fn write_draft(dir: &Path, contents: &[u8]) -> io::Result<(PathBuf, File)> {
    create_private(dir)?;
    let path = dir.join(format!(".draft-{:016x}", u64::from_le_bytes(random())));
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(&path)?;
    file.write_all(contents).inspect_err(|_| drop(fs::remove_file(&path)))?;
    Ok((path, file))
}

/// The sorted names of the JSON files in `dir`, without their ending.
fn names_in(dir: &Path) -> io::Result<Vec<String>> {
    let mut names = Vec::new();
    for entry in unless_missing(fs::read_dir(dir))?.into_iter().flatten() {
        names.extend(entry?.file_name().to_str().and_then(|name| name.strip_suffix(".json")).map(String::from));
    }
    names.sort();
    Ok(names)
}

fn read_record(dir: &Path, name: &str) -> io::Result<Vec<u8>> {
    let path = record_path(dir, name);
    if name.ends_with(LEASED)
        && let Ok(overdue) = path.metadata()?.modified()?.elapsed()
    {
        // Removing it at once could race with a renewal that is only a little late.
        if overdue > Duration::from_secs(60) {
            remove(dir, name)?;
        }
        return Err(ErrorKind::NotFound.into());
    }
    fs::read(path)
}

fn remove(dir: &Path, name: &str) -> io::Result<()> {
    unless_missing(fs::remove_file(record_path(dir, name))).map(drop)
}

fn unless_missing<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}
