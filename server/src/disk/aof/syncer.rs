//! The thread that makes the log safe: it syncs, and it commits rewrites, strictly one after the other.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use kiloslot_host::fs::File;
use kiloslot_host::mpsc::{Receiver, Sender, channel};
use kiloslot_host::{fs, thread};

use super::Manifest;
use crate::disk::files::{Draft, folder_of, sync_folder};
use crate::disk::job::{Wake, drop_elsewhere};

pub enum Task {
    /// The files hold the log up to `position`.
    Sync {
        files: Vec<Arc<File>>,
        position: u64,
    },
    Commit(Commit),
}

pub struct Commit {
    pub manifest: PathBuf,
    pub stem: String,
    pub base: Draft,
    pub log: Draft,
}

pub enum Outcome {
    Synced(io::Result<u64>),
    Committed,
    /// The old files still stand.
    NotCommitted(io::Error),
    /// A restart may find either set of files, so from now on neither can be relied on.
    PerhapsCommitted(io::Error),
}

/// Each outcome comes with the number that its task was sent with.
pub struct Syncer {
    pub tasks: Sender<(u64, Task)>,
    pub outcomes: Receiver<(u64, Outcome)>,
}

impl Syncer {
    pub fn start(wake: Wake) -> io::Result<Syncer> {
        let ((tasks, inbox), (outbox, outcomes)) = (channel(), channel());
        thread::spawn("sync", move || {
            while let Ok(first) = inbox.recv() {
                let mut batch = Vec::from_iter([first].into_iter().chain(inbox.try_iter())).into_iter().peekable();
                while let Some((number, task)) = batch.next() {
                    // Group commit: of the syncs that queued up behind the last one, the newest covers all.
                    let outcome = match task {
                        Task::Sync { .. } if matches!(batch.peek(), Some((_, Task::Sync { .. }))) => continue,
                        Task::Sync { files, position } => {
                            Outcome::Synced(files.iter().try_for_each(|file| file.sync_data()).map(|()| position))
                        }
                        Task::Commit(commit) => commit.run(),
                    };
                    let _ = outbox.send((number, outcome));
                    wake();
                }
            }
        })?;
        Ok(Syncer { tasks, outcomes })
    }
}

impl Commit {
    fn run(self) -> Outcome {
        let (path, folder) = (&self.manifest, folder_of(&self.manifest));
        let old = Manifest::read(path).unwrap_or_default();
        let mut new = old.rewritten(folder, &self.stem);
        // The manifest's draft comes first. After a crash it tells a folder that has no manifest yet from one that
        // has lost it.
        let committed = new.draft(folder).and_then(|manifest| {
            let mut drafts = [self.base, self.log].into_iter().zip(new.files());
            drafts.try_for_each(|(draft, file)| draft.name(&folder.join(&file.name)))?;
            sync_folder(folder)?;
            manifest.replace(path)
        });
        match committed {
            Ok(()) => {
                // With a handle open, deleting a file costs nothing; the cost moves to closing it.
                let handles = Vec::from_iter(new.replaced.iter().map(|file| File::open(folder.join(&file.name))));
                new.sweep(path);
                drop_elsewhere(handles);
                Outcome::Committed
            }
            Err(error) if Manifest::read(path).is_ok_and(|found| found == old) || !fs::exists(path) => {
                new.files().for_each(|file| _ = fs::remove_file(folder.join(&file.name)));
                Outcome::NotCommitted(error)
            }
            Err(error) => Outcome::PerhapsCommitted(error),
        }
    }
}
