//! One file of an AOF, opened for reading: perhaps a snapshot, then commands.

use std::io::{self, BufRead, BufReader, Read, Seek};

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use kiloslot_host::fs::{self, File};

use super::scan::{Block, Flaw, Scanner};
use crate::disk::files::{Draft, at, folder_of};

const BUFFER_BYTES: usize = 64 * 1024;

/// Adds what it reads to a count that another thread shows as progress.
pub struct Counted {
    file: File,
    count: Arc<AtomicU64>,
}

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.file.read(buffer).inspect(|&len| _ = self.count.fetch_add(len as u64, Ordering::Relaxed))
    }
}

pub struct DataFile {
    pub source: BufReader<Counted>,
    pub len: u64,
}

impl DataFile {
    pub fn open(path: &Path, count: Arc<AtomicU64>) -> io::Result<DataFile> {
        let file = at(path, File::open(path))?;
        let len = at(path, file.metadata())?.len;
        Ok(DataFile { source: BufReader::with_capacity(BUFFER_BYTES, Counted { file, count }), len })
    }

    /// Whether it starts as an RDB file does, however little of that is there.
    pub fn starts_with_snapshot(&mut self) -> io::Result<bool> {
        Ok(matches!(self.source.fill_buf()?.first(), Some(b'R' | b'V')))
    }

    /// Shows `visit` the blocks from here to the end, each with its offset.
    pub fn commands<E: From<Flaw>>(mut self, mut visit: impl FnMut(Block, u64) -> Result<(), E>) -> Result<(), E> {
        let (start, end) = self.written_range().map_err(Flaw::Io)?;
        let mut scanner = Scanner::new(self.source.take(end - start), start);
        loop {
            let offset = scanner.offset();
            match scanner.read()? {
                Some(block) => visit(block, offset)?,
                None if end < self.len => return Err(Flaw::Torn { sound_bytes: end }.into()),
                None => return Ok(()),
            }
        }
    }

    /// From here to the last byte that is not zero. After a loss of power a file can be longer than what reached the
    /// disk, and the rest reads as zeros; no command ends with one.
    fn written_range(&mut self) -> io::Result<(u64, u64)> {
        let mut file = &self.source.get_ref().file;
        let start = file.stream_position()? - self.source.buffer().len() as u64;
        let (mut end, mut chunk) = (self.len.max(start), vec![0; BUFFER_BYTES]);
        while end > start {
            let chunk = &mut chunk[..(end - start).min(BUFFER_BYTES as u64) as usize];
            end -= chunk.len() as u64;
            file.read_exact_at(chunk, end)?;
            if let Some(last) = chunk.iter().rposition(|&byte| byte != 0) {
                return Ok((start, end + last as u64 + 1));
            }
        }
        Ok((start, start))
    }
}

/// Keeps a copy of a file from `start` on, as `copy` or, if that is taken, as `copy` with a number.
pub fn keep_copy(path: &Path, start: u64, copy: PathBuf) -> io::Result<PathBuf> {
    let (mut file, mut draft) = (at(path, File::open(path))?, Draft::create(folder_of(path))?);
    let numbered = (2..).map(|number: u32| copy.with_added_extension(number.to_string()));
    let copy = [copy.clone()].into_iter().chain(numbered).find(|name| !fs::exists(name)).unwrap_or(copy.clone());
    at(&copy, file.seek(io::SeekFrom::Start(start)).and_then(|_| io::copy(&mut file, &mut draft)))?;
    draft.replace(&copy).map(|()| copy)
}

pub fn truncate(path: &Path, len: u64) -> io::Result<()> {
    let file = at(path, File::open_for_writing(path))?;
    at(path, file.set_len(len).and_then(|()| file.sync_all()))
}
