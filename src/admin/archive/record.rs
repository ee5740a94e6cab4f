//! Writes one span of an archive.

use std::fmt::Write as _;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use kiloslot_backup::link::Gap;
use kiloslot_backup::timeline::{self, Event, Order, Timeline};
use kiloslot_engine::codec;
use kiloslot_engine::shard::MARK_PERIOD_MS;
use kiloslot_proto::commands::Effect;
use kiloslot_proto::link::write_part;
use kiloslot_proto::resp::write_command;
use kiloslot_proto::slot::SlotSet;
use kiloslot_proto::topology::ClusterId;
use kiloslot_store::UnixMs;

use super::snapshots;
use super::span::{FORMAT, Flush, LOG, Span, moment_line, name_of};
use crate::admin::primaries::Primaries;
use crate::admin::tap::Tap;

/// The folder of a span that is not whole yet, or no longer.
pub const UNFINISHED: &str = "unfinished";
/// With an idle group's 200 ms between marks, this keeps the archive within a second of the cluster.
const COMMIT_PERIOD: Duration = Duration::from_millis(250);

pub struct Recorder {
    tap: Tap,
    log: BufWriter<File>,
    /// As it will be stored next.
    span: Span,
    /// The time of the latest write that has been logged since the last moment.
    latest_write: Option<UnixMs>,
    db: Option<usize>,
    committed: (UnixMs, Instant),
    block: Vec<u8>,
}

fn to_hex(timeline: &Timeline) -> String {
    codec::encode(timeline).iter().fold(String::new(), |mut hex, byte| {
        let _ = write!(hex, "{byte:02x}");
        hex
    })
}

fn from_hex(hex: &str) -> Option<Timeline> {
    let bytes = (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(hex.get(at..at + 2)?, 16).ok());
    codec::decode(&bytes.collect::<Option<Vec<_>>>()?)
}

impl Recorder {
    /// Takes a snapshot. `cluster` is that of the archive's other spans.
    pub fn begin(archive: &Path, primaries: &Primaries, cluster: Option<ClusterId>) -> Result<Self> {
        let (moment, draft) = (primaries.take_moment(true, true)?, archive.join(UNFINISHED));
        ensure!(
            cluster.is_none_or(|it| it == moment.cluster),
            "{} is the archive of another cluster",
            archive.display()
        );
        let _ = std::fs::remove_dir_all(&draft);
        std::fs::create_dir(&draft).with_context(|| format!("cannot make {}", draft.display()))?;
        let groups =
            moment.parts.iter().filter(|(part, _)| !part.slots.is_empty()).map(|(part, _)| part.start.share.group);
        let (cluster, groups) = (moment.cluster, groups.collect());
        let saved = snapshots::save(moment, &draft)?;
        let from_ms = saved.timeline.moment();
        let mut span = Span {
            dir: draft,
            format: FORMAT,
            cluster,
            from_ms,
            until_ms: from_ms,
            groups,
            snapshot_bytes: saved.files.iter().map(|file| file.bytes).sum(),
            log_bytes: 0,
            log_crc32: 0,
            flushes: Vec::new(),
            timeline: to_hex(&saved.timeline),
        };
        File::create(span.dir.join(LOG))?;
        span.store()?;
        let dir = archive.join(name_of(from_ms));
        std::fs::rename(std::mem::replace(&mut span.dir, dir), &span.dir)?;
        File::open(archive)?.sync_all()?;
        Recorder::open(span, Tap::start(saved.timeline, Order::ByTime, primaries.clone(), saved.links))
    }

    /// Goes on from what the span has committed. If the groups no longer have their logs from there, a step fails.
    pub fn resume(span: Span, primaries: &Primaries) -> Result<Self> {
        let timeline = from_hex(&span.timeline).ok_or_else(|| Gap("the last span cannot go on".into()))?;
        Recorder::open(span, Tap::start(timeline, Order::ByTime, primaries.clone(), Default::default()))
    }

    fn open(span: Span, tap: Tap) -> Result<Self> {
        let path = span.dir.join(LOG);
        let is_whole = std::fs::metadata(&path).is_ok_and(|file| file.len() >= span.log_bytes);
        ensure!(is_whole, Gap(format!("{} is incomplete", path.display())));
        let file = File::options().append(true).open(&path).with_context(|| path.display().to_string())?;
        file.set_len(span.log_bytes)?;
        let (log, committed) = (BufWriter::with_capacity(256 * 1024, file), (span.until_ms, Instant::now()));
        Ok(Recorder {
            tap,
            log,
            latest_write: (span.log_bytes > 0).then_some(span.until_ms),
            span,
            db: None,
            committed,
            block: Vec::new(),
        })
    }

