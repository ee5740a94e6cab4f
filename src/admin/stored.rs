//! Data in files: snapshots, and perhaps logs after them.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use kiloslot_backup::replay::{Reach, Replay, unwrap_part};
use kiloslot_engine::engine::NO_LIMITS;
use kiloslot_engine::shard::Ledger;
use kiloslot_proto::commands::identify;
use kiloslot_proto::resp::{OwnedRequest, Request, RequestScanner, Scan};
use kiloslot_server::disk::aof::{Block, Flaw, Scanner};
use kiloslot_server::rdb::{Aux, Fault, Item, ReadOptions, Reader};

pub const SKIP_ADVICE: &str = "; --skip-unknown leaves such keys out";

/// Files that have been read to their ends, so that nothing is written from what is damaged.
pub struct Stored {
    pub keys: u64,
    /// The snapshots' aux fields.
    pub aux: Aux,
    /// Transactions across groups whose outcome the files lack.
    pub open_votes: usize,
    snapshots: Vec<PathBuf>,
    options: ReadOptions,
    reach: Reach,
    /// What has become of the items within reach.
    replayed: Vec<Item>,
}

/// A part of a file that holds commands.
pub struct Log {
    pub path: PathBuf,
    pub range: Range<u64>,
}

fn open(path: &Path) -> Result<BufReader<File>> {
    Ok(BufReader::with_capacity(256 * 1024, File::open(path)?))
}

/// Gives the snapshot's length.
pub fn read_snapshot(
    source: &mut dyn BufRead,
    options: ReadOptions,
    visit: &mut dyn FnMut(Item) -> Result<()>,
) -> Result<u64> {
    let explain = |error: kiloslot_server::rdb::Error| match error.fault {
        Fault::Unsupported(_) if !options.skips_unknown => anyhow::anyhow!("{error}{SKIP_ADVICE}"),
        _ => error.into(),
    };
    let mut reader = Reader::new(source, options)?;
    while let Some(item) = reader.read().map_err(explain)? {
        visit(item)?;
    }
    Ok(reader.offset())
}

impl Log {
    /// Shows `visit` each block, with the offset at which it ends.
    pub fn blocks(&self, visit: &mut dyn FnMut(Block, u64) -> Result<()>) -> Result<()> {
        let mut read = || {
            let mut file = File::open(&self.path)?;
            file.seek(SeekFrom::Start(self.range.start))?;
            let mut scanner =
                Scanner::new(file.take(self.range.end - self.range.start), self.range.start).taking_unknown();
            loop {
                match scanner.read() {
                    Ok(Some(block)) => visit(block, scanner.offset())?,
                    Ok(None) => return Ok(()),
                    Err(Flaw::Io(error)) => bail!(error),
                    Err(flaw) => bail!("{flaw}; `kiloslot check --fix` cuts a copy of an AOF off there"),
                }
            }
        };
        read().with_context(|| self.path.display().to_string())
    }

    fn commands(&self, visit: &mut dyn FnMut(Request) -> Result<()>) -> Result<()> {
        visit(OwnedRequest::from_args(["SELECT", "0"]).request())?;
        self.blocks(&mut |block, _| {
            let Block::Commands(bytes) = block else { return Ok(()) };
            let (mut rest, mut spans) = (&bytes[..], Vec::new());
            while let Scan::Request { len } = RequestScanner::default().scan(rest, &NO_LIMITS, &mut spans)? {
                visit(Request::new(&rest[..len], &spans))?;
                rest = &rest[len..];
                spans.clear();
            }
            Ok(())
        })
    }
}

