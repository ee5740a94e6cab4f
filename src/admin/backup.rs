//! `admin backup`: an RDB file for each group, from its primary.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use kiloslot_dashboard::api::status::{GroupStatus, Status};
use kiloslot_proto::slot::{SlotSet, slot_of};
use kiloslot_server::disk::Draft;
use kiloslot_server::rdb::{Item, ReadOptions, Reader, WriteOptions, Writer};
use serde::Serialize;
use tokio::task::{JoinHandle, spawn_blocking};

use super::Admin;
use super::login::Login;
use super::output::{bytes, count};
use super::remote::Remote;

/// A move that commits while the snapshots are being taken spoils a try.
const TRIES: usize = 20;

#[derive(clap::Args)]
pub struct Options {
    /// A folder that holds no RDB file yet; it is made if need be
    dir: PathBuf,
    #[command(flatten)]
    login: Login,
}

#[derive(Serialize)]
struct Written {
    file: PathBuf,
    keys: usize,
    bytes: u64,
}

/// Where a group's data is.
#[derive(PartialEq)]
struct Share {
    file: PathBuf,
    primary: String,
    epoch: u64,
    slots: SlotSet,
}

pub async fn run(admin: &Admin, Options { dir, login }: Options) -> Result<()> {
    std::fs::create_dir_all(&dir).with_context(|| format!("cannot make {}", dir.display()))?;
    ensure!(rdb_files(&dir)?.is_empty(), "{} holds RDB files already, which an import would mix in", dir.display());
    let snapshots = start_snapshots(admin, &dir, &login).await?;
    let drafts = all(snapshots.into_iter().map(|(share, remote)| spawn_blocking(|| download(share, remote)))).await?;
    // Named only now, so that a backup that failed does not look like a smaller cluster's.
    let named = drafts.into_iter().map(|(draft, written)| draft.replace(&written.file).map(|()| written));
    admin.output.show(&named.collect::<Result<Vec<_>, _>>()?, |files| {
        let (keys, size) = files.iter().fold((0, 0), |(keys, size), file| (keys + file.keys, size + file.bytes));
        format!(
            "Wrote {} ({}) to {} in {}.",
            count(keys, "key"),
            bytes(size),
            count(files.len(), "file"),
            dir.display()
        )
    })
}

/// The RDB files of a folder, in order.
pub fn rdb_files(dir: &Path) -> Result<Vec<PathBuf>> {
    let entries = dir.read_dir().with_context(|| format!("cannot read {}", dir.display()))?;
    let paths = entries.flatten().map(|entry| entry.path());
    let mut files: Vec<_> = paths.filter(|path| path.extension().is_some_and(|ending| ending == "rdb")).collect();
    files.sort();
    Ok(files)
}

/// Has every primary take its snapshot while no slot changes hands, so that each key is in exactly one.
async fn start_snapshots(admin: &Admin, dir: &Path, login: &Login) -> Result<Vec<(Share, Remote)>> {
    for _ in 0..TRIES {
        let before = shares(admin, dir).await?;
        let started = before.iter().map(|share| {
            let url = login.at(&share.primary, &admin.certificates);
            spawn_blocking(move || {
                let url = url?;
                let mut remote = Remote::connect(&url)?;
                remote.ask_for_snapshot(false)?.map_err(|refusal| anyhow!("{url} refused a snapshot: {refusal}"))?;
                Ok(remote)
            })
        });
        let remotes = all(started).await?;
        if shares(admin, dir).await? == before {
            return Ok(before.into_iter().zip(remotes).collect());
        }
    }
    bail!("slots kept changing hands; run `kiloslot admin pause`, and then the backup again")
}

async fn shares(admin: &Admin, dir: &Path) -> Result<Vec<Share>> {
    let status: Status = admin.dashboard.get("/status").await?;
    if let Some(error) = status.coordinator.error {
        bail!("the owners of the slots are not known for sure while the coordinator is down: {error}");
    }
    let share = |group: &GroupStatus| {
        let primary = group.servers.first().filter(|_| group.ready);
        Ok(Share {
            file: dir.join(format!("group-{}.rdb", group.id)),
            primary: primary.with_context(|| format!("group {} has no primary that serves", group.id))?.addr.clone(),
            epoch: group.epoch,
            slots: group.slots.iter().flat_map(|&[first, last]| first..=last).collect(),
        })
    };
    status.groups.iter().filter(|group| group.slot_count > 0).map(share).collect()
}

/// Leaves out what the server holds of other slots, as it does during a move, and its aux fields.
fn download(share: Share, mut remote: Remote) -> Result<(Draft, Written)> {
    remote.await_snapshot()?;
    let from = || format!("cannot read the snapshot of {}", share.primary);
    let to = || format!("cannot write {}", share.file.display());
    let mut draft = Draft::create(share.file.parent().unwrap_or(Path::new(".")))?;
    let mut reader = Reader::new(&mut remote.stream, ReadOptions::default()).with_context(from)?;
    let (mut writer, mut keys) = (Writer::new(&mut draft, reader.version_to_write(), WriteOptions::default()), 0);
    while let Some(item) = reader.read().with_context(from)? {
        match item {
            Item::Function(source) => writer.function(&source),
            Item::Key { db, entry, .. } if share.slots.contains(slot_of(entry.key())) => {
                writer.entry(db, &entry).with_context(to)?;
                keys += 1;
            }
            Item::Key { .. } | Item::Aux { .. } => {}
        }
    }
    let bytes = writer.finish().with_context(to)?;
    draft.file().sync_all().with_context(to)?;
    Ok((draft, Written { file: share.file, keys, bytes }))
}

async fn all<T>(tasks: impl Iterator<Item = JoinHandle<Result<T>>>) -> Result<Vec<T>> {
    let mut outcomes = Vec::new();
    for task in Vec::from_iter(tasks) {
        outcomes.push(task.await?);
    }
    outcomes.into_iter().collect()
}
