//! Encoding and decoding the big values of a round beside the keyspace thread, which serves other keys meanwhile.

use std::collections::BTreeMap;
use std::sync::Arc;

use kiloslot_data::config::Config;
use kiloslot_engine::ids::Ticket;
use kiloslot_host::thread;
use kiloslot_store::Entry;

use super::driver::Event;
use super::wire::{Answer, Dumped, Outcome, Round};
use crate::mailbox::Sender;

/// By the positions of their steps.
pub type BigValues = BTreeMap<usize, Entry>;

/// A round whose big values have been decoded. One that is missing is decoded by its step, which reports the fault.
pub struct Decoded {
    pub(super) ticket: Ticket,
    pub(super) round: Round,
    pub(super) values: BigValues,
}

pub fn decode(ticket: Ticket, round: Round, config: Arc<Config>, events: &Sender<Event>) {
    beside(ticket, events, move || {
        let big = round.steps.iter().enumerate().filter_map(|(at, step)| Some((at, step.big_value()?)));
        let values = big.filter_map(|(at, (name, value))| Some((at, value.restore(name, &config).ok()?))).collect();
        Event::Decoded(Box::new(Decoded { ticket, round, values }))
    });
}

/// Answers a round whose outcomes still lack these values.
pub fn encode(ticket: Ticket, mut outcomes: Vec<Outcome>, values: BigValues, events: &Sender<Event>) {
    beside(ticket, events, move || {
        values
            .into_iter()
            .for_each(|(at, entry)| outcomes[at].value = Some(Dumped::of(entry.held(), entry.deadline())));
        Event::Answered(vec![(ticket, Ok(Answer::Ran(outcomes).to_reply()))])
    });
}

fn beside(ticket: Ticket, events: &Sender<Event>, work: impl FnOnce() -> Event + Send + 'static) {
    let done = events.clone();
    if let Err(error) = thread::spawn("big value", move || done.send(work())) {
        tracing::warn!("cannot start a thread for a big value of a transaction: {error}");
        events.send(Event::Answered(vec![(ticket, Ok(Answer::Lost.to_reply()))]));
    }
}
