//! An open file.

use std::fs::TryLockError;
use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::machine::{self, Metadata, OpenOptions, simulated};

pub struct File(Side);

enum Side {
    Real(std::fs::File),
    Simulated(Arc<SimulatedFile>),
}

struct SimulatedFile {
    descriptor: RawFd,
    position: AtomicU64,
}

impl SimulatedFile {
    fn advance(&self, transfer: impl FnOnce(u64) -> io::Result<usize>) -> io::Result<usize> {
        transfer(self.position.load(Relaxed)).inspect(|&count| _ = self.position.fetch_add(count as u64, Relaxed))
    }
}

impl Drop for SimulatedFile {
    fn drop(&mut self) {
        simulated().close_file(self.descriptor);
    }
}

impl File {
    pub fn open(path: impl AsRef<Path>) -> io::Result<Self> {
        Self::open_with(path.as_ref(), OpenOptions::default())
    }

    pub fn open_for_writing(path: impl AsRef<Path>) -> io::Result<Self> {
        Self::open_with(path.as_ref(), OpenOptions { writes: true, creates: false })
    }

    pub fn create(path: impl AsRef<Path>) -> io::Result<Self> {
        Self::open_with(path.as_ref(), OpenOptions { writes: true, creates: true })
    }

    fn open_with(path: &Path, options @ OpenOptions { writes, creates }: OpenOptions) -> io::Result<Self> {
        Ok(Self(match machine::installed() {
            None => Side::Real(
                std::fs::File::options().read(true).write(writes).create(creates).truncate(creates).open(path)?,
            ),
            Some(it) => {
                Side::Simulated(SimulatedFile { descriptor: it.open(path, &options)?, position: 0.into() }.into())
            }
        }))
    }

    pub fn try_clone(&self) -> io::Result<Self> {
        Ok(Self(match &self.0 {
            Side::Real(file) => Side::Real(file.try_clone()?),
            Side::Simulated(file) => Side::Simulated(file.clone()),
        }))
    }

    pub fn metadata(&self) -> io::Result<Metadata> {
        match &self.0 {
            Side::Real(file) => file.metadata().map(Metadata::from),
            Side::Simulated(file) => Ok(simulated().metadata(file.descriptor)),
        }
    }

    pub fn set_len(&self, len: u64) -> io::Result<()> {
        match &self.0 {
            Side::Real(file) => file.set_len(len),
            Side::Simulated(file) => simulated().set_len(file.descriptor, len),
        }
    }

    pub fn sync_all(&self) -> io::Result<()> {
        match &self.0 {
            Side::Real(file) => file.sync_all(),
            Side::Simulated(file) => simulated().sync(file.descriptor),
        }
    }

    pub fn sync_data(&self) -> io::Result<()> {
        if let Side::Real(file) = &self.0 { file.sync_data() } else { self.sync_all() }
    }

    /// Starts the disk on these bytes, or with `waits` sees them written. That makes nothing safe, but the kernel
    /// reports a failure only once, so a later sync would not tell.
    pub fn write_back(&self, range: Range<u64>, waits: bool) -> io::Result<()> {
        let (Side::Real(file), false) = (&self.0, range.is_empty()) else { return Ok(()) };
        let wait = if waits { libc::SYNC_FILE_RANGE_WAIT_BEFORE | libc::SYNC_FILE_RANGE_WAIT_AFTER } else { 0 };
        let (start, len) = (range.start as i64, (range.end - range.start) as i64);
        // SAFETY: the call takes an open descriptor and numbers, and touches no memory of ours.
        if unsafe { libc::sync_file_range(file.as_raw_fd(), start, len, libc::SYNC_FILE_RANGE_WRITE | wait) } == 0 {
            return Ok(());
        }
        let error = io::Error::last_os_error();
        if matches!(error.raw_os_error(), Some(libc::ENOSYS | libc::EINVAL | libc::EOPNOTSUPP)) {
            Ok(())
        } else {
            Err(error)
        }
    }

    /// The lock holds until the file is closed.
    pub fn try_lock(&self) -> Result<(), TryLockError> {
        match &self.0 {
            Side::Real(file) => file.try_lock(),
            Side::Simulated(file) => {
                simulated().try_lock(file.descriptor).then_some(()).ok_or(TryLockError::WouldBlock)
            }
        }
    }

    pub fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        match &self.0 {
            Side::Real(file) => file.read_exact_at(buffer, offset),
            Side::Simulated(file) if simulated().read_at(file.descriptor, buffer, offset)? == buffer.len() => Ok(()),
            Side::Simulated(_) => Err(ErrorKind::UnexpectedEof.into()),
        }
    }

    pub fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let (file, mut written) = match &self.0 {
            Side::Real(file) => return file.write_all_at(bytes, offset),
            Side::Simulated(file) => (file.descriptor, 0),
        };
        while written < bytes.len() {
            written += simulated().write_at(file, &bytes[written..], offset + written as u64)?;
        }
        Ok(())
    }
}

impl Read for File {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match &mut self.0 {
            Side::Real(file) => file.read(buffer),
            Side::Simulated(file) => file.advance(|offset| simulated().read_at(file.descriptor, buffer, offset)),
        }
    }
}

impl Write for File {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match &mut self.0 {
            Side::Real(file) => file.write(bytes),
            Side::Simulated(file) => file.advance(|offset| simulated().write_at(file.descriptor, bytes, offset)),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for &File {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let file = match &self.0 {
            Side::Real(file) => return (&*file).seek(to),
            Side::Simulated(file) => file,
        };
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::End(step) => self.metadata()?.len.checked_add_signed(step),
            SeekFrom::Current(step) => file.position.load(Relaxed).checked_add_signed(step),
        };
        Ok(position.ok_or(ErrorKind::InvalidInput)?).inspect(|&position| file.position.store(position, Relaxed))
    }
}

impl Seek for File {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        (&*self).seek(to)
    }
}
