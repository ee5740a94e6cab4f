//! Latency at a fixed rate. Each request is timed from when it was due, so a stall counts against all that it delays.

use std::net::SocketAddr;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use kiloslot_testkit::Client;

use super::setups::{OURS, PREDIXY, REDIS, Setup, TWEMPROXY, fill};
use crate::frame::{Core, Settings, Table};

const CLIENTS: u32 = 10;
const PER_SECOND: u32 = 5000;
const KEYS: usize = 100_000;
const COLUMNS: [&str; 3] = ["p50", "p99", "p99 of the median turn"];
/// The set-ups take turns this short, so that the machine's own pauses fall on all alike.
const REQUESTS_IN_A_TURN: u32 = 1000;

pub fn run(settings: &Settings) -> Result<()> {
    let mut setups = Setup::all_proxies(settings)?;
    setups.push(Setup::redis()?);
    setups.iter().try_for_each(|setup| fill(setup.addr, KEYS, 64))?;
    let mut whole = Table::new(format!("GET at {PER_SECOND} a second, µs"));
    let mut turns = vec![Vec::new(); setups.len()];
    for _ in 0..settings.scaled(20) * settings.rounds as usize {
        for (setup, turns) in setups.iter().zip(&mut turns) {
            turns.push(time_requests(setup.addr, REQUESTS_IN_A_TURN / CLIENTS)?);
        }
    }
    for (setup, turns) in setups.iter().zip(turns) {
        whole.add(setup.name, COLUMNS[0], percentile_micros(turns.concat(), 0.5));
        whole.add(setup.name, COLUMNS[1], percentile_micros(turns.concat(), 0.99));
        turns.into_iter().for_each(|times| whole.add(setup.name, COLUMNS[2], percentile_micros(times, 0.99)));
    }
    let mut added = Table::new("added to one Redis with no proxy, µs");
    for (name, column) in [OURS, TWEMPROXY, PREDIXY].into_iter().flat_map(|name| COLUMNS.map(|it| (name, it))) {
        if let Some((through, direct)) = whole.median(name, column).zip(whole.median(REDIS, column)) {
            added.add(name, column, through - direct);
        }
    }
    [TWEMPROXY, PREDIXY].iter().for_each(|peer| added.add_ratio(OURS, peer));
    println!("{whole}\n{added}");
    Ok(())
}

fn percentile_micros(mut times: Vec<Duration>, share: f64) -> f64 {
    let rank = (times.len() as f64 * share) as usize;
    times.select_nth_unstable(rank).1.as_secs_f64() * 1e6
}

fn time_requests(addr: SocketAddr, for_each_client: u32) -> Result<Vec<Duration>> {
    let (gap, start) = (Duration::from_secs(1) / PER_SECOND, Instant::now() + Duration::from_millis(30));
    let client = move |turn: u32| {
        Core::Other.pin_thread(0)?;
        // SAFETY: a plain system call. Without it a sleep overshoots by 50 µs.
        unsafe { libc::prctl(libc::PR_SET_TIMERSLACK, 1usize) };
        let mut client = Client::connect(addr);
        let time_one = |round| {
            let (due, key) = (start + gap * (round * CLIENTS + turn), format!("key:{:012}", fastrand::usize(..KEYS)));
            thread::sleep(due.saturating_duration_since(Instant::now()));
            ensure!(!client.call_args(&["GET", &key]).is_error(), "a GET failed");
            Ok(due.elapsed())
        };
        (0..for_each_client).map(time_one).collect::<Result<Vec<_>>>()
    };
    let threads = Vec::from_iter((0..CLIENTS).map(|turn| thread::spawn(move || client(turn))));
    let outcomes = threads.into_iter().map(|thread| thread.join().expect("a client's panic has been reported"));
    Ok(outcomes.collect::<Result<Vec<_>>>()?.concat())
}
