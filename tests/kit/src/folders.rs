//! Folders for processes to work in, and copies of them.

use std::path::{Path, PathBuf};

use tempfile::TempDir;

pub fn temporary_dir() -> TempDir {
    tempfile::Builder::new().prefix("kiloslot-").tempdir().expect("cannot make a temporary folder")
}

/// A copy of a folder and of the folders in it.
#[track_caller]
pub fn copy_of(folder: impl AsRef<Path>) -> TempDir {
    let copy = temporary_dir();
    copy_into(folder.as_ref(), copy.path());
    copy
}

/// Copies what `from` holds into `to`, over any files of the same names. Files that go meanwhile are left out.
#[track_caller]
pub fn copy_into(from: &Path, to: &Path) {
    std::fs::create_dir_all(to).expect("cannot make a folder");
    for name in names_in(from) {
        let (from, to) = (from.join(&name), to.join(&name));
        if from.is_dir() {
            copy_into(&from, &to);
        } else if let Err(error) = std::fs::copy(&from, to) {
            assert_eq!(error.kind(), std::io::ErrorKind::NotFound, "cannot copy {}", from.display());
        }
    }
}

/// In order.
#[track_caller]
pub fn names_in(folder: &Path) -> Vec<String> {
    let entries = folder.read_dir().expect("cannot read the folder");
    let mut names = Vec::from_iter(entries.flatten().map(|entry| entry.file_name().to_string_lossy().into_owned()));
    names.sort();
    names
}

/// The log file that a server in this folder appends to.
#[track_caller]
pub fn log_file(folder: &Path) -> PathBuf {
    let folder = folder.join("appendonlydir");
    folder.join(names_in(&folder).iter().rfind(|name| name.ends_with(".incr.aof")).expect("there is a log"))
}