    pub fn span(&self) -> &Span {
        &self.span
    }

    /// The last moment that is safely on disk.
    pub fn committed_until(&self) -> UnixMs {
        self.committed.0
    }

    pub fn end_of_writes(&self) -> Result<UnixMs> {
        self.tap.end_of_writes()
    }

    /// Takes an event, or waits a moment for one.
    pub fn step(&mut self) -> Result<()> {
        let event = match self.tap.poll() {
            Ok(event) => event,
            // All moments so far are true. The timeline is no longer, so nobody may go on from it.
            Err(error) if error.is::<Gap>() => return self.commit(String::new()).and(Err(error)),
            Err(error) => return Err(error),
        };
        let is_dry = event.is_none();
        match event {
            Some(Event::Block(unix_ms, writes)) => self.log_block(unix_ms, &writes),

            Some(Event::Moment(unix_ms)) if unix_ms > self.span.until_ms => {
                let latest = self.latest_write.unwrap_or(0).max(self.span.until_ms);
                self.log_moment(unix_ms.min((latest / MARK_PERIOD_MS + 1) * MARK_PERIOD_MS));
                self.span.until_ms = unix_ms;
            }
            Some(Event::Moment(_)) | None => {}
        }
        self.write().with_context(|| format!("cannot write to {}", self.span.dir.display()))?;
        if is_dry {
            self.tap.wait();
        }
        Ok(())
    }

    fn log_moment(&mut self, unix_ms: UnixMs) {
        if self.latest_write.take().is_some() {
            self.block.extend(moment_line(unix_ms).bytes());
        }
    }

    fn log_block(&mut self, unix_ms: UnixMs, writes: &[timeline::Write]) {
        let flushes = Vec::from_iter(writes.iter().filter_map(describe_flush));
        if !flushes.is_empty() {
            let unix_ms = unix_ms.max(self.span.until_ms + 1);
            self.log_moment(unix_ms);
            self.span.until_ms = unix_ms;
            self.span.flushes.extend(flushes.into_iter().map(|command| Flush { unix_ms, command }));
        }
        let (out, is_block) = (&mut self.block, writes.len() > 1);
        if is_block {
            write_command(out, &[b"MULTI"]);
        }
        for write in writes {
            if self.db.replace(write.db) != Some(write.db) {
                write_command(out, &[b"SELECT", write.db.to_string().as_bytes()]);
            }
            match write.scope.filter(|scope| *scope != SlotSet::ALL) {
                Some(scope) => write_part(out, &scope, &write.request.request()),
                None => out.extend_from_slice(write.request.frame()),
            }
        }
        if is_block {
            write_command(out, &[b"EXEC"]);
        }
        self.latest_write = self.latest_write.max(Some(unix_ms));
    }

    fn write(&mut self) -> Result<()> {
        if !self.block.is_empty() {
            let mut checksum = crc32fast::Hasher::new_with_initial(self.span.log_crc32);
            checksum.update(&self.block);
            self.log.write_all(&self.block)?;
            (self.span.log_bytes, self.span.log_crc32) =
                (self.span.log_bytes + self.block.len() as u64, checksum.finalize());
            self.block.clear();
        }
        if self.span.until_ms > self.committed.0 && self.committed.1.elapsed() >= COMMIT_PERIOD {
            self.commit(to_hex(self.tap.timeline()))?;
        }
        Ok(())
    }

    fn commit(&mut self, timeline: String) -> Result<()> {
        let started = Instant::now();
        self.log.flush()?;
        self.log.get_ref().sync_data()?;
        self.span.timeline = timeline;
        self.span.store()?;
        // On a slow disk, at least half of the time is left for the log itself.
        self.committed = (self.span.until_ms, started + (2 * started.elapsed()).saturating_sub(COMMIT_PERIOD));
        Ok(())
    }
}

fn describe_flush(write: &timeline::Write) -> Option<String> {
    let command = match write.command.effect {
        Effect::FlushAll => "FLUSHALL".into(),
        Effect::FlushDatabase => format!("FLUSHDB of database {}", write.db),
        _ => return None,
    };
    let part = write.scope.filter(|scope| *scope != SlotSet::ALL).map(|scope| format!(", in the slots {scope}"));
    Some(command + &part.unwrap_or_default())
}
