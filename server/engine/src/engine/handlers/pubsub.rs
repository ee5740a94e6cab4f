//! Subscribing, publishing and MONITOR.

use kiloslot_data::db::Record;
use kiloslot_proto::commands::{Command, Control};
use kiloslot_proto::glob;
use kiloslot_proto::link::Topic;

use super::prelude::*;
use crate::pubsub::cost_of;
use crate::shard::Reader;

pub(super) const HANDLERS: &[(&str, Handler)] = &[
    ("subscribe", |engine, call| subscribe(engine, call, Topic::Channel)),
    ("psubscribe", |engine, call| subscribe(engine, call, Topic::Pattern)),
    ("ssubscribe", |engine, call| subscribe(engine, call, Topic::Shard)),
    ("unsubscribe", |engine, call| unsubscribe(engine, call, Topic::Channel)),
    ("punsubscribe", |engine, call| unsubscribe(engine, call, Topic::Pattern)),
    ("sunsubscribe", |engine, call| unsubscribe(engine, call, Topic::Shard)),
    ("publish", |engine, call| publish(engine, call, Topic::Channel)),
    ("spublish", |engine, call| publish(engine, call, Topic::Shard)),
    ("pubsub|channels", |engine, call| channels(engine, call, Topic::Channel)),
    ("pubsub|shardchannels", |engine, call| channels(engine, call, Topic::Shard)),
    ("pubsub|numsub", |engine, call| count_subscribers(engine, call, Topic::Channel)),
    ("pubsub|shardnumsub", |engine, call| count_subscribers(engine, call, Topic::Shard)),
    ("pubsub|numpat", count_patterns),
    ("monitor", monitor),
];

fn confirm(session: &Session, args: &Args, topic: Topic, name: Option<&[u8]>, out: &mut Reply) {
    let count = |topic| session.subscriptions.count(topic);
    out.push(3);
    out.bulk(args.command().name);
    out.bulk_or_null(name);
    out.count(if topic == Topic::Shard { count(topic) } else { count(Topic::Channel) + count(Topic::Pattern) });
}

fn check_listener(Call { session, origin, args, .. }: &Call) -> Result<()> {
    let Command { name, control, .. } = args.command();
    // Redis lets SUBSCRIBE and PSUBSCRIBE into a MULTI block, for the sake of old clients.
    if session.kind != Kind::Client
        || (origin.is_nested() && matches!(control, Control::Subscribe(Topic::Shard) | Control::Monitor))
    {
        let (name, article) = (name.to_uppercase(), if *control == Control::Monitor { "" } else { "a " });
        return Err(Error::new(format_args!("{name} isn't allowed for {article}DENY BLOCKING client")));
    }
    Ok(())
}

fn subscribe(engine: &mut Engine, call: Call, topic: Topic) -> Result<()> {
    check_listener(&call)?;
    let Call { session, args, out, .. } = call;
    let held = session.subscriptions.bytes();
    if held + { *args }.rest().map(cost_of).sum::<usize>() > engine.config().client_query_buffer_limit {
        return Err(Error::fixed("ERR the subscriptions take more than client-query-buffer-limit"));
    }
    for name in args.rest() {
        engine.subscriptions.set(session.connection, &mut session.subscriptions, topic, name, 1);
        confirm(session, args, topic, Some(name), out);
    }
    Ok(())
}

fn unsubscribe(engine: &mut Engine, Call { session, args, out, .. }: Call, topic: Topic) -> Result<()> {
    let names = if args.is_empty() { session.subscriptions.names(topic) } else { args.rest().map(Vec::from).collect() };
    if names.is_empty() {
        confirm(session, args, topic, None, out);
    }
    for name in names {
        engine.subscriptions.set(session.connection, &mut session.subscriptions, topic, &name, 0);
        confirm(session, args, topic, Some(&name), out);
    }
    Ok(())
}

fn monitor(engine: &mut Engine, call: Call) -> Result<()> {
    check_listener(&call)?;
    let Call { session, out, .. } = call;
    if !session.subscriptions.is_monitor() {
        engine.subscriptions.set(session.connection, &mut session.subscriptions, Topic::Monitor, b"", 1);
        out.ok();
    }
    Ok(())
}

/// The message leaves when the command, or its block or script, commits.
fn publish(engine: &mut Engine, Call { session, origin, args, out }: Call, topic: Topic) -> Result<()> {
    let (shard, channel, payload) = (&mut engine.shard, args.bytes()?, args.bytes()?);
    if shard.announces(origin.source) {
        shard.journal().push(Record::Message { topic, channel, payload });
    }
    if !shard.is_grouped() && shard.log().is_read_by(Reader::Replicas) {
        shard.open(origin, session.db, Default::default()).emit(&[args.request().arg(0), channel, payload]);
    }
    out.count(engine.subscriptions.receivers(topic, channel));
    Ok(())
}

fn channels(engine: &mut Engine, Call { args, out, .. }: Call, topic: Topic) -> Result<()> {
    if args.len() > 1 {
        return Err(args.unknown_usage());
    }
    let names = engine.subscriptions.channels(topic);
    out.bulks(Vec::from_iter(names.filter(|name| args.peek().is_none_or(|pattern| glob::matches(pattern, name)))));
    Ok(())
}

fn count_subscribers(engine: &mut Engine, Call { args, out, .. }: Call, topic: Topic) -> Result<()> {
    out.array(args.len() * 2);
    for name in args.rest() {
        out.bulk(name);
        out.count(engine.subscriptions.clients(topic, name));
    }
    Ok(())
}

fn count_patterns(engine: &mut Engine, Call { out, .. }: Call) -> Result<()> {
    out.count(engine.subscriptions.names(Topic::Pattern));
    Ok(())
}
