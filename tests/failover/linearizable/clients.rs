//! Clients that record all that they do, through whichever proxy answers.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use kiloslot_testkit::{Client, Value, wait_for, wait_until};

use super::bank;
use super::history::{Operation, Step};

const CLIENTS: usize = 8;
/// The checker's cost grows with the square of a history's length, so counters are retired: so many are in use at
/// once, each for about so many operations.
const LIVE_COUNTERS: usize = 12;
const OPERATIONS_PER_COUNTER: usize = 60;
/// Leaves the processor to the cluster.
const THINKING_TIME: Duration = Duration::from_millis(2);

#[derive(Default)]
struct Shared {
    has_bank: bool,
    answered: AtomicUsize,
    audits: AtomicUsize,
    stop: AtomicBool,
}

pub struct Clients {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<Vec<Operation>>>,
}

impl Clients {
    pub fn start(proxies: &[SocketAddr], seed: u64, has_bank: bool) -> Self {
        let shared = Arc::new(Shared { has_bank, ..Shared::default() });
        let spawn = |index: usize| {
            let (shared, addr) = (shared.clone(), proxies[index % proxies.len()]);
            thread::spawn(move || run(&shared, addr, fastrand::Rng::with_seed(seed.wrapping_add(index as u64))))
        };
        Self { threads: (0..CLIENTS).map(spawn).collect(), shared }
    }

    #[track_caller]
    pub fn wait_for_answers(&self, count: usize) {
        let goal = self.shared.answered.load(Relaxed) + count;
        wait_until("the clients to get answers", || {
            assert!(!self.threads.iter().any(JoinHandle::is_finished), "a client failed");
            self.shared.answered.load(Relaxed) >= goal
        });
    }

    /// How often the bank's total has been checked.
    pub fn audits(&self) -> usize {
        self.shared.audits.load(Relaxed)
    }

    /// Stops the clients, and reads every counter once more, so that a lost write is seen whenever it was lost.
    pub fn finish(mut self, mut client: Client) -> Vec<Operation> {
        self.shared.stop.store(true, Relaxed);
        let mut operations = Vec::from_iter(self.threads.drain(..).flat_map(|thread| thread.join().unwrap()));
        for counter in 0..=operations.iter().map(|operation| operation.counter).max().unwrap() {
            operations.push(wait_for("a last read", || perform(&mut client, counter, None).0));
        }
        operations
    }
}

impl Drop for Clients {
    fn drop(&mut self) {
        self.shared.stop.store(true, Relaxed);
    }
}

fn run(shared: &Shared, addr: SocketAddr, mut rng: fastrand::Rng) -> Vec<Operation> {
    let (mut operations, mut connection) = (Vec::new(), None);
    while !shared.stop.load(Relaxed) {
        thread::sleep(THINKING_TIME);
        connection = connection.or_else(|| Client::try_connect(addr).ok());
        let Some(client) = &mut connection else { continue };
        if shared.has_bank && rng.u8(..8) == 0 {
            let outcome = bank::work(client, &mut rng);
            shared.audits.fetch_add(matches!(outcome, Ok(true)).into(), Relaxed);
            connection.take_if(|_| outcome.is_err());
            continue;
        }
        let counter = shared.answered.load(Relaxed) / OPERATIONS_PER_COUNTER + rng.usize(..LIVE_COUNTERS);
        let (operation, is_connected) = perform(client, counter, rng.bool().then(|| rng.i64(1..1 << 50)));
        let is_answered = operation.is_some_and(|it| !matches!(it.step, Step::Add { sum: None, .. }));
        shared.answered.fetch_add(is_answered.into(), Relaxed);
        operations.extend(operation);
        connection.take_if(|_| !is_connected);
    }
    operations
}

/// Adds `amount` or reads. Gives nothing for a request that surely had no effect, and says if the connection lives.
fn perform(client: &mut Client, counter: usize, amount: Option<i64>) -> (Option<Operation>, bool) {
    let command = amount.map_or(format!("GET counter{counter}"), |amount| format!("INCRBY counter{counter} {amount}"));
    let called = Instant::now();
    let reply = client.try_call(&command);
    let step = match (&reply, amount) {
        (&Ok(Value::Integer(sum)), Some(amount)) => Some(Step::Add { amount, sum: Some(sum) }),
        (Ok(Value::Null), None) => Some(Step::Read(0)),
        (Ok(value @ Value::Bulk(_)), None) => Some(Step::Read(value.text().parse().unwrap())),
        (Ok(error), _) if error.matches("-ERR unavailable...") => None,
        (Ok(other), _) if !other.matches("-ERR outcome unknown...") => panic!("{command} gave {other}"),
        _ => amount.map(|amount| Step::Add { amount, sum: None }),
    };
    (step.map(|step| Operation { counter, step, called, answered: Instant::now() }), reply.is_ok())
}
