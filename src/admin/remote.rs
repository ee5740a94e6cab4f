//! A blocking connection to something that speaks Redis's protocol: a source, a proxy or a server.

use std::io::{BufRead, BufReader, Write};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use kiloslot_proto::number::parse_integer;
use kiloslot_proto::resp::{ReplyScanner, write_command};
use kiloslot_server::rdb::{self, ReadOptions};
use kiloslot_tls::Channel;
pub use redis_protocol::resp2::types::OwnedFrame as Frame;

use super::login::Url;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Redis's `repl-timeout`. A primary that is busy with a snapshot sends a newline each second.
pub const SILENCE_LIMIT: Duration = Duration::from_secs(60);

/// The decoder recurses, with no limit of its own. No reply that is asked for here comes near this.
const MOST_NESTING: usize = 32;

pub struct Info(Vec<(String, String)>);

pub struct Database {
    pub number: usize,
    pub keys: u64,
    pub expiring: u64,
}

/// The cursors that are left of a walk, each for one slot or for all.
pub struct Scan(Vec<(Option<i64>, Vec<u8>)>);

impl Info {
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|field| field.0 == name).map(|field| &*field.1)
    }

    pub fn number(&self, name: &str) -> Option<u64> {
        self.get(name)?.parse().ok()
    }

    /// The rest of each such name, with its value.
    pub fn starting_with(&self, start: &str) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().filter_map(move |(name, value)| Some((name.strip_prefix(start)?, &**value)))
    }
}

/// From a value of INFO such as `keys=1,expires=0`.
pub fn part_of<'a>(line: &'a str, name: &str) -> Option<&'a str> {
    line.split(',').find_map(|part| part.strip_prefix(name)?.strip_prefix('='))
}

/// Those of an array; none for any other reply.
pub fn items(reply: &Frame) -> &[Frame] {
    if let Frame::Array(items) = reply { items } else { &[] }
}

pub fn string(reply: &Frame) -> Option<&[u8]> {
    if let Frame::BulkString(bytes) = reply { Some(bytes) } else { None }
}

/// From a reply in which names and values alternate.
pub fn field(reply: &Frame, name: &str) -> Option<String> {
    let pair = items(reply).chunks_exact(2).find(|pair| string(&pair[0]) == Some(name.as_bytes()))?;
    Some(String::from_utf8_lossy(string(&pair[1])?).into())
}

pub struct Remote {
    pub stream: BufReader<Channel>,
    addr: String,
}

impl Remote {
    pub fn connect(url: &Url) -> Result<Remote> {
        Remote::connect_within(url, SILENCE_LIMIT)
    }

    /// `patience` holds for each read and write.
    pub fn connect_within(url: &Url, patience: Duration) -> Result<Remote> {
        let stream = Channel::connect(&url.addr, url.tls.as_deref(), CONNECT_TIMEOUT.min(patience));
        let stream = stream.with_context(|| format!("cannot connect to {}", url.addr))?;
        stream.set_timeout(patience)?;
        let mut remote = Remote { stream: BufReader::with_capacity(64 * 1024, stream), addr: url.addr.clone() };
        match (&url.user, &url.password) {
            (Some(user), password) => remote.call(&["AUTH", user, password.as_deref().unwrap_or_default()])?,
            (None, Some(password)) => remote.call(&["AUTH", password])?,
            // It tells at once of a password that is needed. PING itself may have been renamed.
            (None, None) => match remote.try_call(&["PING"])? {
                Frame::Error(error) if !error.starts_with("ERR unknown command") => {
                    bail!("{} answered PING with: {error}", url.addr)
                }
                frame => frame,
            },
        };
        Ok(remote)
    }

    pub fn send(&mut self, requests: &[u8]) -> Result<()> {
        self.stream.get_mut().write_all(requests).with_context(|| format!("cannot write to {}", self.addr))
    }

