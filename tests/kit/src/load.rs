//! Clients that write throughout a test and check every reply.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread::{self, JoinHandle};

use crate::{Client, Value, wait_until};

/// Runs `round` again and again on a thread of its own, with the number of rounds so far.
pub struct Load {
    rounds: Arc<AtomicUsize>,
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Load {
    pub fn start(addr: SocketAddr, mut round: impl FnMut(&mut Client, usize) + Send + 'static) -> Self {
        let (rounds, stop) = (Arc::<AtomicUsize>::default(), Arc::<AtomicBool>::default());
        let (done, stopped) = (rounds.clone(), stop.clone());
        let thread = thread::spawn(move || {
            let mut client = Client::connect(addr);
            while !stopped.load(Relaxed) {
                round(&mut client, done.load(Relaxed));
                done.fetch_add(1, Relaxed);
            }
        });
        let load = Self { rounds, stop, thread: Some(thread) };
        load.wait_for_a_round();
        load
    }

    /// Increments counters all over the slots. Each reply must be one more than the last. Where `may_fail`, a write
    /// may instead get an error, and then counts or not as that error says.
    pub fn counters(addr: SocketAddr, stem: &'static str, may_fail: bool) -> Self {
        let mut possible = [(0, 0); 64];
        Self::start(addr, move |client, _| {
            let replies = client.pipeline((0..possible.len()).map(|at| format!("INCR {stem}{at}")));
            for (at, (reply, (least, most))) in replies.iter().zip(&mut possible).enumerate() {
                match reply {
                    &Value::Integer(count) if (*least + 1..=*most + 1).contains(&count) => {
                        (*least, *most) = (count, count)
                    }
                    _ if may_fail && reply.matches("-ERR outcome unknown...") => *most += 1,
                    _ if may_fail && reply.matches("-ERR unavailable...") => {}
                    _ => panic!("INCR {stem}{at} gave {reply} when it stood at {least} to {most}"),
                }
            }
        })
    }

    /// Waits for a round that begins after this call.
    #[track_caller]
    pub fn wait_for_a_round(&self) {
        let (goal, thread) = (self.rounds.load(Relaxed) + 2, self.thread.as_ref().unwrap());
        wait_until("a round of writes", || thread.is_finished() || self.rounds.load(Relaxed) >= goal);
        assert!(!thread.is_finished(), "a client failed");
    }

    /// Gives the number of rounds.
    #[track_caller]
    pub fn finish(mut self) -> usize {
        self.wait_for_a_round();
        self.stop.store(true, Relaxed);
        self.thread.take().unwrap().join().expect("a client failed");
        self.rounds.load(Relaxed)
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        let has_failed = self.thread.as_ref().is_some_and(JoinHandle::is_finished);
        self.stop.store(true, Relaxed);
        assert!(thread::panicking() || !has_failed, "a client failed");
    }
}

/// Stores so many keys of 100 bytes.
pub fn fill(client: &mut Client, keys: usize) {
    let replies = client.pipeline((0..keys).map(|number| format!("SET key:{number} {number:0100}")));
    assert!(replies.iter().all(|reply| reply.matches("OK")));
}

#[track_caller]
pub fn expect_filled(client: &mut Client, keys: usize) {
    for (number, reply) in client.pipeline((0..keys).map(|number| format!("GET key:{number}"))).iter().enumerate() {
        assert!(reply.matches(&format!("\"{number:0100}\"")), "key:{number} is {reply}");
    }
}
