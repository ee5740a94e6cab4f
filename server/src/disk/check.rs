//! `kiloslot check`: reads data files as a server would, and repairs them on request.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::aof::{DataFile, Flaw, Manifest, keep_copy, truncate};
use super::files::{Draft, FolderLock, at, folder_of};
use kiloslot_data::rdb::{self, Fault, Item, ReadOptions, Reader, WriteOptions, Writer};

/// What is wrong with one file.
enum Problem {
    Snapshot(rdb::Error),
    Log { sound_bytes: u64, text: String },
}

/// Checks an RDB file, an AOF, a manifest, or all of these in a server's folder, and says what it finds on `out`.
/// Fails if something is wrong and stays so.
pub fn check(path: &Path, fix: bool, out: &mut dyn Write) -> Result<()> {
    let targets = targets(path, true)?;
    ensure!(!targets.is_empty(), "{} holds no RDB file, AOF or manifest", path.display());
    let mut broken = 0;
    for target in targets {
        let _locks = if fix { lock_around(&target)? } else { Vec::new() };
        let is_sound = match has_ending(&target, "manifest") {
            true => check_manifest(&target, fix, out)?,
            false => check_file(&target, fix, out)? || fix,
        };
        broken += usize::from(!is_sound);
    }
    ensure!(broken == 0, "the data is damaged; `kiloslot check --fix` keeps what can be read, and the original");
    Ok(())
}

fn has_ending(path: &Path, ending: &str) -> bool {
    path.extension().is_some_and(|extension| extension == ending)
}

fn targets(path: &Path, is_top: bool) -> Result<Vec<PathBuf>> {
    if !at(path, path.metadata())?.is_dir() {
        return Ok(vec![path.to_owned()]);
    }
    let mut paths: Vec<_> = at(path, path.read_dir())?.flatten().map(|entry| entry.path()).collect();
    paths.sort();
    let mut found: Vec<_> = paths.iter().filter(|path| has_ending(path, "manifest")).cloned().collect();
    if found.is_empty() && is_top {
        for path in paths {
            if path.is_dir() {
                found.extend(targets(&path, false)?);
            } else if has_ending(&path, "rdb") || has_ending(&path, "aof") {
                found.push(path);
            }
        }
    }
    Ok(found)
}

/// Keeps a server away from the file: its folder is the server's, or that of an AOF within the server's.
fn lock_around(file: &Path) -> Result<Vec<FolderLock>> {
    let folder = at(file, folder_of(file).canonicalize())?;
    let is_aof_folder = targets(&folder, false).is_ok_and(|manifests| !manifests.is_empty());
    let folders = folder.ancestors().take(1 + usize::from(is_aof_folder));
    folders.map(FolderLock::take).collect::<io::Result<_>>().context("stop the server before repairing its files")
}

fn check_manifest(path: &Path, fix: bool, out: &mut dyn Write) -> Result<bool> {
    let mut manifest = Manifest::read(path).context("the manifest must be mended by hand")?;
    let files: Vec<_> = manifest.files().map(|file| folder_of(path).join(&file.name)).collect();
    for (index, file) in files.iter().enumerate() {
        let Some(problem) = examine(file, out)? else { continue };
        if !fix {
            return Ok(false);
        }
        // What follows a gap would be applied to other data than it was written for. The manifest changes first, so
        // that a repair which is cut short leaves the damage in sight.
        if index + 1 < files.len() {
            let original = keep_original(path)?;
            manifest.logs.truncate(index + 1 - usize::from(manifest.base.is_some()));
            manifest.write(path)?;
            let (path, original) = (path.display(), original.display());
            writeln!(out, "{path}: no longer lists the files after the damage; the original is {original}")?;
        }
        repair(file, problem, out)?;
        break;
    }
    Ok(true)
}

/// Whether the file was sound.
fn check_file(path: &Path, fix: bool, out: &mut dyn Write) -> Result<bool> {
    let Some(problem) = examine(path, out)? else { return Ok(true) };
    if fix {
        repair(path, problem, out)?;
    }
    Ok(false)
}

