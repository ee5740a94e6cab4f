//! A shared link's unanswered requests, and the bars that keep their order through refusals.

use std::collections::VecDeque;

use kiloslot_proto::link;
use kiloslot_proto::slot::SlotSet;

use crate::clock::Micros;
use crate::ids::{ClientId, PartId};

#[derive(Default)]
pub struct InFlight {
    /// Oldest first. The first `overdue` have been given up, and keep their place so that a late reply is dropped.
    sent: VecDeque<Sent>,
    overdue: usize,
    answered: u64,
    /// The slots that the server refuses until it is told to resume.
    barred: SlotSet,
    /// Each barred slot, with the value of `answered` at which no request for it is left in flight.
    fences: VecDeque<(u64, u16)>,
    waiting_for_resume: Vec<ClientId>,
}

#[derive(Clone, Copy)]
pub struct Sent {
    pub part: PartId,
    pub at: Micros,
    /// Where it ends in the output. If less than that has left, the server cannot have run it.
    pub end: u64,
}

impl InFlight {
    #[inline]
    pub fn len(&self) -> usize {
        self.sent.len()
    }

    #[inline]
    pub fn has_overdue(&self) -> bool {
        self.overdue > 0
    }

    #[inline]
    pub fn has_bars(&self) -> bool {
        !self.fences.is_empty()
    }

    #[inline]
    pub fn bars(&self, slot: u16) -> bool {
        self.has_bars() && self.barred.contains(slot)
    }

    #[inline]
    pub fn oldest(&self) -> Option<&Sent> {
        self.sent.front()
    }

    #[inline]
    pub fn push(&mut self, sent: Sent) {
        self.sent.push_back(sent);
    }

    /// Takes the oldest request off the list. The inner `None` is one that has been given up.
    #[inline]
    pub fn pop(&mut self) -> Option<Option<PartId>> {
        let sent = self.sent.pop_front()?;
        let is_wanted = self.overdue == 0;
        self.answered += 1;
        self.overdue = self.overdue.saturating_sub(1);
        Some(is_wanted.then_some(sent.part))
    }

    /// Gives up the oldest request that is still wanted, if it was sent by this time.
    pub fn give_up(&mut self, sent_by: Micros) -> Option<PartId> {
        let sent = self.sent.get(self.overdue).filter(|sent| sent.at <= sent_by)?;
        self.overdue += 1;
        Some(sent.part)
    }

    /// Those that are still wanted, newest first.
    pub fn into_wanted(self) -> impl Iterator<Item = Sent> {
        self.sent.into_iter().skip(self.overdue).rev()
    }

    pub fn bar(&mut self, slots: SlotSet) {
        let fence = self.answered + self.sent.len() as u64;
        self.fences.extend((slots - self.barred).iter().map(|slot| (fence, slot)));
        self.barred |= slots;
    }

    pub fn wake_on_resume(&mut self, client: ClientId) {
        if self.waiting_for_resume.last() != Some(&client) {
            self.waiting_for_resume.push(client);
        }
    }

    /// Lifts the bar from slots with no request in flight, and gives the clients that waited. Any sooner, and a client
    /// whose refusal is still on its way could send a later request that would run.
    #[inline]
    pub fn resume(&mut self, out: &mut Vec<u8>) -> Option<Vec<ClientId>> {
        let passed = self.fences.partition_point(|(fence, _)| *fence <= self.answered);
        if passed == 0 {
            return None;
        }
        let slots: SlotSet = self.fences.drain(..passed).map(|(_, slot)| slot).collect();
        self.barred = self.barred - slots;
        link::write_resume(out, &slots);
        Some(std::mem::take(&mut self.waiting_for_resume))
    }

    pub fn release(&mut self) {
        self.sent.shrink_to_fit();
    }
}
