//! How soon keys that expire together are gone, and the longest that a client waits meanwhile.

use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, ensure};

use super::{each_server, pipeline};
use crate::frame::{Settings, Table};

const BATCH: usize = 1000;
/// The time allowed for writing each key, before they all expire.
const WRITE_TIME: Duration = Duration::from_micros(6);

pub fn run(settings: &Settings) -> Result<()> {
    let count = settings.scaled(1_000_000);
    let mut table = Table::new(format!("{count} keys that expire in the same millisecond, ms"));
    for started in (0..settings.rounds).flat_map(|_| each_server(&[])) {
        let (name, server) = started?;
        let (mut client, deadline) = (server.client(), SystemTime::now() + WRITE_TIME * count as u32);
        let at = deadline.duration_since(SystemTime::UNIX_EPOCH)?.as_millis();
        for first in (0..count).step_by(BATCH) {
            pipeline(&mut client, (first..first + BATCH).map(|n| format!("SET key:{n:010} value:{n:010} PXAT {at}")))?;
        }
        ensure!(SystemTime::now() < deadline, "the keys were not written in time");
        let mut longest_wait = Duration::ZERO;
        loop {
            std::thread::sleep(Duration::from_millis(1));
            let sent = Instant::now();
            let left = client.call("DBSIZE").integer();
            longest_wait = longest_wait.max(sent.elapsed());
            if left == 0 {
                break;
            }
        }
        table.add(name, "until all are freed", deadline.elapsed()?.as_secs_f64() * 1000.0);
        table.add(name, "longest wait", longest_wait.as_secs_f64() * 1000.0);
    }
    println!("{table}");
    Ok(())
}
