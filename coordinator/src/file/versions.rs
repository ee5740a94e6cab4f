//! Compare-and-swap on a folder of numbered files.
//!
//! Each version is a file, `<version>.json`, and the highest is the topology. A swap is `link(2)` to the next
//! number, which fails if that exists. There is no lock, so a process that freezes holds up nobody.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use super::{names_in, write_draft};

const VERSIONS_KEPT: u64 = 16;

fn path_of(dir: &Path, version: u64) -> PathBuf {
    dir.join(format!("{version:010}.json"))
}

fn versions(dir: &Path) -> io::Result<Vec<u64>> {
    Ok(names_in(dir)?.iter().filter_map(|name| name.parse().ok()).collect())
}

fn newest(dir: &Path) -> io::Result<Option<u64>> {
    Ok(versions(dir)?.into_iter().max())
}

pub fn read(dir: &Path) -> io::Result<Option<Vec<u8>>> {
    let mut missing = None;
    while let Some(version) = newest(dir)? {
        match fs::read(path_of(dir, version)) {
            // Many swaps came between the listing and the read.
            Err(error) if error.kind() == ErrorKind::NotFound && missing.replace(version) != Some(version) => {}
            outcome => return outcome.map(Some),
        }
    }
    Ok(None)
}

pub fn swap(dir: &Path, previous: Option<u64>, next: u64, contents: &[u8]) -> io::Result<bool> {
    if newest(dir)? != previous {
        return Ok(false);
    }
    let (draft, file) = write_draft(dir, contents)?;
    // A restore leaps ahead. It takes the very next number first, since that is what any rival contends for.
    let claimed = previous.map_or(1, |previous| previous + 1);
    let link = |version| fs::hard_link(&draft, path_of(dir, version));
    let linked =
        file.sync_all().and_then(|()| link(claimed)).and_then(|()| if next > claimed { link(next) } else { Ok(()) });
    fs::remove_file(&draft)?;
    match linked {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => return Ok(false),
        outcome => outcome?,
    }
    File::open(dir)?.sync_all()?;

    let versions = versions(dir)?;
    if versions.iter().any(|&version| version >= next + VERSIONS_KEPT) {
        // The number may have been free only because it was already cleared away. No reader looks that far back.
        return Err(io::Error::other("this process was held up for too long to know whether its swap counted"));
    }
    for old in versions.into_iter().filter(|&version| version + VERSIONS_KEPT <= next) {
        // Another swap may be clearing the same files.
        let _ = fs::remove_file(path_of(dir, old));
    }
    Ok(true)
}
