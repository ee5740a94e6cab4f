//! Reads a live server once: as its replica if it allows that, and otherwise key by key.

use std::collections::HashSet;
use std::io::BufReader;

use anyhow::{Context, Result, bail, ensure};
use kiloslot_proto::resp::write_command;
use kiloslot_server::rdb::{self, Fault, Item, ReadOptions};

use super::shards::Shard;
use crate::admin::remote::{Frame, Remote};
use crate::admin::spool::Spool;
use crate::admin::stored::{SKIP_ADVICE, read_snapshot};
use crate::admin::transfer::{Transfer, now, shown};

type Visit<'a> = &'a mut dyn FnMut(Item) -> Result<()>;

pub fn expect_keys(remote: &mut Remote, transfer: &Transfer) {
    transfer.report().expect_keys(remote.databases().unwrap_or_default().iter().map(|db| db.keys).sum());
}

pub fn read(shard: &Shard, transfer: &Transfer, skips_unknown: bool, visit: Visit) -> Result<()> {
    let (url, options) = (&shard.url, ReadOptions { skips_unknown, ..ReadOptions::default() });
    let mut remote = Remote::connect(url)?;
    expect_keys(&mut remote, transfer);
    match remote.ask_for_snapshot(false)? {
        Ok(_) => {
            remote.await_snapshot()?;
            read_snapshot(
                &mut BufReader::with_capacity(256 * 1024, Spool::start(remote.stream, None)?),
                options,
                visit,
            )?;
        }
        Err(refusal) if refusal.starts_with("NOMASTERLINK") => bail!("it is a replica that has lost its primary"),
        Err(refusal) => {
            transfer.report().say(&format!("{url} refuses replicas ({refusal}); reading it key by key."));
            let mut remote = Remote::connect(url)?;
            match remote.libraries()? {
                Some(sources) => sources.into_iter().try_for_each(|source| visit(Item::Function(source)))?,
                None => transfer.report().say(&format!("{url} refuses FUNCTION DUMP, so any libraries are left out.")),
            }
            read_key_by_key(remote, options, visit)?;
        }
    }
    shard.check_layout()
}

/// For hosted servers, which refuse PSYNC. The copy is of no single point in time.
fn read_key_by_key(mut remote: Remote, options: ReadOptions, visit: Visit) -> Result<()> {
    for db in remote.databases()?.iter().map(|db| db.number) {
        if db > 0 {
            remote.call(&["SELECT", &db.to_string()])?;
        }
        let (mut scan, mut seen) = (remote.scan()?, HashSet::new());
        while let Some(mut keys) = remote.next_keys(&mut scan)? {
            // A key that came twice would look like a clash.
            keys.retain(|key| seen.insert(key.clone()));
            for keys in keys.chunks(64) {
                read_keys(&mut remote, db, keys, options, visit)?;
            }
        }
    }
    Ok(())
}

fn read_keys(remote: &mut Remote, db: usize, keys: &[Vec<u8>], options: ReadOptions, visit: Visit) -> Result<()> {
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
                let deadline = (ttl >= 0).then(|| asked.saturating_add(ttl));
                visit(match rdb::restore(&payload, key, deadline, ReadOptions::default()) {
                    Err(Fault::Unsupported(what)) if options.skips_unknown => {
                        Item::Unknown { db, key: Some(key.clone()), what }
                    }
                    Err(Fault::Unsupported(what)) => {
                        bail!("{} is {what}, which Kiloslot lacks{SKIP_ADVICE}", shown(db, key))
                    }
                    entry => Item::Key { db, entry: entry.with_context(|| shown(db, key))?, hint: None },
                })?;
            }
            (Frame::Error(error), _) | (_, Frame::Error(error)) => bail!("{}: {error}", shown(db, key)),
            // It has been deleted since SCAN saw it.
            _ => {}
        }
    }
    Ok(())
}
