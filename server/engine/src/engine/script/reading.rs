//! What a script means to client-side caching.

use kiloslot_data::db::Record;
use kiloslot_proto::commands::Command;
use kiloslot_proto::link::Topic;
use kiloslot_proto::resp::Request;
use kiloslot_proto::topology::Level;

use crate::engine::Engine;
use crate::session::{Kind, Session};

/// As in Redis 7.0, a script that reads any key counts as reading all that it declares. A proxy must assume that it will,
/// and so is told if it has not, ahead of the call's reply.
pub(super) fn note_reading(
    engine: &mut Engine,
    session: &Session,
    is_alone: bool,
    has_read: bool,
    command: &Command,
    request: Request,
) {
    if has_read {
        return engine.trackers.note_read(session.connection, command, &request);
    }
    if let Some(client) = possible_tracker(engine, session).filter(|_| is_alone) {
        tell_of_no_read(engine, client);
    }
}

/// The id of a proxy's client that may be tracking keys.
pub fn possible_tracker(engine: &Engine, session: &Session) -> Option<u64> {
    let is_heard = engine.subscriptions.names(Topic::Changes) > 0 && engine.shard.data().level() > Level::FIRST;
    (is_heard && matches!(session.kind, Kind::Call(_))).then_some(session.client_id)
}

/// It is told with the next commit.
pub fn tell_of_no_read(engine: &mut Engine, client: u64) {
    let client = client.to_string();
    engine.shard.journal().push(Record::Message { topic: Topic::Changes, channel: b"", payload: client.as_bytes() });
}
