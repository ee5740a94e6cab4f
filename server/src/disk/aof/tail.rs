//! The open end of a log file.

use std::io;

use std::sync::Arc;

use kiloslot_host::fs::File;

use crate::disk::job::drop_elsewhere;

pub struct Tail {
    pub file: Arc<File>,
    pub len: u64,
    /// What the disk has refused so far. It goes before anything newer.
    pub refused: Vec<u8>,
}

impl Tail {
    pub fn new(file: File) -> io::Result<Tail> {
        Ok(Tail { len: file.metadata()?.len, file: Arc::new(file), refused: Vec::new() })
    }

    /// On an error the file ends where it did, and the bytes wait for [`Tail::retry`].
    pub fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        if !self.refused.is_empty() {
            self.refused.extend_from_slice(bytes);
            return Ok(());
        }
        self.write(bytes).inspect_err(|_| self.refused.extend_from_slice(bytes))
    }

    pub fn retry(&mut self) -> io::Result<()> {
        let refused = std::mem::take(&mut self.refused);
        self.write(&refused).inspect_err(|_| self.refused = refused)
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        // If cutting the part off fails too, it is a torn tail, and the retry writes the same bytes over it.
        self.file.write_all_at(bytes, self.len).inspect_err(|_| _ = self.file.set_len(self.len))?;
        self.len += bytes.len() as u64;
        Ok(())
    }

    pub fn close(self) {
        drop_elsewhere(self);
    }
}
