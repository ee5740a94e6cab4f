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
    pub preamble: String,
    pub capture: Capture,
    /// For a replica that must be told the length first: the folder for a nameless file to measure it in.
    pub spool: Option<PathBuf>,
    pub timeout: Duration,
}

impl Transfer {
    /// Gives the snapshot's length.
    pub fn send(self, stream: &mut Channel) -> io::Result<u64> {
        stream.socket().set_nonblocking(false)?;
        stream.set_timeout(self.timeout)?;
        stream.write_all(self.preamble.as_bytes())?;
        let Some(folder) = self.spool else {
            let mark = LogId::random();
            stream.write_all(format!("$EOF:{mark}\r\n").as_bytes())?;
            let length = self.capture.write_to(stream)?;
            stream.write_all(mark.as_bytes())?;
            return Ok(length);
        };
        let mut file = Draft::create(&folder)?.file().try_clone()?;
        let length = self.capture.write_to(&mut file)?;
        file.rewind()?;
        stream.write_all(format!("${length}\r\n").as_bytes())?;
        io::copy(&mut file, stream)
    }
}
