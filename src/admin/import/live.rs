//! Reads a live server: as its replica if it allows that, and otherwise key by key.

use std::collections::HashSet;
use std::io::{BufReader, Read};
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use kiloslot_proto::resp::write_command;
use kiloslot_server::rdb::{self, ReadOptions};

use super::copy::{Importer, now};
use super::follow::Follower;
use super::spool::Spool;
use super::target::shown;
use crate::admin::login::Url;
use crate::admin::remote::{Frame, Remote, SILENCE_LIMIT};

/// With more than this waiting in the spool, the import counts as lagging.
const LAG_BYTES: u64 = 256 * 1024;

pub fn import(importer: &mut Importer, url: &Url) -> Result<()> {
    let (mut remote, follows) = (Remote::connect(url)?, importer.shared.claims.is_some());
    importer.shared.report.expect_keys(remote.databases().unwrap_or_default().iter().map(|(_, keys)| keys).sum());
    let (id, offset) = match remote.ask_for_snapshot(follows)? {
        Ok(start) => start,
        Err(refusal) if follows => bail!("it cannot be followed, since it refuses replicas: {refusal}"),
        Err(refusal) => {
            importer.shared.report.say(&format!("{url} refuses replicas ({refusal}); reading it key by key."));
            return copy_key_by_key(importer, Remote::connect(url)?);
        }
    };
    let mark_bytes = remote.await_snapshot()?;
    let mut stream = BufReader::with_capacity(64 * 1024, Spool::start(remote.stream, 0, importer.lag())?);
    importer.postponed.is_lagging = follows;
    let db = importer.copy_snapshot(&mut stream)?;
    if !follows {
        return Ok(());
    }
    std::io::copy(&mut stream.by_ref().take(mark_bytes), &mut std::io::sink())?;
    let follower = Follower::new(db, offset, stream.buffer());
    follow(importer, url, id, follower, stream.into_inner())
}

fn follow(importer: &mut Importer, url: &Url, mut id: String, mut follower: Follower, mut spool: Spool) -> Result<()> {
    let (shared, mut last_offset) = (importer.shared, None);
    // An empty spool does not yet mean that the import has caught up: a source starts its stream when it sees fit.
    let caught_up_at = end_of_stream(url).unwrap_or(0);
    loop {
        importer.check_others()?;
        follower.apply(importer)?;
        spool.acknowledge(follower.applied);
        let lag = spool.unread_bytes().max(caught_up_at.saturating_sub(follower.applied));
        importer.postponed.is_lagging = lag > LAG_BYTES || follower.applied < caught_up_at;
        importer.lag().set(lag);
        if last_offset.is_none() && shared.ending.load(Ordering::Relaxed) {
            last_offset = Some(end_of_stream(url).unwrap_or_else(|error| {
                shared.report.say(&format!("Cannot ask {url} where its writes end ({error}); applying all that came."));
                follower.applied + lag
            }));
        }
        if last_offset.is_some_and(|last| follower.applied >= last) {
            return Ok(());
        }
        if !importer.postponed.is_lagging {
            importer.settle_deadlines()?;
        }
        let has_work = lag == 0 && !importer.postponed.is_empty();
        if !has_work
            && spool.is_readable()
            && let Err(reason) = follower.read(&mut spool)
        {
            shared.report.say(&format!("Lost the link to {url} ({reason}); trying to go on where it broke."));
            match reconnect(importer, url, &mut id, follower.applied)? {
                Some(next) => spool = next,
                None => return Ok(()),
            }
        }
    }
}

fn end_of_stream(url: &Url) -> Result<u64> {
    let fields = Remote::connect(url)?.info("replication")?;
    let offset = fields.iter().find(|(name, _)| name == "master_repl_offset");
    offset.and_then(|(_, offset)| offset.parse().ok()).context("INFO has no offset")
}

/// Gives `None` if the source is gone and the operator ends the import: switching it off is one way to cut over.
fn reconnect(importer: &Importer, url: &Url, id: &mut String, applied: u64) -> Result<Option<Spool>> {
    let started = Instant::now();
    let mut remote = loop {
        importer.check_others()?;
        match Remote::connect(url) {
            Ok(remote) => break remote,
            Err(_) if importer.shared.ending.load(Ordering::Relaxed) => return Ok(None),
            Err(error) if started.elapsed() > SILENCE_LIMIT => return Err(error),
            Err(_) => std::thread::sleep(Duration::from_millis(200)),
        }
    };
    remote.try_call(&["REPLCONF", "capa", "psync2"])?;
    let Frame::SimpleString(answer) = remote.call(&["PSYNC", id, &(applied + 1).to_string()])? else {
        bail!("it answered PSYNC in an unknown form");
    };
    let new_id = answer.strip_prefix(b"CONTINUE").context(
        "it no longer has the writes that were missed; raise its repl-backlog-size, and import again with --replace",
    )?;
    if !new_id.is_empty() {
        *id = String::from_utf8_lossy(new_id).trim().into();
    }
    Ok(Some(Spool::start(remote.stream, applied, importer.lag())?))
}

/// For hosted servers, which refuse PSYNC. The copy is of no single point in time.
fn copy_key_by_key(importer: &mut Importer, mut remote: Remote) -> Result<()> {
    if let Frame::BulkString(payload) = remote.try_call(&["FUNCTION", "DUMP"])? {
        let sources = rdb::restore_functions(&payload, ReadOptions::default())?;
        sources.into_iter().try_for_each(|source| importer.copy_function(source))?;
    }
    for (db, _) in remote.databases()? {
        if db > 0 {
            remote.call(&["SELECT", &db.to_string()])?;
        }
        let (mut cursor, mut seen) = (Some(b"0".to_vec()), HashSet::new());
        while let Some(from) = cursor {
            let mut keys;
            (keys, cursor) = remote.scan(&from)?;
            // SCAN may give a key twice, which would look like a clash.
            keys.retain(|key| seen.insert(key.clone()));
            keys.chunks(64).try_for_each(|keys| copy_keys(importer, &mut remote, db, keys))?;
        }
    }
    importer.send_keys().map(drop)
}

fn copy_keys(importer: &mut Importer, remote: &mut Remote, db: usize, keys: &[Vec<u8>]) -> Result<()> {
    let mut requests = Vec::new();
    for key in keys {
        write_command(&mut requests, &[b"DUMP", key]);
        write_command(&mut requests, &[b"PTTL", key]);
    }
    let asked = now();
    remote.send(&requests)?;
    for key in keys {
        match (remote.receive()?, remote.receive()?) {
            (Frame::BulkString(payload), Frame::Integer(ttl @ -1..)) => {
                ensure!(rdb::is_sealed(&payload), "{} is dumped in an unknown version of the format", shown(db, key));
                let entry =
                    rdb::restore(&payload, key, (ttl >= 0).then(|| asked.saturating_add(ttl)), ReadOptions::default());
                importer.copy_key(db, &entry.with_context(|| shown(db, key))?)?;
            }
            (Frame::Error(error), _) | (_, Frame::Error(error)) => bail!("{}: {error}", shown(db, key)),
            // It has been deleted since SCAN saw it.
            _ => {}
        }
    }
    Ok(())
}
