//! Keeping the data files that are about to be replaced.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use kiloslot_host::fs;

use super::aof::Manifest;
use super::files::{at, sync_folder};
use kiloslot_data::config::Config;

const FOLDER: &str = "set-aside";

/// Gives the files a second name in a folder on which a server can be started, in place of any set aside earlier. That
/// takes no room and no time, but holds only if they are replaced from now on, and never written to.
pub fn set_aside(config: &Config) -> io::Result<Option<PathBuf>> {
    let (folder, draft) = (config.dir.join(FOLDER), config.dir.join(format!("{FOLDER}.new")));
    let (aof, aof_draft) = (config.path(&config.appenddirname), draft.join(&config.appenddirname));
    let manifest = Manifest::path(&aof, &config.appendfilename);
    let manifest = fs::try_exists(&manifest)?.then(|| Manifest::read(&manifest)).transpose()?;
    let singles = Vec::from_iter(
        [&config.dbfilename, &config.appendfilename].into_iter().filter(|it| fs::exists(config.path(it))),
    );
    if manifest.is_none() && singles.is_empty() {
        return Ok(None);
    }
    remove(&draft)?;
    at(&draft, fs::create_dir(&draft))?;
    singles.into_iter().try_for_each(|name| link(&config.path(name), &draft.join(name)))?;
    if let Some(manifest) = manifest {
        at(&aof_draft, fs::create_dir(&aof_draft))?;
        manifest.files().try_for_each(|file| link(&aof.join(&file.name), &aof_draft.join(&file.name)))?;
        manifest.write(&Manifest::path(&aof_draft, &config.appendfilename))?;
    }
    sync_folder(&draft)?;
    remove(&folder)?;
    at(&folder, fs::rename(&draft, &folder))?;
    sync_folder(&config.dir).map(|()| Some(folder))
}

/// Some file systems have no hard links.
fn link(from: &Path, to: &Path) -> io::Result<()> {
    let copy = |_| fs::copy(from, to).and_then(|_| fs::File::open(to)?.sync_all());
    at(from, fs::hard_link(from, to).or_else(copy))
}

fn remove(folder: &Path) -> io::Result<()> {
    match fs::remove_dir_all(folder) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        outcome => at(folder, outcome),
    }
}
