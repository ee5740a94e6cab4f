//! A connection's line in CLIENT LIST.

use kiloslot_proto::client::{Class, Line};

use super::Engine;
use crate::session::{Kind, Session};

/// The sizes of its buffers are left to whoever has those.
pub fn describe_client<'a>(engine: &Engine, session: &'a Session) -> Line<'a> {
    let flags = Line::flags(&[
        ('S', session.kind == Kind::Replica),
        ('M', session.kind == Kind::Log),
        ('O', session.subscriptions.is_monitor()),
        ('P', session.subscriptions.is_subscriber()),
        ('x', session.multi.is_open()),
        ('b', session.waiting || session.parked),
        ('d', session.watch.is_some_and(|watch| engine.shard.watches().names(watch).is_none())),
        ('c', session.closing),
        ('e', session.no_evict),
        ('T', session.no_touch),
    ]);
    let (tracking_flags, redirect) = engine.trackers.describe(session.connection);
    let seconds_since = |then: i64| (engine.shard.clock().unix_ms() - then).max(0) as u64 / 1000;

    Line {
        id: session.connection.number,
        class: match session.kind {
            Kind::Log => Class::Primary,
            Kind::Replica => Class::Replica,
            _ if session.subscriptions.is_subscriber() => Class::Subscriber,
            _ => Class::Normal,
        },
        addr: session.addr.escape_ascii().to_string(),
        local_addr: session.local_addr.escape_ascii().to_string(),
        descriptor: session.descriptor,
        name: &session.name,
        age_seconds: seconds_since(session.opened_at),
        idle_seconds: seconds_since(session.active_at),
        flags: flags + &tracking_flags,
        db: session.db,
        subscriptions: Line::TOPICS.map(|topic| session.subscriptions.count(topic)),
        block: session
            .multi
            .block()
            .map(|queued| (queued.len(), queued.iter().map(|(_, request)| request.frame().len()).sum())),
        input_bytes: 0,
        input_room: 0,
        output_bytes: 0,
        fixed_bytes: size_of::<Session>(),
        last_command: session.last_command,
        user: session.user_name(),
        redirect,
        protocol: session.protocol,
        follows_redirects: session.follows_redirects,
        library: session.library.as_ref().map(|library| (&library.0[..], &library.1[..])),
        watched_keys: session.watch.and_then(|watch| engine.shard.watches().names(watch)).map_or(0, Iterator::count),
        thread: 0,
        usage: session.usage,
    }
}
