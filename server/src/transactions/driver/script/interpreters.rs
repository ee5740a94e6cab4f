//! The threads and the memory that scripts across groups share, and how each has lately had to run.
//!
//! A script first gets a small share of `script-max-memory`. One that meets it is dropped, and waits to run again with
//! the whole, which one script has at a time. So none fails that would not fail alone.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use kiloslot_engine::engine::script::ScriptRun;
use kiloslot_host::time::Instant;
use kiloslot_lua::{Ending, Host, Interpreter, Program};
use kiloslot_proto::resp::{Protocol, Reply, Request};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::transactions::driver::work::Manner;

const THREADS: usize = 64;
const LEAST_SHARE_BYTES: usize = 512 << 10;
/// A bigger script would keep the driver's thread for too long.
pub const MOST_INLINE_BYTES: usize = 4 << 20;
/// For so long a script is not tried in a manner that has failed it.
const MEMORY_OF_A_MANNER: Duration = Duration::from_secs(1);
const MOST_IDLE_BYTES: usize = 2 << 20;
const MOST_REMEMBERED: usize = 1024;

pub struct Interpreters {
    threads: Arc<Semaphore>,
    whole_memory: Arc<Semaphore>,
    manners: RefCell<HashMap<Vec<u8>, (Manner, Instant)>>,
}

impl Default for Interpreters {
    fn default() -> Self {
        let [threads, whole_memory] = [THREADS, 1].map(|permits| Arc::new(Semaphore::new(permits)));
        Interpreters { threads, whole_memory, manners: RefCell::default() }
    }
}

impl Interpreters {
    pub async fn take_thread(&self) -> Option<OwnedSemaphorePermit> {
        self.threads.clone().acquire_owned().await.ok()
    }

    pub async fn take_whole_memory(&self) -> Option<OwnedSemaphorePermit> {
        self.whole_memory.clone().acquire_owned().await.ok()
    }

    pub fn manner_of(&self, runs: &[ScriptRun]) -> Manner {
        let manners = self.manners.borrow();
        let known = runs.iter().filter(|_| !manners.is_empty()).filter_map(|run| manners.get(run.program.name()));
        let recent = known.filter(|(_, since)| since.elapsed() < MEMORY_OF_A_MANNER);
        recent.map(|&(manner, _)| manner).max().unwrap_or(Manner::Inline)
    }

    pub fn remember(&self, program: &Program, manner: Manner) {
        let mut manners = self.manners.borrow_mut();
        if manners.len() >= MOST_REMEMBERED {
            manners.clear();
        }
        manners.insert(program.name().to_vec(), (manner, Instant::now()));
    }
}

/// One script's part of `script-max-memory`, where 0 is no limit.
pub fn share_of(limit: usize) -> usize {
    (limit / (2 * THREADS)).max(LEAST_SHARE_BYTES).min(limit)
}

/// What became of a script.
pub struct Interpreted {
    /// `None` if its host has aborted it.
    pub reply: Option<Vec<u8>>,
    pub has_met_limit: bool,
}

/// Runs a script on this thread's interpreter.
pub fn interpret(
    run: &ScriptRun,
    request: Request,
    protocol: Protocol,
    limit: usize,
    host: &mut dyn Host,
) -> Interpreted {
    thread_local!(static INTERPRETER: Cell<Option<Interpreter>> = const { Cell::new(None) });
    let (mut interpreter, mut reply) = (INTERPRETER.take().unwrap_or_default(), Vec::new());
    interpreter.set_memory_limit(limit);
    let ending = interpreter.run(run.invocation(request), host, &mut Reply::new(&mut reply, protocol));
    let has_met_limit = interpreter.has_met_memory_limit();
    INTERPRETER.set(Some(interpreter).filter(|it| !has_met_limit && it.used_bytes() < MOST_IDLE_BYTES));
    Interpreted { reply: (ending != Ending::Aborted).then_some(reply), has_met_limit }
}
