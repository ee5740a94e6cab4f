//! Each node's disk. What has not been synced may be lost with the power: the end of a file, or a folder's last changes.

mod tree;

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::time::Duration;

use kiloslot_host::fs::{Metadata, OpenOptions};
use slab::Slab;

pub use self::tree::{Inode, Tree};
use super::processes::Pid;
use super::{MOST_NODES, Node, running_node, running_process};
use crate::draw;

pub struct Disks {
    pub tree: Tree,
    conditions: Vec<Condition>,
    handles: Slab<Handle>,
    sync_time: Duration,
}

/// What is wrong with a disk, and what has come of it.
#[derive(Clone, Default)]
pub struct Condition {
    /// `None` is as much as anybody wants.
    pub free_bytes: Option<usize>,
    pub fails_writes: bool,
    pub fails_syncs: bool,
    pub write_delay: Duration,
    pub sync_delay: Duration,
    /// How many calls it has refused so far.
    pub refusals: u64,
}

impl Condition {
    pub fn is_failing(&self) -> bool {
        self.free_bytes.is_some() || self.fails_writes || self.fails_syncs
    }
}

struct Handle {
    owner: Pid,
    inode: Inode,
    has_lock: bool,
}

impl Disks {
    pub fn new(sync_time: Duration) -> Self {
        Self { tree: Tree::new(), conditions: vec![Condition::default(); MOST_NODES], handles: Slab::new(), sync_time }
    }

    pub fn condition(&mut self, node: Node) -> &mut Condition {
        &mut self.conditions[node]
    }

    fn refuse<T>(&mut self, code: i32) -> io::Result<T> {
        self.conditions[running_node()].refusals += 1;
        Err(io::Error::from_raw_os_error(code))
    }

    fn check_writable(&mut self) -> io::Result<()> {
        if self.conditions[running_node()].fails_writes { self.refuse(libc::EIO) } else { Ok(()) }
    }

    pub(super) fn open(&mut self, path: &Path, options: &OpenOptions) -> io::Result<usize> {
        let inode = match self.tree.find(running_node(), path) {
            Err(_) if options.creates => {
                self.check_writable()?;
                self.tree.create(running_node(), path, false)?
            }
            found => found?,
        };
        if options.creates {
            self.tree.set_len(inode, 0);
        }
        Ok(self.handles.insert(Handle { owner: running_process(), inode, has_lock: false }))
    }

    pub(super) fn read_at(&self, file: usize, buffer: &mut [u8], offset: usize) -> usize {
        let rest = self.tree.bytes(self.handles[file].inode).get(offset..).unwrap_or_default();
        let count = rest.len().min(buffer.len());
        buffer[..count].copy_from_slice(&rest[..count]);
        count
    }

    pub(super) fn write_at(&mut self, file: usize, mut bytes: &[u8], offset: usize) -> io::Result<usize> {
        self.check_writable()?;
        match &mut self.conditions[running_node()].free_bytes {
            Some(0) => return self.refuse(libc::ENOSPC),
            Some(free) => {
                bytes = &bytes[..bytes.len().min(*free)];
                *free -= bytes.len();
            }
            None => {}
        }
        self.tree.write(self.handles[file].inode, bytes, offset);
        Ok(bytes.len())
    }

    pub(super) fn set_len(&mut self, file: usize, len: usize) -> io::Result<()> {
        self.check_writable().map(|()| self.tree.set_len(self.handles[file].inode, len))
    }

    pub(super) fn write_time(&self) -> Duration {
        draw::up_to(self.conditions[running_node()].write_delay)
    }

    /// How long a sync takes, and how far the file is safe after it: no further than it reached at the start.
    pub(super) fn begin_sync(&self, file: usize) -> (Duration, usize) {
        let usual = self.sync_time + self.conditions[running_node()].sync_delay;
        (usual / 2 + draw::up_to(usual), self.tree.bytes(self.handles[file].inode).len())
    }

    pub(super) fn end_sync(&mut self, file: usize, len: usize) -> io::Result<()> {
        if self.conditions[running_node()].fails_syncs {
            return self.refuse(libc::EIO);
        }
        self.tree.sync(self.handles[file].inode, len);
        Ok(())
    }

    pub(super) fn metadata(&self, file: usize) -> Metadata {
        let inode = self.handles[file].inode;
        let len = self.tree.bytes(inode).len() as u64;
        Metadata { len, is_dir: self.tree.is_folder(inode), inode: inode as u64, born: None }
    }

    pub(super) fn try_lock(&mut self, file: usize) -> bool {
        let inode = self.handles[file].inode;
        let is_free = self.handles.iter().all(|(other, it)| other == file || !it.has_lock || it.inode != inode);
        self.handles[file].has_lock |= is_free;
        is_free
    }

    pub(super) fn close(&mut self, file: usize) {
        self.handles.remove(file);
    }

    pub(super) fn close_all(&mut self, owner: Pid) {
        self.handles.retain(|_, handle| handle.owner != owner);
    }

    /// Changes names on the running node's disk.
    pub(super) fn change(&mut self, change: impl FnOnce(&mut Tree, Node) -> io::Result<()>) -> io::Result<()> {
        self.check_writable()?;
        change(&mut self.tree, running_node())
    }

    pub(super) fn list(&self, path: &Path) -> io::Result<Vec<OsString>> {
        let folder = self.tree.find(running_node(), path)?;
        self.tree.is_folder(folder).then(|| self.tree.names(folder)).ok_or(ErrorKind::NotADirectory.into())
    }
}
