//! An archive's files. It is a folder of *spans*, each a folder named after its first moment:
//!
//! ```text
//! group-N.rdb   that moment
//! log.aof       the writes since, as one Redis would have logged them. `#MS:<time>` says that all before it, and
//!               nothing after it, happened before that time
//! span.json     how far the log is whole, and its checksum. Replacing it is what commits more of the log
//! ```

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use kiloslot_proto::number::parse_integer;
use kiloslot_proto::topology::{ClusterId, GroupId};
use kiloslot_server::disk::Draft;
use kiloslot_server::disk::aof::Block;
use kiloslot_store::UnixMs;
use serde::{Deserialize, Serialize};

use super::snapshots::{Label, file_of};
use crate::admin::stored::{Log, Stored};

pub const FORMAT: u32 = 1;
pub const MANIFEST: &str = "span.json";
pub const LOG: &str = "log.aof";
const MOMENT: &str = "MS:";

#[derive(Clone, Serialize, Deserialize)]
pub struct Span {
    #[serde(skip)]
    pub dir: PathBuf,
    pub format: u32,
    pub cluster: ClusterId,
    /// The first and the last moment that can be restored.
    pub from_ms: UnixMs,
    pub until_ms: UnixMs,
    pub groups: Vec<GroupId>,
    pub snapshot_bytes: u64,
    pub log_bytes: u64,
    pub log_crc32: u32,
    pub flushes: Vec<Flush>,
    /// The merge of the groups' logs at `log_bytes`, from which it can go on: in hex, in the form of the log's notes.
    pub timeline: String,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Flush {
    /// The moment just before it.
    pub unix_ms: UnixMs,
    pub command: String,
}

#[derive(Serialize, Deserialize)]
struct Sealed<T> {
    #[serde(flatten)]
    span: T,
    /// Of the other fields, as compact JSON.
    crc32: u32,
}

pub fn moment_line(unix_ms: UnixMs) -> String {
    format!("#{MOMENT}{unix_ms}\r\n")
}

/// Such as `20261224T212709.123Z`.
pub fn name_of(unix_ms: UnixMs) -> String {
    crate::admin::output::time(unix_ms).replace(['-', ':'], "")
}

/// The folders of the spans at `path`, oldest first. A span's own folder is an archive of one span.
pub fn folders_in(path: &Path) -> Result<Vec<PathBuf>> {
    if path.join(MANIFEST).exists() {
        return Ok(vec![path.into()]);
    }
    let is_span = |dir: &PathBuf| {
        let name = dir.file_name().unwrap_or_default().as_encoded_bytes();
        dir.is_dir() && name.len() == name_of(0).len() && name[8] == b'T' && name.ends_with(b"Z")
    };
    let entries = path.read_dir().with_context(|| format!("cannot read {}", path.display()))?;
    let mut folders = Vec::from_iter(entries.flatten().map(|entry| entry.path()).filter(is_span));
    folders.sort();
    Ok(folders)
}

impl Span {
    pub fn load(dir: &Path) -> Result<Span> {
        let read = || {
            let json = std::fs::read(dir.join(MANIFEST))?;
            let format = serde_json::from_slice::<serde_json::Value>(&json).context("it is damaged")?["format"].clone();
            ensure!(format == FORMAT, "it is in format {format}, and this version knows only {FORMAT}");
            let Sealed::<Span> { span, crc32 } = serde_json::from_slice(&json).context("it is damaged")?;
            ensure!(crc32fast::hash(&serde_json::to_vec(&span)?) == crc32, "it is damaged: its checksum is wrong");
            Ok(Span { dir: dir.into(), ..span })
        };
        read().with_context(|| dir.join(MANIFEST).display().to_string())
    }

    pub fn store(&self) -> Result<()> {
        let sealed = Sealed { span: self, crc32: crc32fast::hash(&serde_json::to_vec(self)?) };
        let mut draft = Draft::create(&self.dir)?;
        draft.write_all(&serde_json::to_vec_pretty(&sealed)?)?;
        Ok(draft.replace(&self.dir.join(MANIFEST))?)
    }

    fn check_log(&self) -> Result<()> {
        let mut file = BufReader::with_capacity(256 * 1024, File::open(self.dir.join(LOG))?.take(self.log_bytes));
        let (mut checksum, mut len) = (crc32fast::Hasher::new(), 0);
        while let bytes @ [_, ..] = file.fill_buf()? {
            checksum.update(bytes);
            let read = bytes.len();
            file.consume(read);
            len += read as u64;
        }
        ensure!(len == self.log_bytes, "it is incomplete: it has {len} of {} bytes", self.log_bytes);
        ensure!(checksum.finalize() == self.log_crc32, "it is damaged: its checksum is wrong");
        Ok(())
    }

    /// The keys of the last moment that is not after `unix_ms`. Every file is checked.
    pub fn at(&self, unix_ms: UnixMs) -> Result<Stored> {
        let (path, mut end) = (self.dir.join(LOG), 0);
        self.check_log().with_context(|| path.display().to_string())?;
        Log { path: path.clone(), range: 0..self.log_bytes }.blocks(&mut |block, offset| {
            if let Block::Annotation(line) = block
                && line.strip_prefix(MOMENT.as_bytes()).and_then(parse_integer).is_some_and(|time| time <= unix_ms)
            {
                end = offset;
            }
            Ok(())
        })?;
        let snapshots = self.groups.iter().map(|&group| file_of(&self.dir, group)).collect();
        let stored = Stored::replay(snapshots, &[Log { path, range: 0..end }], false)?;
        let time = Label::check_set([&stored.aux].into_iter()).with_context(|| self.dir.display().to_string())?;
        ensure!(time == Some(self.from_ms), "{} holds snapshots of another time", self.dir.display());
        Ok(stored)
    }
}
