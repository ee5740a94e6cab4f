//! TLS over a non-blocking socket, made to behave as the socket alone would in an edge-triggered loop.

use std::io::{self, ErrorKind, IoSlice, Read, Write};

use rustls::Connection;

/// Two things hold as for a plain socket, so that callers need no case for TLS:
/// - A read that does not fill its buffer has drained the socket.
/// - Bytes count as written only once they have left. After `WouldBlock` the same bytes must be offered again.
///
/// The handshake advances with reads and writes alike. For a blocking socket use a [`Channel`](crate::Channel).
pub struct Stream<S: Read + Write> {
    connection: Connection,
    socket: S,
    unreported: usize,
}

impl<S: Read + Write> Stream<S> {
    pub fn new(connection: Connection, socket: S) -> Self {
        Self { connection, socket, unreported: 0 }
    }

    pub fn socket(&self) -> &S {
        &self.socket
    }

    /// How many bytes have been taken but not yet counted as written. The peer may have some of them.
    pub fn unreported(&self) -> usize {
        self.unreported
    }

    /// Goes on with the handshake until it is over.
    pub(crate) fn handshake(&mut self) -> io::Result<()> {
        loop {
            self.flush()?;
            if !self.connection.is_handshaking() {
                return Ok(());
            } else if self.receive()? == 0 {
                return Err(io::Error::new(
                    ErrorKind::UnexpectedEof,
                    "the other side hung up during the TLS handshake",
                ));
            }
        }
    }

    /// Reads what has been decrypted already, without a look at the socket.
    pub(crate) fn read_buffered(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.connection.reader().read(buffer);
        read.or_else(|error| if error.kind() == ErrorKind::UnexpectedEof { Ok(0) } else { Err(error) })
    }

    /// Returns as soon as it has anything, as a read from a blocking socket must.
    pub(crate) fn read_some(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.read_buffered(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => _ = self.receive()?,
                outcome => return outcome,
            }
        }
    }

    pub(crate) fn close(&mut self) {
        self.connection.send_close_notify();
    }

    /// Takes in more records. Gives 0 at the end of the stream.
    fn receive(&mut self) -> io::Result<usize> {
        let count = self.connection.read_tls(&mut self.socket)?;
        let outcome = self.connection.process_new_packets();
        // The next step of the handshake, or the alert that tells the peer what was wrong.
        let _ = self.flush();
        outcome.map(|_| count).map_err(|error| io::Error::new(ErrorKind::InvalidData, error))
    }
}

impl<S: Read + Write> Drop for Stream<S> {
    /// Tells the peer that no more will come, if the socket has room for that.
    fn drop(&mut self) {
        self.close();
        let _ = self.flush();
    }
}

impl<S: Read + Write> Read for Stream<S> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut filled = 0;
        while filled < buffer.len() {
            match self.connection.reader().read(&mut buffer[filled..]) {
                Ok(count @ 1..) => filled += count,
                Err(error) if error.kind() == ErrorKind::WouldBlock => match self.receive() {
                    Ok(1..) => {}
                    Err(error) if filled == 0 => return Err(error),
                    Ok(0) | Err(_) => break,
                },
                // RESP marks where its frames end, so a stream that is cut short cannot pass for a whole one.
                Ok(0) | Err(_) => break,
            }
        }
        Ok(filled)
    }
}

impl<S: Read + Write> Write for Stream<S> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[IoSlice::new(bytes)])
    }

    fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        self.flush()?;
        if self.connection.is_handshaking() {
            return Err(ErrorKind::WouldBlock.into());
        }
        if self.unreported == 0 {
            self.unreported = self.connection.writer().write_vectored(slices)?;
            self.flush()?;
        }
        let count = self.unreported.min(slices.iter().map(|slice| slice.len()).sum());
        self.unreported -= count;
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        while self.connection.wants_write() {
            if self.connection.write_tls(&mut self.socket)? == 0 {
                return Err(ErrorKind::WriteZero.into());
            }
        }
        Ok(())
    }
}
