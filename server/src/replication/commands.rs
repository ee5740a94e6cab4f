//! REPLICAOF, and the commands by which a replica asks for the log.

use std::sync::Arc;
use std::time::Duration;

use kiloslot_proto::number::parse_integer;
use kiloslot_proto::resp::split_words;

use super::feed::Greeting;
use super::following::Target;
use super::history::LogId;
use crate::engine::prelude::*;
use crate::failover;

pub const HANDLERS: &[(&str, Handler)] = &[
    ("failover", super::switch::failover),
    ("ks.follow", follow),
    ("psync", psync),
    ("replconf", replconf),
    ("replicaof", replicaof),
    ("role", super::info::role),
    ("slaveof", replicaof),
    ("sync", sync),
    ("wait", super::wait::wait),
    ("waitaof", super::wait::wait_aof),
];

pub(super) const FOLLOW_VERSION: &str = "1";
const LONGEST_HOST_BYTES: usize = 255;

fn replicaof(engine: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    if engine.is_grouped() {
        return Err(Error::fixed("ERR REPLICAOF not allowed in a group: use `kiloslot admin promote`"));
    } else if engine.replication.switch.is_some() {
        return Err(Error::fixed("ERR REPLICAOF not allowed while failing over."));
    }
    let host = String::from_utf8_lossy(args.bytes()?).into_owned();
    let target = match host.eq_ignore_ascii_case("no") && args.flag("one") {
        true => None,
        false => Some(Target::stock(host, args.integer_or(0..=65535, Error::fixed("ERR Invalid master port"))? as u16)),
    };
    let present = engine.replication.following.as_ref().map(|following| &following.target);
    if present.zip(target.as_ref()).is_some_and(|(a, b)| a.host.eq_ignore_ascii_case(&b.host) && a.port == b.port) {
        out.simple("OK Already connected to specified master");
        return Ok(());
    } else if session.nested {
        // The block's effects must reach the log under the role in which they were made.
        engine.after(Duration::ZERO, |engine| engine.follow_by_command(target));
    } else {
        engine.follow_by_command(target);
    }
    out.ok();
    Ok(())
}

impl Engine {
    /// Outside a cluster the role is a setting too, which CONFIG REWRITE keeps.
    pub(super) fn follow_by_command(&mut self, target: Option<Target>) {
        Arc::make_mut(&mut self.db.config).replicaof = target.as_ref().map(|target| (target.host.clone(), target.port));
        match target {
            Some(target) => self.follow(target),
            None if self.gates.replica => {
                tracing::info!("this server is now a primary");
                self.lead(0);
            }
            None => {}
        }
    }
}

fn replconf(_: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    if !args.len().is_multiple_of(2) {
        return Err(Error::SYNTAX);
    }
    let greeting = session.greeting.get_or_insert_default();
    while let Ok(option) = args.bytes() {
        match &option.to_ascii_lowercase()[..] {
            b"listening-port" => greeting.port = args.integer()?,
            b"ip-address" => match args.bytes()? {
                host if host.len() > LONGEST_HOST_BYTES => {
                    let what = "REPLCONF ip-address provided by replica instance is too long";
                    return Err(Error::new(format_args!("{what}: {} bytes", host.len())));
                }
                host => greeting.host = Some(String::from_utf8_lossy(host).replace(char::is_control, "?")),
            },
            b"capa" => {
                let capability = args.bytes()?;
                greeting.knows_marks |= capability.eq_ignore_ascii_case(b"eof");
                greeting.knows_branches |= capability.eq_ignore_ascii_case(b"psync2");
            }
            b"rdb-only" => greeting.snapshot_only = args.integer_in(0..=1)? == 1,
            b"rdb-filter-only" => {
                let parts = split_words(args.bytes()?).ok_or(Error::fixed("ERR Missing rdb-filter-only values"))?;
                if let Some(other) = parts.iter().find(|part| !part.eq_ignore_ascii_case(b"functions")) {
                    return Err(Error::quoting("Unsupported rdb-filter-only option: ", other, ""));
                }
                (greeting.without_keys, greeting.without_functions) = (true, parts.is_empty());
            }
            // These mean something only on a replication link, and have no reply anywhere. A proxy would wait for one.
            b"ack" | b"getack" if session.kind == Kind::Log || (session.kind == Kind::Client && !session.nested) => {
                return Ok(());
            }
            _ => return Err(Error::quoting("Unrecognized REPLCONF option: ", option, "")),
        }
    }
    out.ok();
    Ok(())
}

