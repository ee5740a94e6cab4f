//! What a transfer tells the operator: progress and lag, the keys that it did not simply copy, and a summary.

use std::fmt;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressStyle};
use kiloslot_proto::printable::tame;
use serde::Serialize;

use crate::admin::output::{bytes, count};
use crate::admin::spool::Lag;

/// Of each kind.
const SHOWN_KEYS: u64 = 50;
/// Where there is no terminal to draw a bar on.
const LINE_PERIOD: Duration = Duration::from_secs(2);
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// Its lag is in bytes.
    Import,
    Restore,
    /// Its lag is in milliseconds.
    Export,
}

impl Purpose {
    pub fn verb(self) -> &'static str {
        match self {
            Purpose::Import => "import",
            Purpose::Restore => "restore",
            Purpose::Export => "export",
        }
    }

    pub fn retry(self) -> String {
        format!("run the {} again with {}", self.verb(), if self == Purpose::Export { "--flush" } else { "--replace" })
    }
}

pub struct Report {
    pub(super) purpose: Purpose,
    pub(super) keys: AtomicU64,
    pub(super) bytes: AtomicU64,
    pub(super) expired: AtomicU64,
    /// Commands applied while following.
    pub(super) writes: AtomicU64,
    expected_keys: AtomicU64,
    kept: AtomicU64,
    replaced: AtomicU64,
    left_out: AtomicU64,
    differences: AtomicU64,
    /// For each source.
    lags: Mutex<Vec<Arc<Lag>>>,
    list: Mutex<Option<io::Result<BufWriter<File>>>>,
    bar: ProgressBar,
    started: Instant,
}

#[derive(Serialize)]
pub struct Summary {
    #[serde(skip)]
    purpose: Purpose,
    keys: u64,
    expired: u64,
    writes: u64,
    replaced: u64,
    left_out: u64,
    pub clashes: u64,
    #[serde(skip)]
    pub differences: u64,
    seconds: f64,
}

impl Report {
    pub fn new(purpose: Purpose, list: Option<&Path>) -> Result<Report> {
        let create = |path: &Path| File::create(path).with_context(|| format!("cannot write {}", path.display()));
        let [keys, bytes, expired, writes, expected_keys, kept, replaced, left_out, differences] = Default::default();
        Ok(Report {
            purpose,
            keys,
            bytes,
            expired,
            writes,
            expected_keys,
            kept,
            replaced,
            left_out,
            differences,
            lags: Mutex::default(),
            list: Mutex::new(list.map(create).transpose()?.map(|file| Ok(BufWriter::new(file)))),
            bar: ProgressBar::new(0).with_style(ProgressStyle::with_template("{bar:30} {wide_msg}")?),
            started: Instant::now(),
        })
    }

    pub(super) fn add_source(&self) -> Arc<Lag> {
        self.lags.lock().unwrap_or_else(PoisonError::into_inner).push_mut(Arc::default()).clone()
    }

    pub fn expect_keys(&self, keys: u64) {
        self.expected_keys.fetch_add(keys, Relaxed);
    }

    pub fn say(&self, line: &str) {
        self.bar.suspend(|| _ = writeln!(io::stderr(), "{}", tame(line)));
    }

    pub(super) fn clash(&self, source: &str, what: &str, replaced: bool) {
        let (counter, outcome) = if replaced { (&self.replaced, "replaced") } else { (&self.kept, "not imported") };
        self.name_key(counter, "clashes", &format!("clash: {what} from {source} is there already: {outcome}"));
    }

    pub(super) fn leave_out(&self, source: &str, key: &str, what: &str) {
        self.name_key(&self.left_out, "keys that are left out", &format!("left out: {key} from {source} is {what}"));
    }

    pub fn differ(&self, what: &str, how: &str) {
        self.name_key(&self.differences, "differences", &format!("differs: {what} {how}"));
    }

    fn name_key(&self, counter: &AtomicU64, kind: &str, line: &str) {
        match counter.fetch_add(1, Relaxed) {
            ..SHOWN_KEYS => self.say(line),
            SHOWN_KEYS => self.say(&format!("Further {kind} are only counted; --clashes FILE lists them all.")),
            _ => {}
        }
        let mut list = self.list.lock().unwrap_or_else(PoisonError::into_inner);
        *list = list.take().map(|file| file.and_then(|mut file| writeln!(file, "{line}").map(|()| file)));
    }

    pub fn finish(&self) -> Result<Summary> {
        self.bar.finish_and_clear();
        if let Some(list) = self.list.lock().unwrap_or_else(PoisonError::into_inner).take() {
            list.and_then(|mut list| list.flush()).context("cannot write the list of keys")?;
        }
        let [keys, expired, writes, replaced, left_out, clashes, differences] =
            [&self.keys, &self.expired, &self.writes, &self.replaced, &self.left_out, &self.kept, &self.differences]
                .map(|counter| counter.load(Relaxed));
        let (purpose, seconds) = (self.purpose, self.started.elapsed().as_secs_f64());
        Ok(Summary { purpose, keys, expired, writes, replaced, left_out, clashes, differences, seconds })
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
        let Report { purpose, keys, expired, kept, left_out, expected_keys, writes, lags, bar, started, .. } =
            self.report;
        let done = [keys, expired, kept, left_out].map(|counter| counter.load(Relaxed)).iter().sum();
        let lags = lags.lock().unwrap_or_else(PoisonError::into_inner);
        let lag: Option<u64> = lags.iter().map(|lag| lag.get()).sum();
        let is_export = *purpose == Purpose::Export;
        bar.set_length(expected_keys.load(Relaxed).max(done));
        bar.set_position(done);
        bar.set_message(match lag {
            Some(lag) => {
                let lag = if is_export { format!("at most {lag} ms") } else { bytes(lag) };
                format!("following: {} applied, lag {lag}", count(writes.load(Relaxed) as usize, "write"))
            }
            None => {
                let rate = self.report.bytes.load(Relaxed) as f64 / started.elapsed().as_secs_f64();
                format!("copying: {done}/{} keys, {}/s", bar.length().unwrap_or(0), bytes(rate as u64))
            }
        });
        let advice = match is_export {
            true => "Caught up. To go back to Redis, stop the cluster's writers and press Ctrl-C.",
            false => "Caught up. To cut over, stop the sources' writers and press Ctrl-C.",
        };
        if lags.iter().all(|lag| lag.is_level()) && !std::mem::replace(&mut self.was_level, true) {
            self.report.say(advice);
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
        let done = match self.purpose {
            Purpose::Import => "Imported",
            Purpose::Restore => "Restored",
            Purpose::Export => "Exported",
        };
        write!(f, "{done} {} in {:.2} s", count(self.keys as usize, "key"), self.seconds)?;
        let details = [
            (self.writes, "later writes"),
            (self.expired, "expired"),
            (self.replaced, "replaced"),
            (self.left_out, "left out"),
            (self.clashes, "clashed"),
        ];
        details.iter().filter(|detail| detail.0 > 0).try_for_each(|(number, what)| write!(f, "; {what}: {number}"))?;
        write!(f, ".")
    }
}
