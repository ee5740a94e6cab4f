//! A replica's side of a link up to where the log begins: it connects, asks to go on, and loads a snapshot if it must.
//! All of it blocks, on a thread of its own.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::Shutdown;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use kiloslot_host::net::TcpStream;
use kiloslot_host::time::Instant;
use kiloslot_proto::resp::write_command;
use kiloslot_tls::{Channel, Tls};

use kiloslot_data::rdb::{self, LoadOptions, Snapshot};
use kiloslot_engine::shard::LogId;

pub const FOLLOW_VERSION: &str = "1";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const LONGEST_LINE_BYTES: u64 = 4096;
const BUFFER_BYTES: usize = 256 * 1024;

pub struct Plan {
    pub host: String,
    pub port: u16,
    pub tls: Option<Arc<Tls>>,
    /// In a group, the arguments of `KS.FOLLOW` that say who this is. No other greeting is needed then.
    pub membership: Option<[String; 5]>,
    /// AUTH's arguments.
    pub login: Vec<String>,
    /// Names and values for REPLCONF, which the primary is free not to know.
    pub options: Vec<String>,
    /// The log and the offset that the data here stands at.
    pub resume: Option<(LogId, u64)>,
    /// The other side is a replica, and is asked to take over.
    pub swaps_roles: bool,
    pub timeout: Duration,
    pub load: LoadOptions,
}

pub enum Start {
    /// The log goes on from where it was, under this id if the primary named one.
    Partial {
        id: Option<LogId>,
        offset: u64,
    },
    Full {
        id: LogId,
        offset: u64,
        snapshot: Box<Snapshot>,
    },
}

pub struct Linked {
    pub start: Start,
    pub stream: Channel,
    /// What was read beyond the handshake.
    pub early_bytes: Vec<u8>,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Stage {
    #[default]
    Connecting,
    Greeting,
    /// A primary that sends its snapshot as it makes it does not know the length.
    Loading {
        total_bytes: Option<u64>,
    },
    Cancelled,
}

/// What the keyspace thread can see of a handshake, and its means of ending one.
#[derive(Default)]
pub struct Progress {
    state: Mutex<(Stage, Option<TcpStream>)>,
    last_read: Mutex<Option<Instant>>,
    pub bytes_read: AtomicU64,
}

impl Progress {
    pub fn stage(&self) -> Stage {
        lock(&self.state).0
    }

    pub fn idle_time(&self) -> Duration {
        lock(&self.last_read).map_or(Duration::ZERO, |at| at.elapsed())
    }

    pub fn cancel(&self) {
        if let (_, Some(stream)) = std::mem::replace(&mut *lock(&self.state), (Stage::Cancelled, None)) {
            let _ = stream.shutdown(Shutdown::Both);
        }
    }

    fn enter(&self, stage: Stage, stream: Option<&Channel>) -> Result<()> {
        let mut state = lock(&self.state);
        ensure!(state.0 != Stage::Cancelled, "the handshake was cancelled");
        *state = (stage, stream.map(|stream| stream.socket().try_clone()).transpose()?);
        Ok(())
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn run(plan: &Plan, progress: &Arc<Progress>) -> Result<Linked> {
    let stream = connect(plan)?;
    progress.enter(Stage::Greeting, Some(&stream))?;
    let source = Source { stream, progress: progress.clone(), keeps_alive_since: None };
    let mut primary = Primary(BufReader::with_capacity(BUFFER_BYTES, source));
    if plan.membership.is_none() {
        primary.greet(plan)?;
    }
    let start = primary.synchronise(plan, progress)?;
    progress.enter(progress.stage(), None)?;
    let early_bytes = primary.0.buffer().to_vec();
    Ok(Linked { start, stream: primary.0.into_inner().stream, early_bytes })
}

fn connect(Plan { host, port, tls, timeout, .. }: &Plan) -> io::Result<Channel> {
    let addr = if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") };
    let channel = Channel::connect(&addr, tls.as_deref(), CONNECT_TIMEOUT)?;
    channel.set_timeout(*timeout).map(|()| channel)
}

struct Source {
    stream: Channel,
    progress: Arc<Progress>,
    /// While a snapshot loads, a blank line each second tells the primary that the replica is not dead.
    keeps_alive_since: Option<Instant>,
}

impl Read for Source {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.stream.read(buffer).map_err(|error| match error.kind() {
            io::ErrorKind::WouldBlock => io::Error::other("it was silent for longer than repl-timeout"),
            _ => error,
        })?;
        let now = Instant::now();
        self.progress.bytes_read.fetch_add(count as u64, Ordering::Relaxed);
        *lock(&self.progress.last_read) = Some(now);
        if self.keeps_alive_since.is_some_and(|since| now - since >= Duration::from_secs(1)) {
            self.keeps_alive_since = Some(now);
            // If the link is broken, a read will say so.
            let _ = self.stream.write_all(b"\n");
        }
        Ok(count)
    }
}

struct Primary(BufReader<Source>);

impl Primary {
    fn greet(&mut self, plan: &Plan) -> Result<()> {
        let pong = self.call(&["PING"])?;
        let wants_password = pong.starts_with("-NOAUTH") || pong.starts_with("-NOPERM");
        ensure!(pong.starts_with('+') || wants_password, "it answered PING with {pong}");
        if !plan.login.is_empty() {
            let answer = self.call(&[&["AUTH".into()], &plan.login[..]].concat())?;
            ensure!(answer.starts_with('+'), "it answered AUTH with {answer}");
        }
        for [name, value] in plan.options.as_chunks().0 {
            self.call(&["REPLCONF", name, value])?;
        }
        // Valkey sends deadlines of fields only to a replica that claims a version which has them. Redis refuses this.
        self.call(&["REPLCONF", "version", "9.1.0"])?;
        self.call(&["REPLCONF", "capa", "eof", "capa", "psync2"]).map(drop)
    }

