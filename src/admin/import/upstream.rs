//! Keeps track of which server has a followed source's history, through its failovers.

use anyhow::{Context, Result};

use super::shards::{PROBE_PATIENCE, Shard};
use crate::admin::login::{Url, address};
use crate::admin::remote::{Remote, part_of};

pub struct Upstream<'a> {
    shard: &'a Shard,
    pub url: Url,
    /// That of the replication stream.
    pub id: String,
    /// Its replicas, and its primary, when it last answered.
    relatives: Vec<String>,
}

/// What a server says of its replication.
pub struct Standing {
    pub addr: String,
    /// Where its stream ends.
    pub offset: u64,
    /// How far its stream is the one that is followed. `None` if it has another history.
    pub shared_until: Option<u64>,
    primary: Option<String>,
    /// It is a primary, or has a link to one.
    is_current: bool,
    replicas: Vec<String>,
}

impl<'a> Upstream<'a> {
    pub fn new(shard: &'a Shard) -> Self {
        Upstream { shard, url: shard.url.clone(), id: String::new(), relatives: Vec::new() }
    }

    fn ask(&self, addr: &str) -> Result<Standing> {
        let info = Remote::connect_within(&self.url.at(addr), PROBE_PATIENCE)?.info("replication")?;
        let shared_until = match info.get("master_replid") {
            Some(id) if id != self.id => {
                let fork = info.number("second_repl_offset").filter(|_| info.get("master_replid2") == Some(&self.id));
                fork.map(|first_new_byte| first_new_byte.saturating_sub(1))
            }
            _ => Some(u64::MAX),
        };
        let replica =
            |(_, line)| Some(address(part_of(line, "ip")?, part_of(line, "port").filter(|&port| port != "0")?));
        Ok(Standing {
            addr: addr.into(),
            offset: info.number("master_repl_offset").context("INFO has no offset")?,
            shared_until,
            primary: info.get("master_host").zip(info.get("master_port")).map(|(host, port)| address(host, port)),
            is_current: info.get("master_link_status").is_none_or(|status| status == "up"),
            replicas: info.starting_with("slave").filter_map(replica).collect(),
        })
    }

    /// The server to follow now, if any has the history and is up to date.
    pub fn locate(&mut self) -> Option<Standing> {
        if let Some(named) = self.shard.named_primary() {
            let standing = self.ask(&named).ok().filter(|it| it.is_current && it.shared_until.is_some());
            return standing.inspect(|it| self.remember(it));
        }
        let own = self.ask(&self.url.addr).ok().inspect(|it| self.remember(it)).filter(|it| it.is_current);
        if own.as_ref().is_some_and(|it| it.shared_until == Some(u64::MAX)) {
            return own;
        }
        let others =
            self.relatives.iter().filter(|addr| **addr != self.url.addr).filter_map(|addr| self.ask(addr).ok());
        let heirs = others.filter(|it| it.primary.is_none() && it.shared_until.is_some());
        heirs.max_by_key(|it| it.offset).or(own.filter(|it| it.shared_until.is_some()))
    }

    /// Relatives are never forgotten: a replica leaves its primary's list just when it takes over.
    fn remember(&mut self, standing: &Standing) {
        for addr in standing.replicas.iter().chain(&standing.primary).chain([&standing.addr]) {
            if !self.relatives.contains(addr) {
                self.relatives.push(addr.clone());
            }
        }
    }

    /// Where the writes end that have been acknowledged by now. A replica may not have had them all yet.
    pub fn end_of(&self, standing: &Standing) -> u64 {
        let primary = standing.primary.as_ref().and_then(|addr| self.ask(addr).ok());
        primary.filter(|it| it.shared_until == Some(u64::MAX)).map_or(0, |it| it.offset).max(standing.offset)
    }
}