fn sync(engine: &mut Engine, session: &mut Session, _: &mut Args, out: &mut Reply) -> Result<()> {
    let greeting = Greeting { is_mute: true, ..*session.greeting.clone().unwrap_or_default() };
    attach(engine, session, greeting, None, out)
}

fn psync(engine: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (id, next) = (args.bytes()?, args.integer()?);
    if args.flag("failover") {
        if !engine.gates.replica || engine.is_grouped() {
            return Err(Error::fixed("ERR PSYNC FAILOVER can't be sent to a master."));
        } else if id != engine.replication.history.id.as_bytes() {
            return Err(Error::fixed("ERR PSYNC FAILOVER replid must match my replid."));
        }
        engine.follow_by_command(None);
    }
    let greeting = *session.greeting.clone().unwrap_or_default();
    attach(engine, session, greeting, Some((id, next)), out)
}

/// `KS.FOLLOW version secret epoch primary-run own-run port id offset`: PSYNC for a server of this group.
fn follow(engine: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (version, secret) = (args.bytes()?, args.bytes()?);
    if !engine.topology.borrow().as_ref().is_some_and(|topology| topology.secret.matches(secret)) {
        return Err(Error::fixed("NOPERM that is not the secret of this server's cluster"));
    } else if version != FOLLOW_VERSION.as_bytes() {
        return Err(Error::new(format_args!("this server speaks version {FOLLOW_VERSION} of KS.FOLLOW")));
    }
    let epoch = parse_integer(args.bytes()?).and_then(|epoch| u64::try_from(epoch).ok()).ok_or(Error::SYNTAX)?;
    let mut run = || str::from_utf8(args.bytes()?).ok().and_then(|text| text.parse().ok()).ok_or(Error::SYNTAX);
    let (primary, replica) = (run()?, run()?);
    if primary != engine.run || failover::leading(engine) != Some(epoch) {
        return Err(Error::new(format_args!("this server does not lead epoch {epoch}")));
    }
    let (port, member) = (args.integer()?, Some((epoch, replica)));
    let greeting = Greeting { port, member, knows_marks: true, knows_branches: true, ..Greeting::default() };
    attach(engine, session, greeting, Some((args.bytes()?, args.integer()?)), out)
}

/// `wanted` is a log's id and the number, from 1, of the first byte that the replica lacks.
fn attach(
    engine: &mut Engine,
    session: &mut Session,
    greeting: Greeting,
    wanted: Option<(&[u8], i64)>,
    out: &mut Reply,
) -> Result<()> {
    if session.kind != Kind::Client || session.nested {
        return Err(Error::fixed("ERR a replica must connect to a server directly"));
    } else if session.local_addr.ends_with(b":0") {
        return Err(Error::fixed("ERR a replica must connect over TCP, not through a Unix socket"));
    } else if greeting.member.is_none()
        && engine.clients.len() + engine.replication.feeds.len() > engine.config().maxclients
    {
        // A replica leaves the loop, which would otherwise make room for any number of them.
        return Err(Error::fixed("ERR max number of clients reached"));
    } else if engine.replication.switch.is_some() {
        return Err(Error::fixed("NOMASTERLINK Can't SYNC while failing over"));
    } else if engine.gates.primary_lost {
        return Err(Error::fixed("NOMASTERLINK Can't SYNC while not connected with my master"));
    } else if greeting.without_keys && !greeting.knows_marks {
        return Err(Error::fixed("ERR Filtered replica requires EOF capability"));
    }
    let mut reason = "it has no copy to go on from".to_owned();
    if let Some((id, next)) = wanted.filter(|(id, _)| *id != b"?" && !greeting.snapshot_only) {
        let copy = LogId::parse(id).zip(u64::try_from(next).ok().and_then(|next| next.checked_sub(1)));
        match copy.map(|(id, offset)| (offset, engine.bar_to_resuming(id, offset))) {
            Some((offset, None)) => {
                engine.replication.counters.partial_syncs += 1;
                let id = engine.replication.history.id;
                out.simple(if greeting.knows_branches { format!("CONTINUE {id}") } else { "CONTINUE".into() });
                session.detach =
                    Some(Box::new(move |engine, connection| engine.resume_feed(connection, greeting, offset)));
                return Ok(());
            }
            Some((_, Some(bar))) => reason = bar,
            None => {}
        }
        engine.replication.counters.refused_partial_syncs += 1;
    }
    engine.replication.counters.full_syncs += 1;
    session.detach = Some(Box::new(move |engine, connection| engine.start_full_sync(connection, greeting, &reason)));
    Ok(())
}