    fn synchronise(&mut self, plan: &Plan, progress: &Progress) -> Result<Start> {
        // PSYNC names the first byte that is wanted, counting from 1.
        let (id, next) = plan.resume.map_or(("?".into(), -1), |(id, offset)| (id.to_string(), offset as i64 + 1));
        let mut request = match &plan.membership {
            Some(membership) => [&["KS.FOLLOW".into(), FOLLOW_VERSION.into()], &membership[..]].concat(),
            None => vec!["PSYNC".into()],
        };
        request.extend([id, next.to_string()].into_iter().chain(plan.swaps_roles.then(|| "FAILOVER".into())));
        let answer = self.call(&request)?;
        let strange = || anyhow!("it answered {} with {answer}", request[0]);
        let parse_id = |id: &str| LogId::parse(id.as_bytes()).ok_or_else(strange);
        match (&answer.split(' ').collect::<Vec<_>>()[..], plan.resume) {
            (["+CONTINUE"], Some((_, offset))) => Ok(Start::Partial { id: None, offset }),
            (["+CONTINUE", id], Some((_, offset))) => Ok(Start::Partial { id: Some(parse_id(id)?), offset }),
            (["+FULLRESYNC", id, offset], _) => {
                let offset = offset.parse::<i64>().ok().and_then(|offset| offset.try_into().ok());
                let (id, offset) = (parse_id(id)?, offset.ok_or_else(strange)?);
                Ok(Start::Full { id, offset, snapshot: self.load(plan.load, progress)?.into() })
            }
            _ => Err(strange()),
        }
    }

    /// The snapshot comes as `$<length>` and its bytes, or between `$EOF:<mark>` and the mark.
    fn load(&mut self, options: LoadOptions, progress: &Progress) -> Result<Snapshot> {
        progress.enter(Stage::Loading { total_bytes: None }, Some(&self.0.get_ref().stream))?;
        let header = self.line()?;
        let mark = header.strip_prefix("$EOF:").and_then(|mark| LogId::parse(mark.as_bytes()));
        let total_bytes = header.strip_prefix('$').and_then(|length| length.parse().ok());
        ensure!(mark.is_some() || total_bytes.is_some(), "in place of a snapshot it sent {header}");
        progress.enter(Stage::Loading { total_bytes }, Some(&self.0.get_ref().stream))?;
        self.0.get_mut().keeps_alive_since = Some(Instant::now());

        let mut body = (&mut self.0).take(total_bytes.unwrap_or(u64::MAX));
        let snapshot = rdb::load(&mut body, options).context("its snapshot cannot be loaded")?.snapshot;
        let is_whole = match mark {
            Some(mark) => {
                let mut end = [0; 40];
                body.read_exact(&mut end)?;
                end == *mark.as_bytes()
            }
            None => body.limit() == 0,
        };
        ensure!(is_whole, "its snapshot does not end where it said");
        Ok(snapshot)
    }

    fn call(&mut self, args: &[impl AsRef<str>]) -> Result<String> {
        let mut frame = Vec::new();
        write_command(&mut frame, &args.iter().map(|arg| arg.as_ref().as_bytes()).collect::<Vec<_>>());
        self.0.get_mut().stream.write_all(&frame)?;
        self.line()
    }

    /// The next line that is not blank: a primary sends blank ones while it prepares a snapshot.
    fn line(&mut self) -> Result<String> {
        loop {
            let mut line = Vec::new();
            (&mut self.0).take(LONGEST_LINE_BYTES).read_until(b'\n', &mut line)?;
            match (line.last(), line.trim_ascii()) {
                (Some(b'\n'), []) => {}
                (Some(b'\n'), text) => return Ok(String::from_utf8_lossy(text).replace(char::is_control, "?")),
                _ if line.len() as u64 == LONGEST_LINE_BYTES => bail!("it does not speak Redis's protocol"),
                _ => bail!("it closed the connection"),
            }
        }
    }
}
