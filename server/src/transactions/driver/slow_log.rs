//! The slow log's entries for what no one group can time: scripts, commands whose keys span groups, and blocks.

use kiloslot_engine::engine::note_slow;
use kiloslot_proto::commands::{self, Command, Flags, Touches};
use kiloslot_proto::resp::{OwnedRequest, Request};
use kiloslot_proto::slot::slot_of;

use super::home::{Event, Home};
use super::work::{Form, Work};

/// The request has run. Each entry gets the time since it arrived.
pub fn note(home: &Home, Work { requester, body, is_woken, .. }: &Work) {
    let micros = requester.arrived.elapsed().as_micros() as u64;
    if *is_woken || micros < requester.config.slowlog_log_slower_than as u64 {
        return;
    }
    let topology = home.topology();
    let is_untimed = |command: &Command, request: &Request| {
        let mut owners = command.keys(request).map(|key| topology.owner(slot_of(request.arg(key.position))));
        command.touches == Touches::AnyKey
            || command.is_script()
            || owners.next().is_some_and(|first| owners.any(|it| it != first))
    };
    // The time that a command is blocked does not count.
    let untimed = body.commands.iter().filter(|(command, it)| !command.is(Flags::BLOCKING) && is_untimed(command, it));
    let mut entries = Vec::from_iter(untimed.map(|(command, request)| (command, OwnedRequest::from(request))));
    let blocks = match &body.form {
        Form::One => 0,
        Form::Block(_) => 1,
        Form::Run(requests) => requests.iter().filter(|(_, is_block)| *is_block).count(),
    };
    for _ in 0..blocks {
        // Under EXEC's own row it would be left out, as it is where a block takes no longer than its commands.
        entries.push((&commands::ALL[const { commands::id("multi") }], OwnedRequest::from_args(["EXEC"])));
    }
    let client = requester.client.clone();
    home.events.send(Event::Consult(Box::new(move |engine| {
        engine.shard.clock_mut().read();
        entries.iter().for_each(|(command, it)| note_slow(engine, &client.session(), command, it.request(), micros));
    })));
}
