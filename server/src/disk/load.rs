//! Loading at the start. A thread reads the files, and the keyspace thread, which meanwhile answers LOADING, takes in
//! the finished snapshot and applies the log in short turns.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use kiloslot_host::mpsc::{Receiver, channel};
use kiloslot_host::thread;
use kiloslot_host::time::{Instant, unix_time};
use kiloslot_proto::resp::{Limits, Request, RequestScanner, Scan};
use kiloslot_store::Keyspace;

use super::aof::Manifest;
use super::files::remove_drafts;
use super::read::{End, Piece, Plan};
use crate::engine::{Applier, Engine, Handle, Source, hooks};
use crate::error::Error;
use crate::rdb::{LoadOptions, Snapshot};

/// How many pieces the reading thread may be ahead.
const PIECES_AHEAD: usize = 8;

#[derive(Default)]
pub struct Loader {
    pub progress: Option<Progress>,
    pub keys_loaded: usize,
    pub keys_expired: u64,
    has_read: bool,
    /// The files have been read, and the server starts once the AOF has its first base.
    awaits_base: bool,
    applier: Option<Applier>,
    failed_commands: u64,
}

pub struct Progress {
    pub started: (Duration, Instant),
    pub read_bytes: Arc<AtomicU64>,
    pub total_bytes: u64,
}

impl Loader {
    pub fn is_reading(&self) -> bool {
        !self.has_read
    }
}

impl Engine {
    pub(super) fn start_loading(&mut self) -> Result<()> {
        let (plan, handle) = (Plan::at_start(self.config())?, self.handle.clone());
        let (read_bytes, started) = (Arc::<AtomicU64>::default(), (unix_time(), Instant::now()));
        self.disk.loader.progress =
            Some(Progress { started, read_bytes: read_bytes.clone(), total_bytes: plan.total_bytes });
        self.change_gates(|gates| gates.loading = true);
        if plan.files.is_empty() {
            // With nothing to load, the first client finds the server ready.
            self.end_reading(End::default())?;
            self.disk.aof.wait_for_rewrite();
            super::poll(self);
            return Ok(());
        }
        // A replica keeps expired keys until its primary deletes them, and any server of a group may become one.
        let drop_expired = !self.is_grouped() && self.config().replicaof.is_none();
        let options = LoadOptions { drop_expired, ..self.load_options() };
        thread::spawn("load", move || {
            let end = read_on_this_thread(&plan, options, &read_bytes, &handle);
            handle.run(|engine| {
                if let Err(error) = end.and_then(|end| engine.end_reading(end)) {
                    engine.stop(Err(error));
                }
            });
        })?;
        Ok(())
    }

    /// Loads with every client waiting, for DEBUG.
    pub(super) fn load_now(&mut self, plan: &Plan) -> Result<()> {
        let options = LoadOptions { drop_expired: self.gates.may_delete(), ..self.load_options() };
        let mut is_first = true;
        let outcome = plan.read(options, &Arc::default(), &mut |piece| {
            if std::mem::take(&mut is_first) && matches!(piece, Piece::Commands { .. }) {
                self.swap_in(Snapshot { keyspace: Keyspace::new(options.databases), ..Snapshot::default() })?;
            }
            self.take_piece(piece)
        });
        self.disk.loader.applier = None;
        outcome.map(drop)
    }

    fn take_piece(&mut self, piece: Piece) -> Result<()> {
        let loader = &mut self.disk.loader;
        match piece {
            Piece::Snapshot(loaded) => {
                (loader.keys_loaded, loader.keys_expired) = (loaded.snapshot.keyspace.len(), loaded.expired_keys);
                self.swap_in(loaded.snapshot)
            }
            Piece::Commands { bytes, starts_file } => {
                let mut applier =
                    loader.applier.take().filter(|_| !starts_file).unwrap_or_else(|| Applier::new(Source::File));
                self.replay(&mut applier, &bytes)?;
                self.disk.loader.applier = Some(applier);
                Ok(())
            }
        }
    }

