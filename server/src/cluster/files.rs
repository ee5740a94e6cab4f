//! What a group's server does about its data files: doubting them at the start, and sparing them before a full sync.

use std::time::Duration;

use anyhow::{Context, Result};
use kiloslot_coordinator::Event;
use kiloslot_proto::failover::Position;
use kiloslot_proto::topology::{Level, Standing};
use tracing::error;

use super::claim::Loaded;
use super::{Membership, publish};
use crate::config::{AppendFsync, Config};
use crate::engine::Engine;
use crate::rdb::Aux;
use crate::replication::{incarnation_in, position_in};

const FLOOR_PERIOD: Duration = Duration::from_secs(3);

/// The files have been read and end at `position`. Returns false if they are not from this group's log: they have then
/// been set aside, and nothing more may be written to them.
pub fn vet(engine: &mut Engine, position: &Aux) -> Result<bool> {
    let Some(cluster) = engine.cluster.clone() else { return Ok(true) };
    let (topology, keys) = (cluster.topology(), engine.db.keyspace.len());
    let group = topology.groups.get(&cluster.group);
    let (incarnation, has_aof) = (incarnation_in(position), engine.config().appendonly);
    let loaded = Loaded { position: position_in(position), incarnation, keys, has_aof };
    let finding = cluster.folder.judge_files(&loaded, group.map_or(0, |group| group.epoch));
    if finding.has_foreign_ledger {
        engine.load_ledger(&Aux::default())?;
    }
    if finding.is_foreign && keys > 0 {
        set_aside(engine, &cluster, &format!("their {keys} keys are not from the group's log"))?;
    }
    let me = group.and_then(|group| group.server(cluster.server));
    let is_needed = group.is_some_and(|group| group.serving().is_none()) && !topology.holds_nothing(cluster.group);
    let is_blank = me.is_some_and(|me| me.standing == Standing::Behind) && finding.is_foreign && is_needed;
    let blank = || is_blank.then(|| "its folder holds nothing of the group's, which owns slots".into());
    if let Some(doubt) = cluster.folder.doubt().or_else(blank) {
        error!(
            "this server will not lead group {} by itself, since {doubt}. It copies from a primary if there is one. \
             Otherwise start it on the right folder with the right settings, or accept the loss with `kiloslot admin \
             promote {} --force`",
            cluster.group,
            me.map_or("ADDRESS", |me| &me.addr)
        );
    }
    publish(engine);
    Ok(!finding.is_foreign || keys == 0)
}

/// A snapshot that ends at `incoming` is about to replace the data.
pub fn before_full_sync(engine: &mut Engine, incoming: Position) -> Result<()> {
    let Some(cluster) = engine.cluster.clone() else { return Ok(()) };
    let (topology, own) = (cluster.topology(), engine.position());
    let is_kept = match topology.groups.get(&cluster.group) {
        _ if own.is_blank() || engine.db.keyspace.is_empty() => true,
        // There is no history to go by. A log that began anew is shorter, for a while.
        _ if topology.level() == Level::FIRST => own.offset <= incoming.offset,
        group => group.is_some_and(|it| it.history.has_kept(own)) && !cluster.folder.has_seen_more_drops(&topology),
    };
    if !is_kept {
        set_aside(engine, &cluster, &format!("they end at {own}, which the group's history may not contain"))?;
    }
    Ok(())
}

fn set_aside(engine: &mut Engine, cluster: &Membership, reason: &str) -> Result<()> {
    let kept = crate::disk::set_aside(engine.config()).context("cannot set the files aside")?;
    if let Some(folder) = kept {
        let (group, server, folder) = (cluster.group, cluster.server, folder.display());
        let message = format!("server {server} of group {group} has set its files aside in {folder}: {reason}");
        let _inside = engine.runtime.enter();
        cluster.coordinator.announce(Event::warning("files_set_aside", message));
    }
    Ok(())
}

/// Has the folder record how far the AOF has come: in each epoch, and every few seconds if it is being synced anyway.
pub fn tick(engine: &mut Engine) {
    let Some(folder) = engine.cluster.as_ref().map(|cluster| cluster.folder.clone()) else { return };
    let position = engine.position();
    let (floor, age) = folder.floor();
    let is_old = age > FLOOR_PERIOD && position > floor && engine.config().appendfsync != AppendFsync::No;
    if (position.epoch > floor.epoch || is_old) && !engine.gates.loading && engine.disk.may_await_sync() {
        engine.when_synced(move |engine| {
            if engine.config().appendonly {
                folder.raise_floor(position);
            }
        });
    }
}

/// A snapshot of this position is on the disk.
pub fn saved(engine: &Engine, position: Position) {
    let is_loaded_at_start = !engine.config().appendonly && !engine.config().save.is_empty();
    engine.cluster.iter().filter(|_| is_loaded_at_start).for_each(|cluster| cluster.folder.raise_floor(position));
}

pub fn config_changed(engine: &Engine, old: &Config) {
    let (Some(cluster), new) = (&engine.cluster, engine.config()) else { return };
    let has_left_snapshot = !new.appendonly && (new.save.is_empty() || old.dbfilename != new.dbfilename);
    if (old.appendonly && !new.appendonly || has_left_snapshot) && cluster.folder.doubt().is_none() {
        cluster.folder.forget_floor();
    }
}

/// A server that waits for the right files may have had them put back under it, and must not overwrite them as it stops.
pub fn is_not_worth_saving(engine: &Engine) -> bool {
    engine.cluster.as_ref().is_some_and(|cluster| cluster.folder.doubt().is_some() || engine.position().is_blank())
}

/// The files are as complete as they will be.
pub fn close(engine: &Engine) {
    let Some(cluster) = &engine.cluster else { return };
    if engine.disk.is_synced() && !engine.gates.loading {
        cluster.folder.raise_floor(engine.position());
    }
    cluster.folder.close();
}
