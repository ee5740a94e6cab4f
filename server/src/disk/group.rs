//! What a group's server does about its data files: doubting them at the start, and sparing them before a full sync.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use kiloslot_coordinator::Event;
use kiloslot_data::config::{AppendFsync, Config};
use kiloslot_data::rdb::Aux;
use kiloslot_engine::shard::{Shard, incarnation_in, position_in};
use kiloslot_proto::failover::Position;
use kiloslot_proto::topology::{Level, Standing};
use tracing::error;

use super::appender::Appender;
use crate::cluster::{Loaded, Membership};

const FLOOR_PERIOD: Duration = Duration::from_secs(3);

pub struct GroupFiles {
    cluster: Arc<Membership>,
    /// The folder's next floor, and how far the AOF must be synced for that.
    next_floor: Option<(Position, u64)>,
}

impl GroupFiles {
    pub fn new(cluster: Arc<Membership>) -> Self {
        Self { cluster, next_floor: None }
    }

    /// The files have been read and end at `position`. Returns false if they are not from this group's log: they have then
    /// been set aside, and nothing more may be written to them.
    pub fn vet(&self, shard: &mut Shard, position: &Aux) -> Result<bool> {
        let cluster = &self.cluster;
        let (topology, keys) = (cluster.topology(), shard.keyspace().len());
        let group = topology.groups.get(&cluster.group);
        let (incarnation, has_aof) = (incarnation_in(position), shard.config().appendonly);
        let loaded = Loaded { position: position_in(position), incarnation, keys, has_aof };
        let finding = cluster.folder.judge_files(&loaded, group.map_or(0, |group| group.epoch));
        if finding.has_foreign_ledger {
            shard.forget_transactions();
        }
        if finding.is_foreign && keys > 0 {
            self.set_aside(shard.config(), &format!("their {keys} keys are not from the group's log"))?;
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

        Ok(!finding.is_foreign || keys == 0)
    }

    /// A snapshot that ends at `incoming` is about to replace the data.
    pub fn before_full_sync(&self, shard: &Shard, incoming: Position) -> Result<()> {
        let cluster = &self.cluster;
        let (topology, own) = (cluster.topology(), shard.log().position());
        let is_kept = match topology.groups.get(&cluster.group) {
            _ if own.is_blank() || shard.keyspace().is_empty() => true,
            // There is no history to go by. A log that began anew is shorter, for a while.
            _ if topology.level() == Level::FIRST => own.offset <= incoming.offset,
            group => group.is_some_and(|it| it.history.has_kept(own)) && !cluster.folder.has_seen_more_drops(&topology),
        };
        if !is_kept {
            self.set_aside(shard.config(), &format!("they end at {own}, which the group's history may not contain"))?;
        }
        Ok(())
    }

    fn set_aside(&self, config: &Config, reason: &str) -> Result<()> {
        let cluster = &self.cluster;
        let kept = super::set_aside::set_aside(config).context("cannot set the files aside")?;
        if let Some(folder) = kept {
            let (group, folder) = (cluster.group, folder.display());
            let server = cluster.topology().group(group).map_or("a server".into(), |it| it.name_of(cluster.server));
            let message = format!("{server} of group {group} has set its files aside in {folder}: {reason}");
            let _inside = cluster.runtime.enter();
            cluster.coordinator.announce(Event::warning("files_set_aside", message));
        }
        Ok(())
    }

    /// Has the folder record how far the AOF has come: in each epoch, and every few seconds if it is being synced anyway.
    pub fn review_floor(&mut self, shard: &mut Shard, appender: &mut Appender) {
        let folder = &self.cluster.folder;
        if let Some((floor, _)) = self.next_floor.take_if(|(_, needed)| appender.is_synced_to(*needed))
            && shard.config().appendonly
        {
            folder.raise_floor(floor);
        }
        let ((floor, age), position) = (folder.floor(), shard.log().position());
        let is_old = age > FLOOR_PERIOD && position > floor && shard.config().appendfsync != AppendFsync::No;
        let can_sync = !shard.gates().loading && appender.aof().safe_position().is_some();
        if self.next_floor.is_none() && can_sync && (position.epoch > floor.epoch || is_old) {
            self.next_floor = Some((position, appender.request_sync(shard)));
        }
    }

    /// A server that waits for the right files may have had them put back under it, and must not overwrite them as it stops.
    pub fn is_worth_saving(&self, shard: &Shard) -> bool {
        self.cluster.folder.doubt().is_none() && !shard.log().position().is_blank()
    }

    pub fn config_changed(&self, old: &Config, new: &Config) {
        let has_left_snapshot = !new.appendonly && (new.save.is_empty() || old.dbfilename != new.dbfilename);
        if (old.appendonly && !new.appendonly || has_left_snapshot) && self.cluster.folder.doubt().is_none() {
            self.cluster.folder.forget_floor();
        }
    }

    /// The files are as complete as they will be.
    pub fn close(&self, shard: &Shard, appender: &Appender) {
        if appender.is_synced() && !shard.gates().loading {
            self.cluster.folder.raise_floor(shard.log().position());
        }
        self.cluster.folder.close();
    }
}
