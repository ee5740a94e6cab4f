//! Hit rates of a full cache under a Zipf load, with the same number of keys held by each server.

use anyhow::Result;
use kiloslot_testkit::Client;

use super::{each_server, pipeline};
use crate::frame::{OURS, PEERS, Settings, Table};

const KEYS: usize = 500_000;
const HELD_KEYS: i64 = 50_000;
const EXPONENT: f64 = 0.99;
const READS: usize = 1_000_000;
const BATCH: usize = 100;
/// `maxmemory` is corrected this often, since the servers need different amounts for the same keys.
const STEPS: usize = 20;

struct Zipf {
    /// The weights of all keys up to each.
    sums: Vec<f64>,
    random: fastrand::Rng,
}

impl Zipf {
    fn new(seed: u64) -> Self {
        let mut sum = 0.0;
        let add = |rank: usize| {
            sum += (rank as f64).powf(-EXPONENT);
            sum
        };
        Zipf { sums: (1..=KEYS).map(add).collect(), random: fastrand::Rng::with_seed(seed) }
    }

    fn draw(&mut self) -> usize {
        let point = self.random.f64() * self.sums[KEYS - 1];
        self.sums.partition_point(|&sum| sum < point)
    }

    /// Reads keys, and writes each that is missing. Gives the percentage that was there.
    fn hit_rate(&mut self, client: &mut Client, reads: usize) -> Result<f64> {
        let (batches, mut misses) = (reads.div_ceil(BATCH), 0);
        for _ in 0..batches {
            let keys: Vec<_> = (0..BATCH).map(|_| self.draw()).collect();
            let missed = pipeline(client, keys.iter().map(|key| format!("GET key:{key:012}")))?;
            misses += pipeline(client, keys.iter().zip(missed).filter(|pair| pair.1).map(|pair| set(*pair.0)))?.len();
        }
        Ok(100.0 - misses as f64 * 100.0 / (batches * BATCH) as f64)
    }
}

fn set(key: usize) -> String {
    format!("SET key:{key:012} {key:x>100}")
}

pub fn run(settings: &Settings) -> Result<()> {
    let mut table = Table::new("hits, %");
    for (column, policy) in [("LRU", "allkeys-lru"), ("LFU", "allkeys-lfu")] {
        for round in 0..settings.rounds {
            for started in each_server(&["--maxmemory-policy", policy]) {
                let (name, server) = started?;
                let (mut client, mut zipf) = (server.client(), Zipf::new(round.into()));
                let empty = client.info_number("used_memory");
                for first in (KEYS..).step_by(BATCH).take(HELD_KEYS as usize / BATCH) {
                    pipeline(&mut client, (first..first + BATCH).map(set))?;
                }
                let mut limit = client.info_number("used_memory");
                let key_bytes = (limit - empty) / HELD_KEYS;
                // The first half warms the cache.
                for step in 0..STEPS * 2 {
                    client.expect(&[(&format!("CONFIG SET maxmemory {limit}"), "OK")]);
                    let hits = zipf.hit_rate(&mut client, settings.scaled(READS) / STEPS)?;
                    let held = client.call("DBSIZE").integer();
                    limit += (HELD_KEYS - held) * key_bytes;
                    if step >= STEPS {
                        table.add(name, column, hits);
                        table.add(name, &format!("keys held under {column}"), held as f64);
                    }
                }
            }
        }
    }
    table.add_ratio_to_better(OURS, &PEERS, f64::max);
    println!("{table}");
    Ok(())
}
