//! A backup of a cluster whose upgrade is not finished. Its servers give their snapshots each at an instant of its own.

use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use kiloslot_dashboard::api::status::{GroupStatus, Status};
use kiloslot_proto::slot::{SlotSet, slot_of};
use kiloslot_proto::topology::GroupId;
use kiloslot_server::disk::Draft;
use kiloslot_server::rdb::{Item, ReadOptions, Reader, WriteOptions, Writer};
use tokio::task::{JoinHandle, spawn_blocking};

use super::snapshots::{Written, file_of};
use crate::admin::Admin;
use crate::admin::login::Login;
use crate::admin::remote::Remote;

/// A move that commits while the snapshots are being taken spoils a try.
const TRIES: usize = 20;

/// Where a group's data is.
#[derive(PartialEq)]
struct Share {
    group: GroupId,
    primary: String,
    epoch: u64,
    slots: SlotSet,
}

pub async fn write(admin: &Admin, dir: &Path, login: &Login) -> Result<Vec<Written>> {
    let downloads = start_snapshots(admin, login).await?.into_iter().map(|(share, remote)| {
        let dir = dir.to_owned();
        spawn_blocking(move || download(share, remote, &dir))
    });
    // Named only now, so that a backup that failed does not look like a smaller cluster's.
    all(downloads)
        .await?
        .into_iter()
        .map(|(draft, written)| Ok(draft.replace(&written.file).map(|()| written)?))
        .collect()
}

/// Has every primary take its snapshot while no slot changes hands, so that each key is in exactly one.
async fn start_snapshots(admin: &Admin, login: &Login) -> Result<Vec<(Share, Remote)>> {
    for _ in 0..TRIES {
        let before = shares(admin).await?;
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
        if shares(admin).await? == before {
            return Ok(before.into_iter().zip(remotes).collect());
        }
    }
    bail!("slots kept changing hands; run `kiloslot admin pause`, and then the backup again")
}

async fn shares(admin: &Admin) -> Result<Vec<Share>> {
    let status: Status = admin.dashboard.get("/status").await?;
    if let Some(error) = status.coordinator.error {
        bail!("the owners of the slots are not known for sure while the coordinator is down: {error}");
    }
    let share = |group: &GroupStatus| {
        let primary = group.servers.first().filter(|_| group.ready);
        Ok(Share {
            group: group.id,
            primary: primary.with_context(|| format!("group {} has no primary that serves", group.id))?.addr.clone(),
            epoch: group.epoch,
            slots: group.slots.iter().flat_map(|&[first, last]| first..=last).collect(),
        })
    };
    status.groups.iter().filter(|group| group.slot_count > 0).map(share).collect()
}

/// Leaves out what the server holds of other slots, as it does during a move, and its aux fields.
fn download(share: Share, mut remote: Remote, dir: &Path) -> Result<(Draft, Written)> {
    let file = file_of(dir, share.group);
    remote.await_snapshot()?;
    let from = || format!("cannot read the snapshot of {}", share.primary);
    let to = || format!("cannot write {}", file.display());
    let mut draft = Draft::create(dir)?;
    let mut reader = Reader::new(&mut remote.stream, ReadOptions::default()).with_context(from)?;
    let (mut writer, mut keys) = (Writer::new(&mut draft, reader.version_to_write(), WriteOptions::default()), 0);
    while let Some(item) = reader.read().with_context(from)? {
        match item {
            Item::Function(source) => writer.function(&source),
            Item::Key { db, entry, .. } if share.slots.contains(slot_of(entry.key())) => {
                writer.entry(db, &entry).with_context(to)?;
                keys += 1;
            }
            Item::Key { .. } | Item::Aux { .. } | Item::Unknown { .. } => {}
        }
    }
    let bytes = writer.finish().with_context(to)?;
    draft.file().sync_all().with_context(to)?;
    Ok((draft, Written { file, keys, bytes }))
}

async fn all<T>(tasks: impl Iterator<Item = JoinHandle<Result<T>>>) -> Result<Vec<T>> {
    let mut outcomes = Vec::new();
    for task in Vec::from_iter(tasks) {
        outcomes.push(task.await?);
    }
    outcomes.into_iter().collect()
}