    fn replay(&mut self, applier: &mut Applier, mut bytes: &[u8]) -> Result<()> {
        let (mut spans, limits, mut unseen) = (Vec::new(), Limits::new(usize::MAX), bytes.len());
        while let Ok(Scan::Request { len }) = RequestScanner::default().scan(bytes, &limits, &mut spans) {
            if bytes.len() <= unseen {
                unseen = bytes.len() - self.look_ahead(applier, bytes);
            }
            let request = Request::new(&bytes[..len], &spans);
            let failed_before = applier.failed_scripts;
            if let Err(error) = self.apply(applier, request) {
                let failure = format!("{} fails: {}", request.arg(0).escape_ascii(), error.text().escape_ascii());
                if error == Error::NO_SUCH_DATABASE {
                    bail!("it uses a database beyond `databases`, which is {}", self.config().databases);
                } else if !self.config().aof_skip_failed_commands {
                    bail!("{failure}. To load the rest without it, set aof-skip-failed-commands to yes");
                } else if self.disk.loader.failed_commands == 0 {
                    tracing::warn!("the AOF is loaded without a command: {failure}");
                }
                self.disk.loader.failed_commands += 1;
            }
            self.disk.loader.failed_commands += applier.failed_scripts - failed_before;
            bytes = &bytes[len..];
            spans.clear();
        }
        Ok(())
    }

    fn end_reading(&mut self, mut end: End) -> Result<()> {
        let (loader, config) = (&mut self.disk.loader, self.db.config.clone());
        if let Some(Progress { started, total_bytes: 1.., .. }) = loader.progress.take() {
            tracing::info!("loaded {} keys in {:.3} s", self.db.keyspace.len(), started.1.elapsed().as_secs_f64());
        }
        if loader.failed_commands > 0 {
            tracing::warn!("in all, {} commands of the AOF failed", loader.failed_commands);
        }
        if let Some(applier) = loader.applier.take() {
            end.position.push("repl-stream-db", applier.db.to_string());
        }
        (loader.has_read, loader.awaits_base) = (true, true);
        (self.disk.saver.saved_changes, self.disk.aof.enabled) = (self.stats.changes, config.appendonly);
        let may_go_on = hooks::loaded(self, &end.position)?;
        if let Some(log) = end.log.filter(|_| may_go_on) {
            let folder = config.path(&config.appenddirname);
            let manifest = Manifest::path(&folder, &config.appendfilename);
            Manifest::read(&manifest)?.sweep(&manifest);
            remove_drafts(&folder);
            self.disk.aof.resume(log, end.base_bytes, end.total_bytes, self.disk.position)?;
        }
        self.disk.safe_offset = self.log.offset();
        self.note_position();
        super::poll(self);
        Ok(())
    }

    /// Waits for the first base, so that the first write is as safe as any. If that fails, reads at least can run.
    pub(super) fn finish_loading_if_safe(&mut self) {
        let aof = &self.disk.aof;
        if self.disk.loader.awaits_base && (!aof.lacks_base() || aof.failure().is_some()) {
            self.disk.loader.awaits_base = false;
            self.change_gates(|gates| gates.loading = false);
            hooks::ready(self);
        }
    }
}

fn read_on_this_thread(plan: &Plan, options: LoadOptions, progress: &Arc<AtomicU64>, handle: &Handle) -> Result<End> {
    let mut answers = VecDeque::new();
    let settle = |answer: Receiver<Result<()>>| answer.recv().map_err(|_| io::Error::other("stopped"))?;
    let end = plan.read(options, progress, &mut |piece| {
        let (sender, answer) = channel();
        handle.run(move |engine| drop(sender.send(engine.take_piece(piece))));
        answers.push_back(answer);
        answers.drain(..answers.len().saturating_sub(PIECES_AHEAD)).try_for_each(settle)
    })?;
    answers.into_iter().try_for_each(settle).context("cannot load the data")?;
    Ok(end)
}
