//! One moment of the cluster, from snapshots that all its groups took at one instant.
//!
//! At that instant a transaction may have been decided and not yet applied everywhere, and a slot may have been on its
//! way between two groups. Here each vote is given its outcome, and each slot one group.

use std::collections::BTreeSet;
use std::io::{self, BufRead, BufReader};

use anyhow::{Context, Result, ensure};
use kiloslot_data::rdb::{self, Item, ReadOptions, Reader, version};
use kiloslot_engine::backup::Start;
use kiloslot_engine::codec::parse_frame;
use kiloslot_engine::shard::TxId;
use kiloslot_proto::commands::{id, identify};
use kiloslot_proto::resp::OwnedRequest;
use kiloslot_proto::slot::{SlotSet, slot_of};

use crate::link::Chunks;
use crate::replay::{Reach, Replay};

/// What one group gives to a moment.
#[derive(Clone, Debug)]
pub struct Part {
    pub start: Start,
    pub slots: SlotSet,
    /// Its votes whose homes have decided to commit.
    pub committed: BTreeSet<TxId>,
}

/// Fails if a group is missing that the moment needs.
pub fn resolve(starts: Vec<Start>) -> Result<Vec<Part>> {
    let of = |group| starts.iter().find(|start| start.share.group == group);
    let owned = starts.iter().fold(SlotSet::EMPTY, |all, start| all | start.share.owned);
    let (mut parts, mut covered) = (Vec::new(), SlotSet::EMPTY);
    for start in &starts {
        let (share, mut committed) = (&start.share, BTreeSet::new());
        let mut slots = share.owned;
        if let Some(sealed) = share.sealed {
            let target = of(sealed.peer).with_context(|| format!("slots are on their way to group {}", sealed.peer))?;
            slots = slots - (sealed.slots & target.share.owned);
        }
        // The source has seen the commit before the target has.
        slots |= share.received.map_or(SlotSet::EMPTY, |received| received.slots - owned);
        ensure!(!slots.intersects(&covered), "two groups claim the slots {}", slots & covered);
        covered |= slots;

        for &tx in start.ledger.votes().keys() {
            let home = of(tx.home).with_context(|| format!("a transaction waits for group {}", tx.home))?;
            committed.extend(home.ledger.decisions().contains_key(&tx).then_some(tx));
        }
        parts.push(Part { start: start.clone(), slots, committed });
    }
    ensure!(covered == SlotSet::ALL, "no primary serves the slots {}", SlotSet::ALL - covered);
    Ok(parts)
}

/// What [`Part::read`] finds, in this order.
pub enum Found {
    /// An RDB version that holds all the items.
    Version(u16),
    Item(Item),
}

impl Part {
    /// Gives the part's keys and libraries, from the snapshot on its link. Leaves `stream` where the log begins.
    pub fn read(&self, stream: &mut dyn BufRead, visit: &mut dyn FnMut(Found) -> Result<()>) -> Result<()> {
        let (effects, mut reach, mut held) = (self.committed_effects()?, Reach::default(), Vec::new());
        effects.iter().for_each(|effect| reach.note(effect.request()));

        let mut chunks = BufReader::with_capacity(256 * 1024, Chunks::new(stream));
        let mut reader = Reader::new(&mut chunks, ReadOptions::default())?;
        visit(Found::Version(reader.version_to_write().max(Self::version_for(&effects))))?;
        while let Some(item) = reader.read()? {
            match item {
                Item::Key { ref entry, .. } if !self.slots.contains(slot_of(entry.key())) => {}
                item if reach.covers(&item) => held.push(item),
                item if reach.spares(&item) => visit(Found::Item(item))?,
                _ => {}
            }
        }
        ensure!(io::copy(&mut chunks, &mut io::sink())? == 0, "the snapshot goes on after its end");

        if !effects.is_empty() {
            let mut replay = Replay::new(&reach, held)?;
            effects.iter().try_for_each(|effect| replay.apply(effect.request()))?;
            replay.finish().into_iter().try_for_each(|item| visit(Found::Item(item)))?;
        }
        Ok(())
    }

    /// What the effects may need. Only a later kind of write needs a later version, and Redis 7.0 reads none of those.
    fn version_for(effects: &[OwnedRequest]) -> u16 {
        let needs = |effect: &OwnedRequest| {
            let request = effect.request();
            match identify(&request) {
                Some(command) if command.id == const { id("restore") } => request.get(3).map_or(0, rdb::version_of),
                Some(command) if command.field_positions(&request).is_some() => version::FIELD_DEADLINES,
                _ => version::PLAIN,
            }
        };
        effects.iter().map(needs).max().unwrap_or(version::PLAIN)
    }

    fn committed_effects(&self) -> Result<Vec<OwnedRequest>> {
        let votes = self.start.ledger.votes().iter().filter(|(tx, _)| self.committed.contains(tx));
        let effects = votes.flat_map(|(_, vote)| &vote.effects);
        let select = |db: &usize| Some(OwnedRequest::from_args(["SELECT", &db.to_string()]));
        let requests = effects.flat_map(|(db, frame)| [select(db), parse_frame(frame)]);
        requests.collect::<Option<_>>().context("a vote is malformed")
    }
}
