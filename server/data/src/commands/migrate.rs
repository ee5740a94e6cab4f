//! MIGRATE. As in Redis, every client waits while it runs, which is what makes it atomic.

use std::io::{BufRead, BufReader, Read, Write};
use std::time::Duration;

use kiloslot_proto::resp::write_command;
use kiloslot_tls::Channel;

use super::prelude::*;
use crate::rdb;

pub const HANDLERS: &[(&str, Handler)] = &[("migrate", migrate)];

/// So many requests are sent before their replies are read, so that those fit in the socket's buffer.
const BATCH_KEYS: usize = 256;
const MAX_REPLY_BYTES: u64 = 1024;

#[derive(Default)]
struct Options<'a> {
    copy: bool,
    replace: bool,
    /// The arguments of AUTH.
    login: Vec<&'a [u8]>,
    keys: Vec<Key<'a>>,
}

fn options<'a>(args: &mut Args<'a>, key: Key<'a>) -> Result<Options<'a>> {
    let mut options = Options { keys: vec![key], ..Options::default() };
    while !args.is_empty() {
        if args.flag("copy") {
            options.copy = true;
        } else if args.flag("replace") {
            options.replace = true;
        } else if args.flag("auth") {
            options.login = vec![args.bytes()?];
        } else if args.flag("auth2") {
            options.login = vec![args.bytes()?, args.bytes()?];
        } else if !args.flag("keys") {
            return Err(Error::SYNTAX);
        } else if key.name.is_empty() {
            options.keys = args.keys(args.len())?;
        } else {
            return Err(Error::new("When using MIGRATE KEYS option, the key argument must be set to the empty string"));
        }
    }
    Ok(options)
}

fn migrate(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    // In a group a command may be tried more than once, and must not stall the group for as long as a stranger likes.
    if db.config().coordinator.is_some() {
        return Err(Error::new(
            "MIGRATE is not supported in a cluster: use DUMP and RESTORE, or `kiloslot admin backup`",
        ));
    }
    let (host, port, key, database, timeout) =
        (args.bytes()?, args.bytes()?, args.key()?, args.integer(), args.integer());
    let Options { copy, replace, login, mut keys } = options(args, key)?;
    let (timeout, database) = (timeout?, database?.to_string());
    keys.retain(|&key| db.lookup(key).is_some());
    if keys.is_empty() {
        out.simple("NOKEY");
        return Ok(());
    }
    let timeout = Duration::from_millis(if timeout > 0 { timeout as u64 } else { 1000 });
    let target = connect(host, port, timeout).ok_or(Error::fixed("IOERR error or timeout connecting to the client"))?;
    let mut target = BufReader::new(target);
    for command in [[&[&b"AUTH"[..]], &login[..]].concat(), vec![b"SELECT", database.as_bytes()]] {
        if command.len() > 1 {
            send(&mut target, |requests| write_command(requests, &command))?;
            receive(&mut target)??;
        }
    }
    let mut first_refusal = Ok(());
    for batch in keys.chunks(BATCH_KEYS) {
        let batch = Vec::from_iter(batch.iter().filter_map(|&key| Some((key, db.lookup_quietly(key)?.clone()))));
        for (key, entry) in &batch {
            let ttl = entry.deadline().map_or(0, |deadline| deadline.saturating_sub(db.now()).max(1)).to_string();
            let payload = rdb::dump(entry.held(), db.config().rdbcompression);
            let command = [b"RESTORE", key.name, ttl.as_bytes(), &payload, b"REPLACE"];
            send(&mut target, |requests| write_command(requests, &command[..4 + usize::from(replace)]))?;
        }
        for (key, _) in batch {
            let reply = receive(&mut target)?;
            if reply.is_ok() && !copy && db.remove(key) {
                db.changed(key, Events::GENERIC, "del");
                db.emit(&[b"DEL", key.name]);
            }
            first_refusal = first_refusal.and(reply);
        }
    }
    first_refusal.map(|()| out.ok())
}

fn connect(host: &[u8], port: &[u8], timeout: Duration) -> Option<Channel> {
    let (host, port) = (host.escape_ascii().to_string(), port.escape_ascii());
    let addr = if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") };
    Channel::connect(&addr, None, timeout).ok()
}

fn send(target: &mut BufReader<Channel>, write: impl FnOnce(&mut Vec<u8>)) -> Result<()> {
    let mut requests = Vec::new();
    write(&mut requests);
    target.get_mut().write_all(&requests).map_err(|_| Error::fixed("IOERR error or timeout writing to target instance"))
}

/// The inner error is the target's own.
fn receive(target: &mut BufReader<Channel>) -> Result<Result<()>> {
    let mut line = Vec::new();
    let _ = target.take(MAX_REPLY_BYTES).read_until(b'\n', &mut line);
    match line.strip_suffix(b"\r\n") {
        Some([b'+', ..]) => Ok(Ok(())),
        Some([b'-', error @ ..]) => Ok(Err(Error::quoting("Target instance replied with error: ", error, ""))),
        _ => Err(Error::fixed("IOERR error or timeout reading to target instance")),
    }
}
