//! A cache near its `maxmemory`. It never answers OOM, and a group whose own keys fit evicts none of them.

use std::cell::RefCell;
use std::collections::BTreeMap;

use anyhow::{Context, ensure};
use kiloslot_proto::slot::slot_of;

use super::{Step, Workload, key_names};
use crate::client::{Client, Request};
use crate::cluster::healing::{field, info};
use crate::draw::{one_of, percent};
use crate::plan::MAXMEMORY_BYTES;
use crate::words;
use crate::world::world;

/// What each server has for its keys, its buffers and its log.
const ROOM_BYTES: usize = 4 << 20;
/// What those take beside the keys, at most.
const OVERHEAD_BYTES: usize = 3 << 19;
/// With its key it just fills a block of the allocator.
const VALUE_BYTES: usize = 32_000;

pub struct Cache {
    keys: Vec<String>,
    flushes: bool,
    /// The keys that have been written, by slot.
    written: RefCell<BTreeMap<String, u16>>,
}

impl Cache {
    pub fn draw() -> Self {
        Self { keys: key_names("k", one_of(&[120, 140, 400])), flushes: percent(50), written: RefCell::default() }
    }

    fn set(&self, key: &str) -> Request {
        self.written.borrow_mut().insert(key.into(), slot_of(key.as_bytes()));
        Request::of(words!["SET", key, "v".repeat(VALUE_BYTES)])
    }
}

impl Workload for Cache {
    fn name(&self) -> &'static str {
        "cache"
    }

    fn prepare<'a>(&'static self, client: &'a mut Client) -> Step<'a> {
        for id in client.cluster.servers().filter_map(|seat| seat.process()) {
            world().processes.with(|it| *it.ballast(id) = MAXMEMORY_BYTES - it.memory(id) - ROOM_BYTES);
        }
        // The first group is filled at once, and the second by the clients.
        let first = self.keys.iter().filter(|key| client.cluster.topology().owner(slot_of(key.as_bytes())) == Some(1));
        Box::pin(async move {
            for key in Vec::from_iter(first) {
                client.call(&self.set(key)).await?;
            }
            Ok(())
        })
    }

    fn step<'a>(&'static self, client: &'a mut Client, only_reads: bool) -> Step<'a> {
        let key = one_of(&self.keys);
        let request = match fastrand::u8(..6) {
            0 if self.flushes => Request(vec![words!["SELECT", 1], words!["FLUSHDB"], words!["SELECT", 0]]),
            1 => Request::of(words!["MSET", "small", 1, "other small", 2, "third small", 3]),
            2 | 3 if !only_reads => self.set(&key),
            _ => Request::of(words!["STRLEN", key]),
        };
        Box::pin(async move { client.call(&request).await.map(drop) })
    }

    fn finish<'a>(&'static self, client: &'a mut Client) -> Step<'a> {
        Box::pin(async move {
            let versions = client.cluster.timeline.all();
            for seat in client.cluster.servers() {
                let info = info(seat).await?;
                let evicted: u64 = field(&info, "evicted_keys").context("INFO has no evicted_keys")?.parse()?;
                let was_owned = |&&slot: &&u16| versions.iter().any(|topology| topology.owner(slot) == seat.group());
                let bytes = self.written.borrow().values().filter(was_owned).count() * VALUE_BYTES;
                crate::world::trace::add("reply", "key evicted", evicted);
                let has_cause = bytes + OVERHEAD_BYTES > ROOM_BYTES;
                ensure!(
                    evicted == 0 || has_cause,
                    "{} evicted {evicted} keys, though its own take only {bytes} bytes",
                    seat.name
                );
            }
            Ok(())
        })
    }

    fn check<'a>(&'static self, client: &'a mut Client) -> Step<'a> {
        Box::pin(async move { client.insist(&[self.set(&self.keys[0])]).await.map(drop) })
    }
}
