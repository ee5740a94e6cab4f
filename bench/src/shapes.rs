//! What applications send beyond GET and SET: scripts, blocks and commands on many keys, beside one Redis.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use kiloslot_proto::resp::{ReplyScanner, write_command};
use kiloslot_testkit::{Client, Shape};

use crate::frame::{OURS, PEERS, SERVERS, Settings, Table};

const KEYS: u32 = 100_000;
/// So many different batches are prepared for each connection, so that making them takes none of the time.
const PREPARED_REQUESTS: usize = 50_000;
const LIMITER: &str =
    "local n = redis.call('incr', KEYS[1]) if n == 1 then redis.call('pexpire', KEYS[1], 60000) end return n";
const TRANSFER: &str = "redis.call('decr', KEYS[1]) return redis.call('incr', KEYS[2])";

/// A name, and the commands of one request with `;` between. Each `K` is a random key, and `SAME` the last one again.
type Case = (&'static str, &'static str);

const MSET: Case = ("MSET of four keys", "MSET K 1 K 2 K 3 K 4");
const DEL: Case = ("DEL of ten keys", "DEL K K K K K K K K K K");
const TWO_KEYS: Case = ("MULTI, INCR of two keys", "MULTI;INCR K;INCR K;EXEC");
const PIPELINED: [Case; 9] = [
    ("EXISTS of one key", "EXISTS K"),
    ("Rate-limiter script", "EVALSHA LIMITER 1 K"),
    ("MULTI, INCR, EXPIRE", "MULTI;INCR K;EXPIRE SAME 60;EXEC"),
    ("PING, then a read", "PING;GET K"),
    ("EXISTS of three keys, then a SET", "EXISTS K K K;SET K 1"),
    TWO_KEYS,
    MSET,
    DEL,
    ("Script on two keys", "EVALSHA TRANSFER 2 K K"),
];

#[derive(Clone, Copy)]
struct Traffic {
    connections: usize,
    depth: usize,
}

struct Connection {
    stream: TcpStream,
    batches: Vec<Vec<u8>>,
}

impl Traffic {
    /// Requests a second. One thread writes a batch to each connection, and then reads each one's replies.
    fn rate(self, addr: SocketAddr, commands: &str, time: Duration) -> Result<f64> {
        let mut client = Client::connect(addr);
        let [limiter, transfer] = [LIMITER, TRANSFER].map(|it| client.call_args(&["SCRIPT", "LOAD", it]).text());
        let (commands, mut random) =
            (commands.replace("LIMITER", &limiter).replace("TRANSFER", &transfer), fastrand::Rng::with_seed(1));
        let prepared = (PREPARED_REQUESTS / self.connections / self.depth).max(1);
        let mut connections = Vec::new();
        for _ in 0..self.connections {
            let (stream, batches) =
                (TcpStream::connect(addr)?, (0..prepared).map(|_| self.batch(&commands, &mut random)));
            stream.set_nodelay(true)?;
            connections.push(Connection { stream, batches: batches.collect() });
        }
        let (replies, mut buffer) = (self.depth * commands.split(';').count(), vec![0; 1 << 20]);
        connections.iter().try_for_each(|it| (&it.stream).write_all(&it.batches[0]))?;
        let (started, mut rounds) = (Instant::now(), 0);
        loop {
            let is_over = started.elapsed() >= time;
            rounds += 1;
            for Connection { stream, batches } in &mut connections {
                read_replies(stream, replies, &mut buffer)?;
                if !is_over {
                    stream.write_all(&batches[rounds % prepared])?;
                }
            }
            if is_over {
                return Ok((rounds * self.connections * self.depth) as f64 / started.elapsed().as_secs_f64());
            }
        }
    }

    fn batch(self, commands: &str, random: &mut fastrand::Rng) -> Vec<u8> {
        let (mut bytes, mut key) = (Vec::new(), String::new());
        for command in std::iter::repeat_n(commands, self.depth).flat_map(|commands| commands.split(';')) {
            let words = Vec::from_iter(command.split(' ').map(|word| {
                if word == "K" {
                    key = format!("key:{}", random.u32(..KEYS));
                }
                if matches!(word, "K" | "SAME") { key.clone() } else { word.into() }
            }));
            write_command(&mut bytes, &Vec::from_iter(words.iter().map(String::as_bytes)));
        }
        bytes
    }
}

fn read_replies(stream: &mut TcpStream, count: usize, buffer: &mut [u8]) -> Result<()> {
    let (mut start, mut end) = (0, 0);
    for _ in 0..count {
        let len = loop {
            match ReplyScanner::default().scan(&buffer[start..end])? {
                Some(len) => break len,
                None => match stream.read(&mut buffer[end..])? {
                    0 => bail!("the connection was closed"),
                    read => end += read,
                },
            }
        };
        ensure!(buffer[start] != b'-', "a request failed: {}", buffer[start..][..len].escape_ascii());
        start += len;
    }
    Ok(())
}

/// Three groups and one proxy thread, beside each peer.
fn compare(settings: &Settings, title: &str, cases: &[(String, String, Traffic)], with_replicas: bool) -> Result<()> {
    const DURABLE: &str = "with replicas and AOFs";
    let time = Duration::from_millis(settings.scaled(1000) as u64);
    let plain = Shape { groups: 3, proxy_config: "threads = 1", ..Shape::default() };
    let durable = with_replicas.then(|| Shape { replicas: 1, server_args: &["--appendonly", "yes"], ..plain }.start());
    let (cluster, peers) =
        (plain.start(), Vec::from_iter(SERVERS[1..].iter().map(|(name, start)| (*name, start(&[])))));
    let ours = [(OURS, cluster.addr())].into_iter().chain(durable.iter().map(|cluster| (DURABLE, cluster.addr())));
    let targets = Vec::from_iter(peers.iter().map(|(name, peer)| (*name, peer.addr())).chain(ours));
    let mut table = Table::new(format!("Thousands of requests a second, {title}"));
    for (name, commands, traffic) in (0..settings.rounds).flat_map(|_| cases) {
        let hot = [1, 2, 3].map(|group| cluster.key_in(group, "hot"));
        let commands =
            hot.iter().zip(["HOT1", "HOT2", "HOT3"]).fold(commands.clone(), |all, it| all.replace(it.1, it.0));
        for &(target, addr) in &targets {
            table.add(target, name, traffic.rate(addr, &commands, time)? / 1000.0);
        }
    }
    table.add_ratio_to_better(OURS, &PEERS, f64::max);
    table.add_ratio(DURABLE, OURS);
    println!("{}", table.transposed());
    Ok(())
}

fn cases(cases: &[Case], connections: usize, depth: usize) -> Vec<(String, String, Traffic)> {
    cases.iter().map(|&(name, commands)| (name.into(), commands.into(), Traffic { connections, depth })).collect()
}

pub fn pipelined(settings: &Settings) -> Result<()> {
    compare(settings, "one connection, 64 at a time", &cases(&PIPELINED, 1, 64), true)
}

pub fn crowds(settings: &Settings) -> Result<()> {
    let mut cases = cases(&[("GET, for comparison", "GET K"), MSET, DEL, TWO_KEYS], 50, 1);
    cases.extend([10, 100, 1000].map(|connections| {
        let commands = "MULTI;INCR HOT1;INCR HOT2;INCR HOT3;EXEC".into();
        (format!("MULTI on three hot keys, {connections} clients"), commands, Traffic { connections, depth: 1 })
    }));
    compare(settings, "50 clients, no pipeline", &cases, false)
}
