//! Files and folders.

mod file;

use std::ffi::OsString;
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

pub use self::file::File;
use crate::machine;
pub use crate::machine::{Metadata, OpenOptions};

impl From<std::fs::Metadata> for Metadata {
    fn from(real: std::fs::Metadata) -> Self {
        let born = real.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        Self { len: real.len(), is_dir: real.is_dir(), inode: real.ino(), born }
    }
}

pub fn metadata(path: impl AsRef<Path>) -> io::Result<Metadata> {
    match machine::installed() {
        None => std::fs::metadata(path).map(Metadata::from),
        Some(_) => File::open(path)?.metadata(),
    }
}

/// An error means that it is not known.
pub fn try_exists(path: impl AsRef<Path>) -> io::Result<bool> {
    metadata(path)
        .map(|_| true)
        .or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(false) } else { Err(error) })
}

pub fn exists(path: impl AsRef<Path>) -> bool {
    metadata(path).is_ok()
}

pub fn canonicalize(path: impl AsRef<Path>) -> io::Result<PathBuf> {
    match machine::installed() {
        None => std::fs::canonicalize(path),
        Some(_) => metadata(&path).map(|_| path.as_ref().components().collect()),
    }
}

pub fn read(path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.read_to_end(&mut bytes).map(|_| bytes)
}

pub fn write(path: impl AsRef<Path>, bytes: impl AsRef<[u8]>) -> io::Result<()> {
    File::create(path)?.write_all(bytes.as_ref())
}

pub fn copy(from: impl AsRef<Path>, to: impl AsRef<Path>) -> io::Result<()> {
    match machine::installed() {
        None => std::fs::copy(from, to).map(drop),
        Some(_) => write(to, read(from)?),
    }
}

pub fn rename(from: impl AsRef<Path>, to: impl AsRef<Path>) -> io::Result<()> {
    machine::installed().map_or_else(|| std::fs::rename(&from, &to), |it| it.rename(from.as_ref(), to.as_ref()))
}

pub fn hard_link(from: impl AsRef<Path>, to: impl AsRef<Path>) -> io::Result<()> {
    machine::installed().map_or_else(|| std::fs::hard_link(&from, &to), |it| it.hard_link(from.as_ref(), to.as_ref()))
}

pub fn remove_file(path: impl AsRef<Path>) -> io::Result<()> {
    machine::installed().map_or_else(|| std::fs::remove_file(&path), |machine| machine.remove(path.as_ref()))
}

pub fn remove_dir_all(path: impl AsRef<Path>) -> io::Result<()> {
    machine::installed().map_or_else(|| std::fs::remove_dir_all(&path), |machine| machine.remove(path.as_ref()))
}

pub fn create_dir(path: impl AsRef<Path>) -> io::Result<()> {
    machine::installed().map_or_else(|| std::fs::create_dir(&path), |machine| machine.create_dir(path.as_ref()))
}

pub fn create_dir_all(path: impl AsRef<Path>) -> io::Result<()> {
    let Some(machine) = machine::installed() else { return std::fs::create_dir_all(path) };
    let missing = Vec::from_iter(path.as_ref().ancestors().take_while(|folder| !exists(folder)));
    missing.into_iter().rev().try_for_each(|folder| machine.create_dir(folder))
}

/// The names in a folder, in no certain order.
pub fn list(folder: impl AsRef<Path>) -> io::Result<Vec<OsString>> {
    match machine::installed() {
        None => std::fs::read_dir(folder)?.map(|entry| Ok(entry?.file_name())).collect(),
        Some(machine) => machine.list(folder.as_ref()),
    }
}
