//! Writing files so that a crash leaves either the old one or the new one, and holding a folder for one server.

use std::fs::TryLockError;
use std::io::{self, Write};

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use kiloslot_host::fs::{self, File};
use kiloslot_host::thread;
use kiloslot_host::time::Instant;

const TEMPORARY_PREFIX: &str = "temp-kiloslot-";
/// Dirty pages go to the disk in steps of this size. Left to pile up, they would hold up the log's next sync.
const WRITE_BACK_BYTES: u64 = 4 << 20;
/// A server that was just killed holds its lock until the kernel has taken its memory apart.
const LOCK_PATIENCE: Duration = Duration::from_secs(3);

/// Names the file in an error, which `std` leaves out.
pub fn at<T>(path: &Path, result: io::Result<T>) -> io::Result<T> {
    result.map_err(|error| io::Error::new(error.kind(), format!("{}: {error}", path.display())))
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

pub fn sync_folder(folder: &Path) -> io::Result<()> {
    at(folder, File::open(folder).and_then(|folder| folder.sync_all()))
}

/// A file under a temporary name. It is deleted when dropped, unless it was given its real name.
pub struct Draft {
    file: File,
    path: Option<PathBuf>,
    len: u64,
    /// Up to where writing back has been started, and up to where it has ended.
    started: u64,
    ended: u64,
}

impl Draft {
    pub fn create(folder: &Path) -> io::Result<Draft> {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let number = NEXT.fetch_add(1, Ordering::Relaxed);
        let path = folder.join(format!("{TEMPORARY_PREFIX}{}-{number}", kiloslot_host::process::id()));
        Ok(Draft { file: at(&path, File::create(&path))?, path: Some(path), len: 0, started: 0, ended: 0 })
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    /// Syncs the file and renames it. The name is safe once its folder is synced too.
    pub fn name(mut self, path: &Path) -> io::Result<()> {
        at(path, self.file.sync_all())?;
        at(path, self.path.as_ref().map_or(Ok(()), |temporary| fs::rename(temporary, path)))?;
        self.path = None;
        Ok(())
    }

    /// Puts the file in the place of `path`, safely on disk.
    pub fn replace(self, path: &Path) -> io::Result<()> {
        self.name(path)?;
        sync_folder(folder_of(path))
    }

    /// Starts the disk on the latest step, and waits for the one before.
    fn write_back(&mut self) -> io::Result<()> {
        self.file.write_back(self.started..self.len, false)?;
        self.file.write_back(self.ended..self.started, true)?;
        (self.ended, self.started) = (self.started, self.len);
        Ok(())
    }
}

impl Write for Draft {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.len - self.started >= WRITE_BACK_BYTES {
            self.write_back()?;
        }
        self.file.write(bytes).inspect(|&written| self.len += written as u64)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        // What cannot be deleted now is deleted at the next start.
        self.path.take().map(fs::remove_file);
    }
}

pub fn is_draft(name: &str) -> bool {
    name.starts_with(TEMPORARY_PREFIX)
}

/// Deletes the drafts that a crash left. The caller holds the lock of the server's folder.
pub fn remove_drafts(folder: &Path) {
    for name in fs::list(folder).into_iter().flatten() {
        if is_draft(&name.to_string_lossy()) && fs::remove_file(folder.join(&name)).is_ok() {
            tracing::info!("deleted the unfinished file {}", folder.join(&name).display());
        }
    }
}

/// A lock on the folder itself: there is no file to go stale, and the kernel lets go when the process ends.
pub struct FolderLock {
    path: PathBuf,
    _folder: File,
}

impl FolderLock {
    pub fn take(path: &Path) -> io::Result<FolderLock> {
        let folder = at(path, File::open(path))?;
        match folder.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => {
                let message = format!("the folder {} is in use: another server holds its lock", path.display());
                return Err(io::Error::new(io::ErrorKind::WouldBlock, message));
            }
            Err(TryLockError::Error(error)) => {
                tracing::warn!("cannot lock {} ({error}): see that no other server uses it", path.display());
            }
        }
        Ok(FolderLock { path: path.to_owned(), _folder: folder })
    }

    /// Waits a little for a holder that is on its way out.
    pub fn wait_for(path: &Path) -> io::Result<FolderLock> {
        let deadline = Instant::now() + LOCK_PATIENCE;
        loop {
            match FolderLock::take(path) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock && Instant::now() < deadline => {
                    thread::sleep(Duration::from_millis(20));
                }
                outcome => return outcome,
            }
        }
    }
}

/// A server's hold on its folder. One that keeps no files takes it only when it first writes one.
#[derive(Default)]
pub struct FolderClaim(Option<FolderLock>);

impl FolderClaim {
    pub fn of(lock: FolderLock) -> Self {
        Self(Some(lock))
    }

    pub fn is_on(&self, path: &Path) -> bool {
        self.0.as_ref().is_some_and(|lock| lock.path == path)
    }

    pub fn ensure(&mut self, path: &Path) -> io::Result<()> {
        if self.0.is_none() {
            self.0 = Some(FolderLock::take(path)?);
        }
        Ok(())
    }
}