impl Stored {
    /// An RDB file, or the files of an AOF in order. The first may start with a snapshot, and all else is commands.
    pub fn of_server(files: &[PathBuf], skips_unknown: bool) -> Result<Stored> {
        let whole = |path: &PathBuf| {
            let len = std::fs::metadata(path).with_context(|| path.display().to_string())?.len();
            anyhow::Ok(Log { path: path.clone(), range: 0..len })
        };
        let (mut logs, mut snapshots) = (files.iter().map(whole).collect::<Result<Vec<_>>>()?, Vec::new());
        if let [first, rest @ ..] = &mut logs[..] {
            let (mut file, options) = (open(&first.path)?, ReadOptions { skips_unknown, ..ReadOptions::default() });
            let is_snapshot = match file.fill_buf()?.first() {
                None => first.path.extension().is_none_or(|ending| ending != "aof"),
                Some(byte) => !b"*#".contains(byte),
            };
            if is_snapshot {
                snapshots.push(first.path.clone());
                let (mut keys, mut aux) = (0, Aux::default());
                let len = read_snapshot(&mut file, options, &mut |item| {
                    note(&item, &mut keys, &mut aux);
                    Ok(())
                });
                first.range.start =
                    if rest.is_empty() { len? } else { len.with_context(|| first.path.display().to_string())? };
                if logs.iter().all(|log| log.range.is_empty()) {
                    let (open_votes, (reach, replayed)) = (Ledger::load(&aux)?.votes().len(), Default::default());
                    return Ok(Stored { keys, aux, open_votes, snapshots, options, reach, replayed });
                }
            }
        }
        Stored::replay(snapshots, &logs, skips_unknown)
    }

    pub fn replay(snapshots: Vec<PathBuf>, logs: &[Log], skips_unknown: bool) -> Result<Stored> {
        let (options, mut reach) = (ReadOptions { skips_unknown, ..ReadOptions::default() }, Reach::default());
        for log in logs {
            log.commands(&mut |request| {
                let inner = unwrap_part(request).0;
                let is_known = skips_unknown || identify(&inner).is_some();
                ensure!(
                    is_known,
                    "it has the command {}, which Kiloslot lacks{SKIP_ADVICE}",
                    inner.arg(0).escape_ascii()
                );
                reach.note(request);
                Ok(())
            })?;
        }
        let (mut keys, mut aux, mut held) = (0, Aux::default(), Vec::new());
        read_all(&snapshots, options, &mut |item| {
            match reach.covers(&item) {
                true => held.push(item),
                false if reach.spares(&item) => note(&item, &mut keys, &mut aux),
                false => {}
            }
            Ok(())
        })?;
        let (mut replay, mut ledger) = (Replay::new(&reach, held)?, Ledger::load(&aux)?);
        for log in logs {
            log.commands(&mut |request| {
                if let Some(note) = request.get(1).filter(|_| request.arg_is(0, "ping")) {
                    ensure!(
                        ledger.replay(note).is_ok(),
                        "it has a transaction in a format that this version does not know"
                    );
                }
                replay.apply(request)
            })?;
        }
        let replayed = replay.finish();
        replayed.iter().for_each(|item| note(item, &mut keys, &mut aux));
        Ok(Stored { keys, aux, open_votes: ledger.votes().len(), snapshots, options, reach, replayed })
    }

    pub fn read(self, visit: &mut dyn FnMut(Item) -> Result<()>) -> Result<()> {
        let is_final =
            |item: &Item| matches!(item, Item::Aux { .. }) || (!self.reach.covers(item) && self.reach.spares(item));
        read_all(&self.snapshots, self.options, &mut |item| if is_final(&item) { visit(item) } else { Ok(()) })?;
        self.replayed.into_iter().try_for_each(visit)
    }
}

fn note(item: &Item, keys: &mut u64, aux: &mut Aux) {
    match item {
        Item::Key { .. } | Item::Unknown { key: Some(_), .. } => *keys += 1,
        Item::Aux { name, value } => aux.push(&name[..], &value[..]),
        _ => {}
    }
}

fn read_all(snapshots: &[PathBuf], options: ReadOptions, visit: &mut dyn FnMut(Item) -> Result<()>) -> Result<()> {
    for path in snapshots {
        // What `visit` says is no fault of the file.
        let mut has_failed = false;
        let mut watched = |item| visit(item).inspect_err(|_| has_failed = true);
        let outcome = open(path).and_then(|mut file| read_snapshot(&mut file, options, &mut watched));
        if has_failed {
            outcome?
        } else {
            outcome.with_context(|| path.display().to_string())?
        };
    }
    Ok(())
}

/// The files of a folder with this ending, in order.
pub fn files_in(dir: &Path, ending: &str) -> Result<Vec<PathBuf>> {
    let entries = dir.read_dir().with_context(|| format!("cannot read {}", dir.display()))?;
    let paths = entries.flatten().map(|entry| entry.path());
    let mut files: Vec<_> = paths.filter(|path| path.extension().is_some_and(|it| it == ending)).collect();
    files.sort();
    Ok(files)
}
