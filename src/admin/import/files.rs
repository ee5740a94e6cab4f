//! Finds out what a path is: an RDB file, a folder of them, a backup, or an AOF.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use kiloslot_server::disk::aof::Manifest;

use crate::admin::archive::{self, Label};
use crate::admin::output::count;
use crate::admin::stored::{Stored, files_in};

/// Each source that is there, with its name.
pub fn stored_in(path: &Path, skips_unknown: bool) -> Result<Vec<(String, Stored)>> {
    let read = |(name, files): (PathBuf, Vec<PathBuf>)| {
        let name = name.display().to_string();
        let stored = Stored::of_server(&files, skips_unknown).with_context(|| format!("cannot import {name}"))?;
        if stored.open_votes > 0 {
            let open = count(stored.open_votes, "transaction");
            eprintln!("warning: {name} lacks the outcome of {open} across groups, whose writes in it are left out");
        }
        anyhow::Ok((name, stored))
    };
    let all = servers_in(path)?.into_iter().map(read).collect::<Result<Vec<_>>>()?;
    if path.is_dir() {
        Label::check_set(all.iter().map(|(_, stored)| &stored.aux))
            .with_context(|| format!("cannot import {}", path.display()))?;
    }
    Ok(all)
}

/// For each server whose data is there, a name and its files in order.
fn servers_in(path: &Path) -> Result<Vec<(PathBuf, Vec<PathBuf>)>> {
    let listed_in = |manifest: &Path| {
        anyhow::Ok(Vec::from_iter(Manifest::read(manifest)?.files().map(|file| manifest.with_file_name(&file.name))))
    };
    let shown = path.display();
    if path.extension().is_some_and(|ending| ending == "manifest") && !path.is_dir() {
        return Ok(vec![(path.into(), listed_in(path)?)]);
    } else if !path.is_dir() {
        let folder = path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
        for manifest in files_in(folder, "manifest").unwrap_or_default() {
            let is_part =
                listed_in(&manifest).is_ok_and(|files| files.iter().any(|it| it.file_name() == path.file_name()));
            ensure!(!is_part, "{shown} is only a part of an AOF; import {} instead", manifest.display());
        }
        return Ok(vec![(path.into(), vec![path.into()])]);
    }
    ensure!(!archive::is_in(path), "{shown} is an archive, or a part of one; use `kiloslot admin restore`");

    let (snapshots, logs, mut aofs) = (files_in(path, "rdb")?, files_in(path, "aof")?, Vec::new());
    let folders = path.read_dir()?.flatten().map(|entry| entry.path()).filter(|inner| inner.is_dir());
    for folder in [path.to_owned()].into_iter().chain(folders) {
        for manifest in files_in(&folder, "manifest").unwrap_or_default() {
            aofs.push((listed_in(&manifest)?, manifest));
        }
    }
    let is_listed = |file: &PathBuf| aofs.iter().any(|(files, _)| files.contains(file));
    let is_fragment =
        |file: &PathBuf| [".base.rdb", ".base.aof", ".incr.aof"].iter().any(|it| file.to_string_lossy().ends_with(it));
    let (fragments, single): (Vec<_>, Vec<_>) =
        snapshots.iter().chain(&logs).filter(|it| !is_listed(it)).cloned().partition(is_fragment);
    match (&aofs[..], &single[..]) {
        ([], _) if !fragments.is_empty() => bail!("{shown} holds parts of an AOF, but no manifest that lists them"),
        ([], []) => bail!("{shown} holds no RDB file and no AOF"),
        ([(files, _)], []) => {
            fragments
                .iter()
                .for_each(|file| eprintln!("{} is passed over, since the manifest has replaced it.", file.display()));
            Ok(vec![(path.into(), files.clone())])
        }
        ([], all) if logs.is_empty() || all.len() == 1 => {
            Ok(all.iter().map(|file| (file.clone(), vec![file.clone()])).collect())
        }
        _ => {
            let names = Vec::from_iter(aofs.iter().map(|aof| &aof.1).chain(&single).map(|it| it.display().to_string()));
            bail!("{shown} may hold the same data at several times; name what to import of: {}", names.join(", "))
        }
    }
}
