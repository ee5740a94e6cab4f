//! Idempotent producers: XADD's IDMP and IDMPAUTO, XIDMPRECORD and XCFGSET.

use std::borrow::Cow;

use kiloslot_proto::commands::{Command, id};
use kiloslot_proto::resp::OwnedRequest;
use kiloslot_store::stream::{Idempotence, Stream, StreamId, Window};
use xxhash_rust::xxh3::Xxh3;

use super::ids::{self, NewId};
use crate::commands::prelude::*;

pub const WHAT: &str = "an idempotent id in a stream";

/// Who adds an entry, and under which id. With none, the entry's fields stand for it.
#[derive(Clone, Copy)]
pub struct Producer<'a> {
    pub name: &'a [u8],
    id: Option<&'a [u8]>,
}

impl<'a> Producer<'a> {
    /// Takes the next option if it names one, and says whether it did.
    pub fn take(args: &mut Args<'a>, given: &mut Option<Self>) -> Result<bool> {
        let is_automatic = args.option("IDMPAUTO", 1);
        if !is_automatic && !args.option("IDMP", 2) {
            return Ok(false);
        }
        let producer = Producer { name: args.bytes()?, id: (!is_automatic).then(|| args.bytes()).transpose()? };
        let complaint = match (given.replace(producer), producer) {
            (Some(_), _) => "IDMP/IDMPAUTO specified multiple times",
            (_, Producer { name: [], id: None }) => "IDMPAUTO requires a non-empty producer ID",
            (_, Producer { name: [], .. }) => "IDMP requires a non-empty producer ID",
            (_, Producer { id: Some([]), .. }) => "IDMP requires a non-empty idempotent ID",
            _ => return Ok(true),
        };
        Err(Error::new(format_args!("syntax error, {complaint}")))
    }

    pub fn id_for(self, fields: &[[&[u8]; 2]]) -> Cow<'a, [u8]> {
        self.id.map_or_else(|| automatic_id(fields).into(), Cow::Borrowed)
    }
}

/// The same whatever the order of the fields. Snapshots hold these ids, so they must be the ones that Redis makes.
fn automatic_id(fields: &[[&[u8]; 2]]) -> Vec<u8> {
    let (mut sums, mut mixed) = ([0_u64; 2], [0_u64; 2]);
    for [name, value] in fields {
        let mut hasher = Xxh3::new();
        [name, &(name.len() as u64).to_le_bytes()[..], value].iter().for_each(|part| hasher.update(part));
        let hash = hasher.digest128();
        for (at, half) in [hash as u64, (hash >> 64) as u64].into_iter().enumerate() {
            (sums[at], mixed[at]) = (sums[at].wrapping_add(half), mixed[at] ^ half);
        }
    }
    [sums[0] ^ mixed[1].rotate_left(1), sums[1] ^ mixed[0].rotate_left(1)].map(u64::to_le_bytes).concat()
}

/// A write from Redis's log as requests that a client may send. Only XADD with an idempotent id is logged in another
/// form: with the entry's id, or with `*` if it added nothing.
pub fn for_clients(command: &'static Command, logged: OwnedRequest) -> Vec<OwnedRequest> {
    let split = || -> Result<Option<Vec<OwnedRequest>>> {
        let (mut args, mut producer) = (Args::new(command, logged.request(), None), None);
        let mut add = vec![&b"XADD"[..], args.bytes()?];
        let entry = loop {
            if Producer::take(&mut args, &mut producer)? {
                continue;
            }
            let (before, word) = (add[add.len() - 1], args.bytes()?);
            add.push(word);
            let takes_value =
                ["MAXLEN", "MINID", "LIMIT", "=", "~"].iter().any(|it| before.eq_ignore_ascii_case(it.as_bytes()));
            if (add.len() == 3 || !takes_value) && NewId::parse(word).is_ok() {
                break word;
            }
        };
        let (Some(producer), strings) = (producer, Vec::from_iter(args.rest())) else { return Ok(None) };
        let id = producer.id_for(strings.as_chunks().0);
        let requests = [[add.as_slice(), &strings].concat(), vec![b"XIDMPRECORD", add[1], producer.name, &id, entry]];
        Ok(Some(requests.into_iter().filter(|_| entry != b"*").map(OwnedRequest::from_args).collect()))
    };
    (command.id == const { id("xadd") }).then(split).and_then(Result::ok).flatten().unwrap_or_else(|| vec![logged])
}

fn default_window(db: &Db) -> Window {
    Window { seconds: db.config().stream_idmp_duration, ids: db.config().stream_idmp_maxsize }
}

