//! Frees big values on a thread of their own, so that deleting one stalls nobody.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use kiloslot_host::mpsc::{RecvTimeoutError, Sender, channel};
use kiloslot_host::thread;
use kiloslot_host::time::Instant;
use kiloslot_store::{Entry, Held, Slot};

use crate::allocator::{block_bytes, purge_idle};

/// Up to these sizes, freeing at once costs less than handing over.
const SMALL_ELEMENTS: usize = 512;
const SMALL_STRING_BYTES: usize = 1024 * 1024;
const SAMPLES: usize = 16;
/// After these pauses in its work, the thread gives free pages back to the system. The last one repeats.
const PURGE_PAUSES_MS: [u64; 5] = [250, 250, 250, 250, 5000];
/// For work that has no pauses.
const LONGEST_WITHOUT_PURGE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Backlog {
    pub objects: AtomicUsize,
    /// An estimate of the memory that is about to come back.
    pub bytes: AtomicUsize,
    pub freed_objects: AtomicUsize,
}

struct Garbage {
    value: Box<dyn Send>,
    objects: usize,
    bytes: usize,
}

#[derive(Default)]
pub struct Freer {
    /// `None` for a keyspace that serves no client, and so may free at once.
    sender: Option<Sender<Garbage>>,
    backlog: Arc<Backlog>,
}

impl Freer {
    pub fn start() -> std::io::Result<Freer> {
        let (sender, receiver) = channel::<Garbage>();
        let backlog = Arc::<Backlog>::default();
        let shared = Arc::clone(&backlog);
        thread::spawn("free", move || {
            let (mut purges, mut purged_at) = (0, Instant::now());
            loop {
                let pause = Duration::from_millis(PURGE_PAUSES_MS[purges]);
                let Garbage { value, objects, bytes } = match receiver.recv_timeout(pause) {
                    Ok(garbage) => garbage,
                    Err(RecvTimeoutError::Timeout) => {
                        purge_idle();
                        purged_at = Instant::now();
                        purges = (purges + 1).min(PURGE_PAUSES_MS.len() - 1);
                        continue;
                    }
                    Err(RecvTimeoutError::Disconnected) => return,
                };
                drop(value);
                purges = 0;
                shared.bytes.fetch_sub(bytes, Ordering::Relaxed);
                shared.freed_objects.fetch_add(objects, Ordering::Relaxed);
                shared.objects.fetch_sub(objects, Ordering::Relaxed);
                if purged_at.elapsed() > LONGEST_WITHOUT_PURGE {
                    purge_idle();
                    purged_at = Instant::now();
                }
            }
        })?;
        Ok(Freer { sender: Some(sender), backlog })
    }

    pub fn backlog(&self) -> &Backlog {
        &self.backlog
    }

    #[inline]
    pub fn entry(&self, entry: Entry) {
        let small = match entry.held() {
            Held::String(bytes) => bytes.len() <= SMALL_STRING_BYTES,
            Held::Collection(value) => value.len() <= SMALL_ELEMENTS,
        };
        if !small {
            self.send(Garbage { objects: 1, bytes: entry_bytes(&entry), value: Box::new(entry) });
        }
    }

    pub fn slots(&self, slots: Vec<Slot>) {
        let objects = slots.iter().map(Slot::len).sum();
        if objects > 0 {
            self.send(Garbage { objects, bytes: slots.iter().map(slot_bytes).sum(), value: Box::new(slots) });
        }
    }

    /// Drops anything that may be big, such as a snapshot.
    pub fn other(&self, value: impl Send + 'static) {
        self.send(Garbage { objects: 0, bytes: 0, value: Box::new(value) });
    }

    /// Keeps the pauses short for another second, since other threads may be freeing memory too.
    pub fn stay_awake(&self) {
        self.other(());
    }

    fn send(&self, garbage: Garbage) {
        let Some(sender) = &self.sender else { return };
        self.backlog.objects.fetch_add(garbage.objects, Ordering::Relaxed);
        self.backlog.bytes.fetch_add(garbage.bytes, Ordering::Relaxed);
        // Should the thread be gone, the error holds the garbage, which is then freed here.
        let _ = sender.send(garbage);
    }
}

/// What a key costs in memory, with its share of the tables; estimated for a big collection.
pub fn entry_bytes(entry: &Entry) -> usize {
    const TABLE_SHARE_BYTES: usize = 13;
    let outside = match (entry.held(), entry.long_string()) {
        (Held::Collection(value), _) => value.memory_usage(),
        (_, Some(string)) => block_bytes(string.capacity()),
        _ => 0,
    };
    block_bytes(entry.allocated_bytes()) + outside + TABLE_SHARE_BYTES
}

/// What a slot's keys cost in memory, from a sample of them.
pub fn slot_bytes(slot: &Slot) -> usize {
    if slot.len() <= SAMPLES {
        return slot.entries().iter().map(entry_bytes).sum();
    }
    (0..SAMPLES / 4).filter_map(|_| slot.entries().random()).map(entry_bytes).sum::<usize>() * slot.len()
        / (SAMPLES / 4)
}