fn examine(path: &Path, out: &mut dyn Write) -> Result<Option<Problem>> {
    let (mut file, shown) = (DataFile::open(path, Default::default())?, path.display());
    let mut found = Vec::new();
    if at(path, file.starts_with_snapshot())? || has_ending(path, "rdb") {
        match count_keys(&mut file) {
            Ok((version, keys)) => found.push(format!("a snapshot of version {version} with {keys} keys")),
            Err(error @ rdb::Error { fault: Fault::Io(_) | Fault::Unsupported(_) | Fault::NotRdb, .. }) => {
                bail!("{shown}: {error}")
            }
            Err(error) => {
                writeln!(out, "{shown}: {error}")?;
                return Ok(Some(Problem::Snapshot(error)));
            }
        }
    }
    let (len, mut first) = (file.len, None);
    let scanned = file.commands(|_, offset| {
        first.get_or_insert(offset);
        Ok(())
    });
    let (sound_bytes, text) = match scanned {
        Ok(()) => {
            if first.is_some() || found.is_empty() {
                found.push(format!("{} bytes of commands", len - first.unwrap_or(0)));
            }
            writeln!(out, "{shown}: OK, {}", found.join(" and "))?;
            return Ok(None);
        }
        Err(Flaw::Io(error)) => bail!("{shown}: {error}"),
        Err(Flaw::Damaged { offset: 0, .. }) if !has_ending(path, "aof") => {
            bail!("{shown} is neither an RDB file nor an AOF")
        }
        Err(flaw @ (Flaw::Torn { sound_bytes } | Flaw::Damaged { sound_bytes, .. })) => (sound_bytes, flaw.to_string()),
    };
    writeln!(out, "{shown}: {text}")?;
    Ok(Some(Problem::Log { sound_bytes, text: format!("cut from {len} to {sound_bytes} bytes") }))
}

fn count_keys(file: &mut DataFile) -> Result<(u16, u64), rdb::Error> {
    let (mut reader, mut keys) = (Reader::new(&mut file.source, ReadOptions::default())?, 0);
    while let Some(item) = reader.read()? {
        keys += u64::from(matches!(item, Item::Key { .. }));
    }
    Ok((reader.version(), keys))
}

fn keep_original(path: &Path) -> io::Result<PathBuf> {
    keep_copy(path, 0, path.with_added_extension("original"))
}

fn repair(path: &Path, problem: Problem, out: &mut dyn Write) -> Result<()> {
    let original = keep_original(path)?;
    let done = match problem {
        Problem::Log { sound_bytes, text } => truncate(path, sound_bytes).map(|()| text)?,
        Problem::Snapshot(error) => {
            let keys = salvage(path)?;
            match error.fault {
                Fault::Checksum => format!("kept all {keys} keys, though one or more may hold wrong bytes"),
                _ => format!("kept the {keys} keys before the damage"),
            }
        }
    };
    Ok(writeln!(out, "{}: {done}; the original is {}", path.display(), original.display())?)
}

/// Replaces a snapshot by the items that can be read from it. Aux fields go: with its place in the replication
/// stream, a part would pass for the whole.
fn salvage(path: &Path) -> Result<u64> {
    let (mut file, mut draft) = (DataFile::open(path, Default::default())?, Draft::create(folder_of(path))?);
    let (mut reader, mut keys) = (Reader::new(&mut file.source, ReadOptions::default()).ok(), 0);
    let version = reader.as_ref().map_or(rdb::version::PLAIN, Reader::version_to_write);
    let mut writer = Writer::new(&mut draft, version, WriteOptions::default());
    while let Some(Ok(Some(item))) = reader.as_mut().map(Reader::read) {
        match item {
            Item::Aux { .. } | Item::Unknown { .. } => {}
            Item::Function(source) => writer.function(&source),
            Item::Key { db, entry, .. } => {
                at(path, writer.entry(db, &entry))?;
                keys += 1;
            }
        }
    }
    at(path, writer.finish())?;
    draft.replace(path)?;
    Ok(keys)
}