/// The entry that was added under this id, which then counts as a duplicate.
pub fn find_duplicate(db: &mut Db, key: Key, producer: &[u8], id: &[u8]) -> Result<Option<StreamId>> {
    let now = db.now();
    let Some(known) = db.write::<Stream>(key)?.and_then(|stream| stream.idempotence.as_mut()) else { return Ok(None) };
    Ok(known.find(producer, id, now).inspect(|_| known.duplicates = known.duplicates.wrapping_add(1)))
}

/// Changes the idempotent ids of a stream that exists. A copy has its own settings, so the first use logs the window.
fn edit(db: &mut Db, key: Key, change: impl FnOnce(&mut Idempotence)) -> Result<()> {
    let (default, stream) = (default_window(db), db.write::<Stream>(key)?.ok_or(Error::NO_SUCH_KEY)?);
    let old_window = stream.idempotence.as_ref().map(|known| known.window());
    let known = stream.idempotence.get_or_insert_with(|| Box::new(Idempotence::new(default)));
    change(known);
    let window = known.window();
    if old_window != Some(window) {
        let (seconds, ids) = (window.seconds.to_string(), window.ids.to_string());
        db.emit(&[b"XCFGSET", key.name, b"IDMP-DURATION", seconds.as_bytes(), b"IDMP-MAXSIZE", ids.as_bytes()]);
        db.relist(key);
    }
    Ok(())
}

pub fn record(db: &mut Db, key: Key, producer: &[u8], id: &[u8], entry: StreamId) -> Result<()> {
    let now = db.now();
    edit(db, key, |known| {
        known.forget_some_expired(now);
        known.record(producer, id, entry);
        known.added = known.added.wrapping_add(1);
    })?;
    db.emit(&[b"XIDMPRECORD", key.name, producer, id, entry.text().as_ref()]);
    Ok(())
}

pub fn xidmprecord(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, producer, id, entry) = (args.key()?, args.bytes()?, args.bytes()?, args.bytes()?);
    let (entry, stream) = (ids::exact(entry)?, db.read_no_stats::<Stream>(key)?.ok_or(Error::NO_SUCH_KEY)?);
    if producer.is_empty() || id.is_empty() {
        return Err(Error::new(format_args!(
            "{} ID must be non-empty",
            if producer.is_empty() { "producer" } else { "idempotent" }
        )));
    }
    db.needs_second_level(WHAT)?;
    // What a log records holds, whatever this server's clock says of the earlier entry.
    if db.is_replaying() {
        return record(db, key, producer, id, entry).map(|()| reply_amended(db, key, out));
    }
    stream.log.get(entry).ok_or(Error::fixed("ERR No such message in stream"))?;
    match stream.idempotence.as_ref().and_then(|known| known.find(producer, id, db.now())) {
        Some(known) if known == entry => out.ok(),
        Some(_) => return Err(Error::fixed("ERR IID already exists for this producer with a different stream ID")),
        None => record(db, key, producer, id, entry).map(|()| reply_amended(db, key, out))?,
    }
    Ok(())
}

fn reply_amended(db: &mut Db, key: Key, out: &mut Reply) {
    db.amended(key, Events::empty(), "");
    out.ok();
}

pub fn xcfgset(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let key = args.key()?;
    let old =
        db.read_no_stats::<Stream>(key)?.ok_or(Error::NO_SUCH_KEY)?.idempotence.as_ref().map(|known| known.window());
    let options =
        [("IDMP-DURATION", Window::MAX.seconds, "seconds"), ("IDMP-MAXSIZE", Window::MAX.ids as u64, "entries")];
    let mut given = [None; 2];
    while !args.is_empty() {
        let at = options.iter().position(|(word, ..)| args.option(word, 1)).ok_or(Error::SYNTAX)?;
        let (word, most, unit) = options[at];
        if given[at].is_some() {
            return Err(Error::new(format_args!("{word} specified multiple times")));
        }
        let value = u64::try_from(args.integer()?).ok().filter(|value| (1..=most).contains(value));
        given[at] = Some(value.ok_or_else(|| Error::new(format_args!("{word} must be between 1 and {most} {unit}")))?);
    }
    if given == [None; 2] {
        return Err(Error::fixed("ERR At least one parameter must be specified"));
    }
    db.needs_second_level(WHAT)?;
    let Window { seconds, ids } = old.unwrap_or(default_window(db));
    let window = Window { seconds: given[0].unwrap_or(seconds), ids: given[1].map_or(ids, |ids| ids as usize) };
    if old == Some(window) {
        out.ok();
        return Ok(());
    }
    edit(db, key, |known| known.set_window(window)).map(|()| reply_amended(db, key, out))
}
