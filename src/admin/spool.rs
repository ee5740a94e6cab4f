//! Takes a source's replication stream as fast as it comes, and keeps it in a temporary file until it is wanted.
//!
//! Otherwise what has yet to be applied would pile up in the source's memory, until it cut the link.

use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use kiloslot_host::net::TcpStream;
use kiloslot_proto::resp::write_command;
use kiloslot_tls::Channel;

use super::remote::SILENCE_LIMIT;

const POLL_PERIOD: Duration = Duration::from_millis(20);
const ACK_PERIOD: Duration = Duration::from_millis(500);
/// What has been read is given back to the file system in steps of this size.
const FREED_BYTES: u64 = 16 << 20;

/// How far a follower is behind. A replica's spool adds its bytes, so they grow while the follower is stuck.
#[derive(Default)]
pub struct Lag {
    is_known: AtomicBool,
    is_level: AtomicBool,
    amount: AtomicU64,
}

impl Lag {
    /// A follower is *level* if only the latest writes are on their way, which under load they always are.
    pub fn set(&self, amount: u64, is_level: bool) {
        self.is_level.store(is_level, Ordering::Relaxed);
        self.amount.store(amount, Ordering::Relaxed);
        self.is_known.store(true, Ordering::Relaxed);
    }

    pub fn is_level(&self) -> bool {
        self.is_level.load(Ordering::Relaxed)
    }

    pub fn get(&self) -> Option<u64> {
        self.is_known.load(Ordering::Relaxed).then(|| self.amount.load(Ordering::Relaxed))
    }
}

pub struct Spool {
    inner: Arc<Inner>,
    socket: TcpStream,
    read: u64,
    freed: u64,
}

struct Inner {
    file: File,
    state: Mutex<State>,
    grown: Condvar,
    /// The offset to report to the source, where it answers WAIT and shows in INFO.
    applied: AtomicU64,
}

#[derive(Default)]
struct State {
    len: u64,
    /// Why no more will come.
    end: Option<String>,
}

impl Spool {
    /// With `lag`, it acts as a replica: it reports the offset that it was told last.
    pub fn start(stream: BufReader<Channel>, lag: Option<Arc<Lag>>) -> io::Result<Spool> {
        let socket = stream.get_ref().socket().try_clone()?;
        socket.set_read_timeout(POLL_PERIOD)?;
        let (state, grown) = Default::default();
        let inner = Arc::new(Inner { file: tempfile::tempfile()?, state, grown, applied: 0.into() });
        let shared = inner.clone();
        std::thread::Builder::new().name("spool".into()).spawn(move || {
            let Err(error) = shared.receive(stream, lag.as_deref());
            shared.state().end = Some(error.to_string());
            shared.grown.notify_all();
        })?;
        Ok(Spool { inner, socket, read: 0, freed: 0 })
    }

    pub fn unread_bytes(&self) -> u64 {
        self.inner.state().len - self.read
    }

    pub fn acknowledge(&self, offset: u64) {
        self.inner.applied.store(offset, Ordering::Relaxed);
    }

    /// Whether a read would return at once, after a short wait for that.
    pub fn is_readable(&self) -> bool {
        let is_dry = |state: &mut State| state.len == self.read && state.end.is_none();
        self.inner
            .grown
            .wait_timeout_while(self.inner.state(), POLL_PERIOD, is_dry)
            .is_ok_and(|(_, wait)| !wait.timed_out())
    }
}

impl Read for Spool {
    /// The end of the link is an error, once all that came before it has been read.
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while !self.is_readable() {}
        let ready = self.unread_bytes().min(buffer.len() as u64) as usize;
        if ready == 0 {
            return Err(io::Error::other(self.inner.state().end.clone().unwrap_or_default()));
        }
        self.inner.file.read_exact_at(&mut buffer[..ready], self.read)?;
        self.read += ready as u64;
        if self.read - self.freed > FREED_BYTES {
            let mode = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE;
            // SAFETY: the call takes an open descriptor and numbers. Where it is not supported, the file just grows.
            unsafe { libc::fallocate(self.inner.file.as_raw_fd(), mode, self.freed as i64, FREED_BYTES as i64) };
            self.freed += FREED_BYTES;
        }
        Ok(ready)
    }
}

impl Drop for Spool {
    fn drop(&mut self) {
        let _ = self.socket.shutdown(Shutdown::Both);
    }
}

impl Inner {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn receive(&self, mut stream: BufReader<Channel>, lag: Option<&Lag>) -> io::Result<std::convert::Infallible> {
        let (mut heard, mut acknowledged) = (Instant::now(), (0, Instant::now()));
        loop {
            match stream.fill_buf() {
                Ok([]) => return Err(io::Error::other("the source closed the link")),
                Ok(bytes) => {
                    let (len, place) = (bytes.len(), std::env::temp_dir);
                    let full = |error| io::Error::other(format!("cannot write to {}: {error}", place().display()));
                    (&self.file).write_all(bytes).map_err(full)?;
                    stream.consume(len);
                    self.state().len += len as u64;
                    lag.inspect(|lag| _ = lag.amount.fetch_add(len as u64, Ordering::Relaxed));
                    self.grown.notify_all();
                    heard = Instant::now();
                }
                Err(error) if !matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
                    return Err(error);
                }
                Err(_) if heard.elapsed() > SILENCE_LIMIT => {
                    return Err(io::Error::other("the source has gone silent"));
                }
                Err(_) => {}
            }
            let (applied, waited) = (self.applied.load(Ordering::Relaxed), acknowledged.1.elapsed());
            if lag.is_some() && waited > if applied == acknowledged.0 { ACK_PERIOD } else { POLL_PERIOD } {
                let mut request = Vec::new();
                write_command(&mut request, &[b"REPLCONF", b"ACK", applied.to_string().as_bytes()]);
                // A source that has hung up may still have bytes on the way; the next reads tell.
                let _ = stream.get_mut().write_all(&request);
                acknowledged = (applied, Instant::now());
            }
        }
    }
}
