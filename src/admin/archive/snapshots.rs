//! One moment of the cluster as files: `group-N.rdb` for each group, each of which Redis can open.

use std::collections::BTreeMap;
use std::io::BufReader;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use kiloslot_backup::cut::{Found, Part};
use kiloslot_backup::link::Moment;
use kiloslot_backup::timeline::Timeline;
use kiloslot_proto::topology::GroupId;
use kiloslot_server::disk::Draft;
use kiloslot_server::rdb::{Aux, Item, WriteOptions, Writer};
use kiloslot_store::UnixMs;
use kiloslot_tls::Channel;
use serde::{Deserialize, Serialize};

use crate::admin::spool::Spool;

const LABEL_FIELD: &str = "kiloslot-backup";
const LABEL_VERSION: u32 = 1;
const PROGRESS_PERIOD: Duration = Duration::from_secs(2);

/// An aux field of each file, in JSON. Backups of level 1 have none.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Label {
    version: u32,
    pub unix_ms: UnixMs,
    /// The groups that have a file, and the one whose file this is.
    groups: Vec<GroupId>,
    group: GroupId,
}

#[derive(Serialize)]
pub struct Written {
    pub file: PathBuf,
    pub keys: usize,
    pub bytes: u64,
}

/// A moment that is on disk, and the logs after it if they were asked for.
pub struct Saved {
    pub files: Vec<Written>,
    pub timeline: Timeline,
    pub links: BTreeMap<GroupId, BufReader<Spool>>,
}

impl Label {
    /// Given each file's aux fields, checks that a backup among them is whole. Gives its time.
    pub fn check_set<'a>(files: impl Iterator<Item = &'a Aux>) -> Result<Option<UnixMs>> {
        let parse = |json| serde_json::from_slice(json).ok().filter(|label: &Label| label.version == LABEL_VERSION);
        let labels = files.flat_map(|aux| aux.all(LABEL_FIELD)).map(parse).collect::<Option<Vec<_>>>();
        let labels = labels.context("the backup is in a format that this version does not know")?;
        let Some(first) = labels.first() else { return Ok(None) };
        ensure!(labels.iter().all(|it| it.unix_ms == first.unix_ms), "its files are of different backups");
        for group in &first.groups {
            ensure!(labels.iter().any(|it| it.group == *group), "the backup is incomplete: it lacks group-{group}.rdb");
        }
        Ok(Some(first.unix_ms))
    }
}

pub fn file_of(dir: &Path, group: GroupId) -> PathBuf {
    dir.join(format!("group-{group}.rdb"))
}

pub fn save(moment: Moment, dir: &Path) -> Result<Saved> {
    let parts = || moment.parts.iter().map(|(part, _)| part);
    let (timeline, expected) = (Timeline::new(parts().cloned()), parts().map(|part| part.start.keys).sum::<u64>());
    let groups = Vec::from_iter(parts().filter(|part| !part.slots.is_empty()).map(|part| part.start.share.group));
    let (unix_ms, done) = (timeline.moment(), &AtomicU64::new(0));
    let outcomes = std::thread::scope(|scope| {
        let threads = Vec::from_iter(moment.parts.into_iter().map(|(part, mut stream)| {
            let label =
                Label { version: LABEL_VERSION, unix_ms, groups: groups.clone(), group: part.start.share.group };
            scope.spawn(move || {
                let file = download(&part, &mut stream, dir, &label, done);
                let file = file.with_context(|| format!("cannot save the snapshot of group {}", label.group))?;
                anyhow::Ok((label.group, Some(file).filter(|_| !part.slots.is_empty()), Spool::start(stream, None)?))
            })
        }));
        let mut shown_at = Instant::now();
        while !threads.iter().all(|thread| thread.is_finished()) {
            std::thread::sleep(Duration::from_millis(5));
            if shown_at.elapsed() > PROGRESS_PERIOD {
                shown_at = Instant::now();
                eprintln!("saving: {}/{expected} keys", done.load(Relaxed));
            }
        }
        let outcomes = threads.into_iter().map(|it| it.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        outcomes.collect::<Result<Vec<_>>>()
    })?;
    let mut saved = Saved { files: Vec::new(), timeline, links: BTreeMap::new() };
    for (group, file, spool) in outcomes {
        if let Some((draft, written)) = file {
            draft.replace(&written.file)?;
            saved.files.push(written);
        }
        saved.links.insert(group, BufReader::new(spool));
    }
    Ok(saved)
}

fn download(
    part: &Part,
    stream: &mut BufReader<Channel>,
    dir: &Path,
    label: &Label,
    done: &AtomicU64,
) -> Result<(Draft, Written)> {
    let (mut draft, mut keys) = (Draft::create(dir)?, 0);
    let (mut sink, mut writer) = (Some(&mut draft), None);
    part.read(stream, &mut |found| {
        match (found, &mut writer) {
            (Found::Version(version), _) => {
                let sink = sink.take().context("a snapshot has two headers")?;
                writer
                    .insert(Writer::new(sink, version, WriteOptions::default()))
                    .aux(LABEL_FIELD.as_bytes(), &serde_json::to_vec(label)?);
            }
            (Found::Item(Item::Function(source)), Some(writer)) => writer.function(&source),
            (Found::Item(Item::Key { db, entry, .. }), Some(writer)) => {
                writer.entry(db, &entry)?;
                keys += 1;
                if keys % 1024 == 0 {
                    done.fetch_add(1024, Relaxed);
                }
            }
            (Found::Item(_), _) => {}
        }
        Ok(())
    })?;
    let bytes = writer.context("a snapshot has no header")?.finish()?;
    draft.file().sync_all()?;
    Ok((draft, Written { file: file_of(dir, label.group), keys, bytes }))
}
