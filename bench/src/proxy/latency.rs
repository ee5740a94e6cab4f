//! Latency at a fixed rate. Each request is timed from when it was due, so a stall counts against all that it delays.

use std::net::SocketAddr;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use kiloslot_testkit::Client;

use super::setups::{OURS, PREDIXY, REDIS, Setup, TWEMPROXY};
use crate::frame::{Core, Settings, Table};

const CLIENTS: u32 = 10;
const PER_SECOND: u32 = 5000;
const KEYS: usize = 100_000;
const PERCENTILES: [(&str, f64); 2] = [("p50", 0.5), ("p99", 0.99)];

pub fn run(settings: &Settings) -> Result<()> {
    let mut setups = Setup::all_proxies(settings)?;
    setups.push(Setup::redis()?);
    setups.iter().try_for_each(|setup| setup.fill(KEYS, 64))?;
    let mut whole = Table::new(format!("GET at {PER_SECOND} a second, µs"));
    for setup in (0..settings.rounds).flat_map(|_| &setups) {
        let times = time_requests(setup.addr, settings.scaled(1500) as u32)?;
        for (column, share) in PERCENTILES {
            whole.add(setup.name, column, times[(times.len() as f64 * share) as usize].as_secs_f64() * 1e6);
        }
    }
    let mut added = Table::new("added to one Redis with no proxy, µs");
    for (name, (column, _)) in [OURS, TWEMPROXY, PREDIXY].into_iter().flat_map(|name| PERCENTILES.map(|it| (name, it)))
    {
        if let Some((through, direct)) = whole.median(name, column).zip(whole.median(REDIS, column)) {
            added.add(name, column, through - direct);
        }
    }
    [TWEMPROXY, PREDIXY].iter().for_each(|peer| added.add_ratio(OURS, peer));
    println!("{whole}\n{added}");
    Ok(())
}

/// Sorted.
fn time_requests(addr: SocketAddr, for_each_client: u32) -> Result<Vec<Duration>> {
    let (gap, start) = (Duration::from_secs(1) / PER_SECOND, Instant::now() + Duration::from_millis(100));
    let client = move |turn: u32| {
        Core::Other.pin_thread(0)?;
        // SAFETY: a plain system call. Without it a sleep overshoots by 50 µs.
        unsafe { libc::prctl(libc::PR_SET_TIMERSLACK, 1) };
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
    let mut times = outcomes.collect::<Result<Vec<_>>>()?.concat();
    times.sort();
    Ok(times)
}