    /// An error reply is a frame like any other.
    pub fn receive(&mut self) -> Result<Frame> {
        let (mut scanner, mut earlier) = (ReplyScanner::default(), Vec::new());
        loop {
            let bytes = self.stream.fill_buf().with_context(|| format!("{} does not answer", self.addr))?;
            ensure!(!bytes.is_empty(), "{} closed the connection", self.addr);
            if earlier.is_empty() && bytes[0] == b'\n' {
                self.stream.consume(1);
                continue;
            }
            let (before, fresh) = (earlier.len(), bytes.len());
            if before > 0 {
                earlier.extend_from_slice(bytes);
            }
            let input = if before > 0 { &earlier } else { bytes };
            let strange = || anyhow!("{} does not speak Redis's protocol", self.addr);
            if let Some(len) = scanner.scan(input).map_err(|_| strange())? {
                ensure!(is_shallow(&input[..len]), strange());
                let frame = redis_protocol::resp2::decode::decode(&input[..len]).ok().flatten().ok_or_else(strange)?.0;
                self.stream.consume(len - before);
                return Ok(frame);
            }
            if before == 0 {
                earlier.extend_from_slice(bytes);
            }
            self.stream.consume(fresh);
        }
    }

    pub fn try_call(&mut self, args: &[impl AsRef<[u8]>]) -> Result<Frame> {
        let mut request = Vec::new();
        write_command(&mut request, &args.iter().map(AsRef::as_ref).collect::<Vec<_>>());
        self.send(&request)?;
        self.receive()
    }

    /// An error reply is a failure.
    pub fn call(&mut self, args: &[impl AsRef<[u8]>]) -> Result<Frame> {
        match self.try_call(args)? {
            Frame::Error(error) => {
                bail!("{} answered {} with: {error}", self.addr, args[0].as_ref().escape_ascii())
            }
            frame => Ok(frame),
        }
    }

    /// The fields of one section of INFO.
    pub fn info(&mut self, section: &str) -> Result<Info> {
        let Frame::BulkString(text) = self.call(&["INFO", section])? else { bail!("{} has no INFO", self.addr) };
        let field = |line: &str| line.split_once(':').map(|(name, value)| (name.into(), value.into()));
        Ok(Info(String::from_utf8_lossy(&text).lines().filter_map(field).collect()))
    }

    /// The databases in use.
    pub fn databases(&mut self) -> Result<Vec<Database>> {
        let database = |(name, line): (&str, &str)| {
            let number = |name| part_of(line, name)?.parse().ok();
            Some(Database {
                number: name.parse().ok()?,
                keys: number("keys")?,
                expiring: number("expires").unwrap_or(0),
            })
        };
        Ok(self.info("keyspace")?.starting_with("db").filter_map(database).collect())
    }

    /// The sources of its function libraries. A server that has no functions, or refuses to show them, gives `None`.
    pub fn libraries(&mut self) -> Result<Option<Vec<Vec<u8>>>> {
        let Frame::BulkString(payload) = self.try_call(&["FUNCTION", "DUMP"])? else { return Ok(None) };
        Ok(Some(rdb::restore_functions(&payload, ReadOptions::default())?))
    }

    /// Whether it is one of Kiloslot's proxies.
    pub fn is_proxy(&mut self) -> bool {
        self.info("proxy").is_ok_and(|info| info.starting_with("proxy_").next().is_some())
    }

    /// Begins a walk through all keys of the selected database.
    pub fn scan(&mut self) -> Result<Scan> {
        let is_cluster = self.info("cluster").is_ok_and(|info| info.get("cluster_enabled") == Some("1"));
        if !is_cluster || !self.is_proxy() {
            return Ok(Scan(vec![(None, b"0".into())]));
        }
        // To SCAN, a proxy in `cluster-mode` shows only its share.
        let slots = self.call(&["SLOTSINFO"])?;
        let slot =
            |pair| if let [Frame::Integer(slot), _] = items(pair) { Some((Some(*slot), b"0".into())) } else { None };
        Ok(Scan(items(&slots).iter().filter_map(slot).collect()))
    }

