//! Loading at the start. A thread reads the files, and the keyspace thread, which meanwhile answers LOADING, takes in
//! the finished snapshot and applies the log in short turns.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use kiloslot_data::error::Error;
use kiloslot_data::rdb::{LoadOptions, Snapshot};
use kiloslot_engine::engine::{Applier, Engine};
use kiloslot_engine::info::Info;
use kiloslot_engine::shard::{Shard, Source};
use kiloslot_host::time::{Instant, unix_time};
use kiloslot_host::{mpsc, thread};
use kiloslot_proto::resp::{Limits, Request, RequestScanner, Scan};
use kiloslot_proto::slot::SlotSet;
use kiloslot_store::Keyspace;

use super::read::{End, Piece, Plan};
use crate::mailbox::Sender;

/// How many pieces the reading thread may be ahead.
const PIECES_AHEAD: usize = 8;

/// What the reading thread sends.
pub enum Loading {
    Piece(Piece, mpsc::Sender<Result<()>>),
    End(Result<End>),
}

#[derive(Default)]
pub struct Loader {
    progress: Option<Progress>,
    keys_loaded: usize,
    keys_expired: u64,
    has_read: bool,
    applier: Option<Applier>,
    failed_commands: u64,
}

struct Progress {
    started: (Duration, Instant),
    read_bytes: Arc<AtomicU64>,
    total_bytes: u64,
}

impl Loader {
    pub fn is_reading(&self) -> bool {
        !self.has_read
    }

    /// Returns false if there is no file to read.
    pub fn start(&mut self, shard: &Shard, sender: Sender<Loading>) -> Result<bool> {
        let (plan, read_bytes) = (Plan::at_start(shard.config())?, Arc::<AtomicU64>::default());
        if plan.files.is_empty() {
            return Ok(false);
        }
        self.progress = Some(Progress {
            started: (unix_time(), Instant::now()),
            read_bytes: read_bytes.clone(),
            total_bytes: plan.total_bytes,
        });
        // A replica keeps expired keys until its primary deletes them, and any server of a group may become one.
        let drop_expired = !shard.is_grouped() && shard.config().replicaof.is_none();
        let options = LoadOptions { drop_expired, ..shard.load_options() };
        thread::spawn("load", move || sender.send(Loading::End(read(&plan, options, &read_bytes, &sender))))?;
        Ok(true)
    }

    /// Loads with every client waiting, for DEBUG.
    pub fn load_now(&mut self, engine: &mut Engine, plan: &Plan) -> Result<()> {
        let options = LoadOptions { drop_expired: engine.shard.gates().may_delete(), ..engine.shard.load_options() };
        let mut is_first = true;
        let outcome = plan.read(options, &Arc::default(), &mut |piece| {
            if std::mem::take(&mut is_first) && matches!(piece, Piece::Commands { .. }) {
                engine.install(Snapshot { keyspace: Keyspace::new(options.databases), ..Snapshot::default() })?;
            }
            self.take_piece(engine, piece)
        });
        self.applier = None;
        outcome.map(drop)
    }

    pub fn take_piece(&mut self, engine: &mut Engine, piece: Piece) -> Result<()> {
        match piece {
            Piece::Snapshot(loaded) => {
                (self.keys_loaded, self.keys_expired) = (loaded.snapshot.keyspace.len(), loaded.expired_keys);
                engine.install(loaded.snapshot)
            }
            Piece::Commands { bytes, starts_file } => {
                let applier = self.applier.take().filter(|_| !starts_file);
                let mut applier = applier.unwrap_or_else(|| Applier::new(Source::File, SlotSet::ALL, 0));
                self.replay(engine, &mut applier, &bytes)?;
                self.applier = Some(applier);
                Ok(())
            }
        }
    }

    fn replay(&mut self, engine: &mut Engine, applier: &mut Applier, mut bytes: &[u8]) -> Result<()> {
        let (mut spans, limits, mut unseen) = (Vec::new(), Limits::new(usize::MAX), bytes.len());
        while let Ok(Scan::Request { len }) = RequestScanner::default().scan(bytes, &limits, &mut spans) {
            if bytes.len() <= unseen {
                unseen = bytes.len() - applier.look_ahead(engine.shard.keyspace(), bytes);
            }
            let request = Request::new(&bytes[..len], &spans);
            if let Err(error) = applier.apply(engine, request) {
                let failure = format!("{} fails: {}", request.arg(0).escape_ascii(), error.text().escape_ascii());
                if error == Error::NO_SUCH_DATABASE {
                    bail!("it uses a database beyond `databases`, which is {}", engine.config().databases);
                } else if !engine.config().aof_skip_failed_commands {
                    bail!("{failure}. To load the rest without it, set aof-skip-failed-commands to yes");
                } else if self.failed_commands == 0 {
                    tracing::warn!("the AOF is loaded without a command: {failure}");
                }
                self.failed_commands += 1;
            }
            self.failed_commands += applier.take_failed_scripts();
            bytes = &bytes[len..];
            spans.clear();
        }
        Ok(())
    }

    /// Adds to `end` what applying the log has shown.
    pub fn finish(&mut self, shard: &Shard, end: &mut End) {
        if let Some(Progress { started, total_bytes: 1.., .. }) = self.progress.take() {
            tracing::info!("loaded {} keys in {:.3} s", shard.keyspace().len(), started.1.elapsed().as_secs_f64());
        }
        if self.failed_commands > 0 {
            tracing::warn!("in all, {} commands of the AOF failed", self.failed_commands);
        }
        if let Some(applier) = self.applier.take() {
            end.position.push("repl-stream-db", applier.db().to_string());
        }
        self.has_read = true;
    }

    pub fn write_info(&self, info: &mut Info) {
        info.field("rdb_last_load_keys_expired", self.keys_expired);
        info.field("rdb_last_load_keys_loaded", self.keys_loaded);
        if let Some(Progress { started, read_bytes, total_bytes }) = &self.progress {
            let read_bytes = read_bytes.load(Ordering::Relaxed).min(*total_bytes);
            let seconds_left =
                started.1.elapsed().as_secs_f64() * (total_bytes - read_bytes) as f64 / read_bytes.max(1) as f64;
            info.field("loading_start_time", started.0.as_secs());
            info.field("loading_total_bytes", total_bytes);
            info.field("loading_loaded_bytes", read_bytes);
            info.field(
                "loading_loaded_perc",
                format_args!("{:.2}", 100.0 * read_bytes as f64 / (*total_bytes).max(1) as f64),
            );
            info.field("loading_eta_seconds", seconds_left.ceil());
        }
    }
}

fn read(plan: &Plan, options: LoadOptions, progress: &Arc<AtomicU64>, sender: &Sender<Loading>) -> Result<End> {
    let mut answers = VecDeque::new();
    let settle = |answer: mpsc::Receiver<Result<()>>| answer.recv().map_err(|_| io::Error::other("stopped"))?;
    let end = plan.read(options, progress, &mut |piece| {
        let (reply_to, answer) = mpsc::channel();
        sender.send(Loading::Piece(piece, reply_to));
        answers.push_back(answer);
        answers.drain(..answers.len().saturating_sub(PIECES_AHEAD)).try_for_each(settle)
    })?;
    answers.into_iter().try_for_each(settle).context("cannot load the data")?;
    Ok(end)
}
