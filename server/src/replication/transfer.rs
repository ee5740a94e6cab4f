//! A primary's side of a full sync: the snapshot goes to the socket as it is encoded, on a thread of its own.

use std::io::{self, Seek, Write};
use std::path::PathBuf;
use std::time::Duration;

use kiloslot_tls::Channel;

use kiloslot_engine::engine::Capture;
use kiloslot_engine::shard::LogId;

use crate::disk::Draft;

pub struct Transfer {
    /// The answer to PSYNC, which the older SYNC does not get.
    pub preamble: Vec<u8>,
    pub capture: Capture,
    pub framing: Framing,
    pub timeout: Duration,
}

/// How the other side is told where the snapshot ends.
pub enum Framing {
    /// By a random mark after it.
    Mark,
    /// By its length first. It is measured in a nameless file in this folder.
    Length(PathBuf),
    /// It comes as bulk strings, of which the last is empty.
    Chunks,
}

struct Chunks<'a>(&'a mut Channel);

impl Write for Chunks<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if !bytes.is_empty() {
            [format!("${}\r\n", bytes.len()).as_bytes(), bytes, b"\r\n"]
                .iter()
                .try_for_each(|it| self.0.write_all(it))?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}
impl Transfer {
    /// Gives the snapshot's length.
    pub fn send(self, stream: &mut Channel) -> io::Result<u64> {
        stream.socket().set_nonblocking(false)?;
        stream.set_timeout(self.timeout)?;
        stream.write_all(&self.preamble)?;
        match self.framing {
            Framing::Mark => {
                let mark = LogId::random();
                stream.write_all(format!("$EOF:{mark}\r\n").as_bytes())?;
                let length = self.capture.write_to(stream)?;
                stream.write_all(mark.as_bytes()).map(|()| length)
            }
            Framing::Length(folder) => {
                let mut file = Draft::create(&folder)?.file().try_clone()?;
                let length = self.capture.write_to(&mut file)?;
                file.rewind()?;
                stream.write_all(format!("${length}\r\n").as_bytes())?;
                io::copy(&mut file, stream)
            }
            Framing::Chunks => {
                let length = self.capture.write_to(&mut Chunks(stream))?;
                stream.write_all(b"$0\r\n\r\n").map(|()| length)
            }
        }
    }
}