    /// The next few keys of a walk. A key may come twice.
    pub fn next_keys(&mut self, Scan(left): &mut Scan) -> Result<Option<Vec<Vec<u8>>>> {
        let Some((slot, cursor)) = left.pop() else { return Ok(None) };
        let reply = match slot {
            None => self.call(&[b"SCAN", &cursor[..], b"COUNT", b"1000"])?,
            Some(slot) => self.call(&[b"SLOTSSCAN", slot.to_string().as_bytes(), &cursor, b"COUNT", b"1000"])?,
        };
        let [Frame::BulkString(next), keys] = items(&reply) else {
            bail!("{} answered SCAN in an unknown form", self.addr)
        };
        left.extend((next != b"0").then(|| (slot, next.clone())));
        Ok(Some(items(keys).iter().filter_map(string).map(Vec::from).collect()))
    }

    /// Says what a replica would say of itself. Old servers refuse this, and do without.
    pub fn introduce(&mut self) -> Result<()> {
        self.try_call(&["REPLCONF", "capa", "eof", "capa", "psync2"])?;
        // Valkey sends deadlines of fields only to a replica that claims a version which has them.
        self.try_call(&["REPLCONF", "version", "9.1.0"]).map(drop)
    }

    /// Asks for a snapshot as a replica would. Gives the stream's id and offset, or the reason for a refusal.
    pub fn ask_for_snapshot(&mut self, and_stream: bool) -> Result<Result<(String, u64), String>> {
        self.introduce()?;
        if !and_stream {
            self.try_call(&["REPLCONF", "rdb-only", "1"])?;
        }
        let text = match self.try_call(&["PSYNC", "?", "-1"])? {
            Frame::SimpleString(text) => String::from_utf8_lossy(&text).into_owned(),
            Frame::Error(refusal) => return Ok(Err(refusal)),
            _ => String::new(),
        };
        let start = text.strip_prefix("FULLRESYNC ").and_then(|rest| rest.split_once(' '));
        let start = start.and_then(|(id, offset)| Some((id.to_owned(), offset.parse().ok()?)));
        start.map(Ok).with_context(|| format!("{} answered PSYNC in an unknown form", self.addr))
    }

    /// Reads up to the snapshot's first byte, and gives the length of the mark that follows its last.
    pub fn await_snapshot(&mut self) -> Result<u64> {
        let mut line = Vec::new();
        while line.trim_ascii().is_empty() {
            line.clear();
            let read = std::io::Read::take(&mut self.stream, 1024).read_until(b'\n', &mut line);
            ensure!(read.with_context(|| format!("{} sends no snapshot", self.addr))? > 0, "{} hung up", self.addr);
        }
        match line.trim_ascii() {
            [b'$', b'E', b'O', b'F', b':', mark @ ..] => Ok(mark.len() as u64),
            [b'$', ..] => Ok(0),
            other => bail!("{} sent no snapshot, but: {}", self.addr, other.escape_ascii()),
        }
    }
}

/// Whether the arrays of one whole reply nest no deeper than [`MOST_NESTING`].
fn is_shallow(mut reply: &[u8]) -> bool {
    // How many elements each open array has not begun yet.
    let mut open: Vec<i64> = Vec::new();
    while let Some(end) = reply.windows(2).position(|pair| pair == b"\r\n") {
        let (kind, count) = (reply[0], reply.get(1..end).and_then(parse_integer).unwrap_or(0));
        let payload = if kind == b'$' && count >= 0 { count as usize + 2 } else { 0 };
        reply = reply.get(end + 2 + payload..).unwrap_or_default();
        if let Some(left) = open.last_mut() {
            *left -= 1;
        }
        if kind == b'*' && count > 0 {
            open.push(count);
        }
        if open.len() > MOST_NESTING {
            return false;
        }
        while open.pop_if(|left| *left == 0).is_some() {}
    }
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nesting_counts_open_arrays_and_not_their_number_or_what_strings_hold() {
        let nested = |depth, start: &str| format!("{}$-1\r\n", start.repeat(depth));
        for start in ["*1\r\n", "*2\r\n*1\r\n:1\r\n"] {
            assert!(is_shallow(nested(MOST_NESTING - 1, start).as_bytes()));
            assert!(!is_shallow(nested(MOST_NESTING + 1, start).as_bytes()));
        }
        assert!(is_shallow(format!("*100\r\n{}", nested(2, "*1\r\n").repeat(100)).as_bytes()));
        assert!(is_shallow(format!("$400\r\n{}\r\n", "*1\r\n".repeat(100)).as_bytes()));
    }
}
