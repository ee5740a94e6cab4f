//! What an import tells the operator: progress and lag, clashes, and a summary.

use std::fmt;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressStyle};
use kiloslot_proto::printable::tame;
use serde::Serialize;

use crate::admin::output::{bytes, count};

const SHOWN_CLASHES: u64 = 50;
/// Where there is no terminal to draw a bar on.
const LINE_PERIOD: Duration = Duration::from_secs(2);

/// The bytes of a source's stream that wait to be applied. Its spool adds to them, so they grow while the import is stuck.
#[derive(Default)]
pub struct Lag {
    is_known: AtomicBool,
    bytes: AtomicU64,
}

impl Lag {
    pub fn set(&self, bytes: u64) {
        self.bytes.store(bytes, Relaxed);
        self.is_known.store(true, Relaxed);
    }

    pub fn add(&self, bytes: u64) {
        self.bytes.fetch_add(bytes, Relaxed);
    }
}

pub struct Report {
    pub keys: AtomicU64,
    pub bytes: AtomicU64,
    pub expired: AtomicU64,
    /// Commands applied while following.
    pub writes: AtomicU64,
    expected_keys: AtomicU64,
    kept: AtomicU64,
    replaced: AtomicU64,
    /// For each source.
    pub lags: Vec<Arc<Lag>>,
    clash_list: Mutex<Option<io::Result<BufWriter<File>>>>,
    bar: ProgressBar,
    started: Instant,
}

#[derive(Serialize)]
pub struct Summary {
    keys: u64,
    expired: u64,
    writes: u64,
    replaced: u64,
    pub clashes: u64,
    seconds: f64,
}

impl Report {
    pub fn new(sources: usize, clash_list: Option<&Path>) -> Result<Report> {
        let create = |path: &Path| File::create(path).with_context(|| format!("cannot write {}", path.display()));
        let [keys, bytes, expired, writes, expected_keys, kept, replaced] = Default::default();
        Ok(Report {
            keys,
            bytes,
            expired,
            writes,
            expected_keys,
            kept,
            replaced,
            lags: (0..sources).map(|_| Arc::default()).collect(),
            clash_list: Mutex::new(clash_list.map(create).transpose()?.map(|file| Ok(BufWriter::new(file)))),
            bar: ProgressBar::new(0).with_style(ProgressStyle::with_template("{bar:30} {wide_msg}")?),
            started: Instant::now(),
        })
    }

    pub fn expect_keys(&self, keys: u64) {
        self.expected_keys.fetch_add(keys, Relaxed);
    }

    pub fn say(&self, line: &str) {
        self.bar.suspend(|| _ = writeln!(io::stderr(), "{}", tame(line)));
    }

    pub fn clash(&self, source: &str, what: &str, replaced: bool) {
        let (counter, outcome) = if replaced { (&self.replaced, "replaced") } else { (&self.kept, "not imported") };
        let line = format!("clash: {what} from {source} is there already: {outcome}");
        match counter.fetch_add(1, Relaxed) {
            ..SHOWN_CLASHES => self.say(&line),
            SHOWN_CLASHES => self.say("Further clashes are only counted; --clashes FILE lists them all."),
            _ => {}
        }
        let mut list = self.clash_list.lock().unwrap_or_else(PoisonError::into_inner);
        *list = list.take().map(|file| file.and_then(|mut file| writeln!(file, "{line}").map(|()| file)));
    }

    pub fn finish(&self) -> Result<Summary> {
        self.bar.finish_and_clear();
        if let Some(list) = self.clash_list.lock().unwrap_or_else(PoisonError::into_inner).take() {
            list.and_then(|mut list| list.flush()).context("cannot write the list of clashes")?;
        }
        let [keys, expired, writes, replaced, clashes] =
            [&self.keys, &self.expired, &self.writes, &self.replaced, &self.kept].map(|counter| counter.load(Relaxed));
        Ok(Summary { keys, expired, writes, replaced, clashes, seconds: self.started.elapsed().as_secs_f64() })
    }
}

/// Draws a report's progress.
pub struct Meter<'a> {
    report: &'a Report,
    last_line: Instant,
    was_level: bool,
}

impl<'a> Meter<'a> {
    pub fn new(report: &'a Report) -> Self {
        Meter { report, last_line: Instant::now(), was_level: false }
    }

    pub fn show(&mut self) {
        let Report { keys, expired, kept, expected_keys, writes, lags, bar, started, .. } = self.report;
        let done = keys.load(Relaxed) + expired.load(Relaxed) + kept.load(Relaxed);
        let lag: Option<u64> = lags.iter().map(|lag| lag.is_known.load(Relaxed).then(|| lag.bytes.load(Relaxed))).sum();
        bar.set_length(expected_keys.load(Relaxed).max(done));
        bar.set_position(done);
        bar.set_message(match lag {
            Some(lag) => {
                format!("following: {} applied, lag {}", count(writes.load(Relaxed) as usize, "write"), bytes(lag))
            }
            None => {
                let rate = self.report.bytes.load(Relaxed) as f64 / started.elapsed().as_secs_f64();
                format!("copying: {done}/{} keys, {}/s", bar.length().unwrap_or(0), bytes(rate as u64))
            }
        });
        if lag == Some(0) && !std::mem::replace(&mut self.was_level, true) {
            self.report.say("Caught up, with lag 0. To cut over, stop the sources' writers and press Ctrl-C.");
        }
        if bar.is_hidden() && self.last_line.elapsed() > LINE_PERIOD {
            self.last_line = Instant::now();
            self.report.say(&bar.message());
        }
    }
}

impl Summary {
    pub fn clashed(&self) -> String {
        count(self.clashes as usize, "key")
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Imported {} in {:.2} s", count(self.keys as usize, "key"), self.seconds)?;
        let details = [
            (self.writes, "later writes"),
            (self.expired, "expired"),
            (self.replaced, "replaced"),
            (self.clashes, "clashed"),
        ];
        details.iter().filter(|detail| detail.0 > 0).try_for_each(|(number, what)| write!(f, "; {what}: {number}"))?;
        write!(f, ".")
    }
}
