//! Finds the files that hold a server's data, and reads them in order.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use anyhow::{Context, Result, anyhow, bail, ensure};
use kiloslot_host::fs::{self, File};
use kiloslot_host::process::reached;

use super::aof::{Block, DataFile, Flaw, Manifest, keep_copy, truncate};
use super::files::{at, folder_of, is_draft};
use kiloslot_data::config::Config;
use kiloslot_data::rdb::{self, Aux, Fault, LoadOptions, Loaded};

/// Starts an annotation of ours, in version 1: names and values of the aux fields that place the log in its stream.
const POSITION: &str = "KS1";
const OFFSET_FIELD: &str = "repl-offset";

pub fn position_annotation(position: &Aux) -> Vec<u8> {
    let fields = position.iter().map(|(name, value)| format!(" {} {}", name.escape_ascii(), value.escape_ascii()));
    format!("#{POSITION}{}\r\n", String::from_iter(fields)).into_bytes()
}

/// What there is to load.
#[derive(Default)]
pub struct Plan {
    pub files: Vec<PathBuf>,
    pub total_bytes: u64,
    is_aof: bool,
    /// Whether the last file is a log that can go on.
    ends_with_log: bool,
    may_cut_tail: bool,
}

pub enum Piece {
    Snapshot(Box<Loaded>),
    /// Whole commands and MULTI blocks. Those of each file start in database 0.
    Commands {
        bytes: Vec<u8>,
        starts_file: bool,
    },
}

/// Where the files ended.
#[derive(Default)]
pub struct End {
    /// The aux fields that say where in which replication stream that is.
    pub position: Aux,
    pub log: Option<File>,
    pub base_bytes: u64,
    pub total_bytes: u64,
}

impl Plan {
    /// The AOF if it is enabled and there is one, and otherwise the snapshot.
    pub fn at_start(config: &Config) -> Result<Plan> {
        let manifest = Manifest::path(&config.path(&config.appenddirname), &config.appendfilename);
        let single = config.path(&config.appendfilename);
        let (has_manifest, has_single) =
            (at(&manifest, fs::try_exists(&manifest))?, at(&single, fs::try_exists(&single))?);
        let (files, ends_with_log) = match (config.appendonly, has_manifest, has_single) {
            (true, true, _) => {
                let listed = Manifest::read(&manifest)?;
                (listed.files().map(|file| manifest.with_file_name(&file.name)).collect(), !listed.logs.is_empty())
            }
            (true, false, _) if has_lost_manifest(folder_of(&manifest), &config.appendfilename) => {
                bail!("{} is missing, though the files that it lists are there", manifest.display())
            }
            (true, false, true) => (vec![single], false),
            _ => {
                if has_manifest || has_single {
                    tracing::warn!("there is an AOF, which is not loaded since appendonly is no");
                }
                let snapshot = config.path(&config.dbfilename);
                return if at(&snapshot, fs::try_exists(&snapshot))? {
                    Plan::snapshot(config)
                } else {
                    Ok(Plan::default())
                };
            }
        };
        let total_bytes = total_bytes(&files)?;
        Ok(Plan { files, total_bytes, is_aof: true, ends_with_log, may_cut_tail: config.aof_load_truncated })
    }

    pub fn snapshot(config: &Config) -> Result<Plan> {
        let files = vec![config.path(&config.dbfilename)];
        Ok(Plan { total_bytes: total_bytes(&files)?, files, ..Plan::default() })
    }

    /// Counts the bytes read in `progress`. Expired keys are dropped only if no log may refer to them.
    pub fn read(
        &self,
        options: LoadOptions,
        progress: &Arc<AtomicU64>,
        take: &mut dyn FnMut(Piece) -> Result<()>,
    ) -> Result<End> {
        let options = LoadOptions { drop_expired: options.drop_expired && !self.is_aof, ..options };
        let (mut end, mut logged_bytes) = (End::default(), 0);
        for (index, path) in self.files.iter().enumerate() {
            let mut file = DataFile::open(path, progress.clone())?;
            if !self.is_aof || (index == 0 && at(path, file.starts_with_snapshot())?) {
                let loaded = rdb::load(&mut file.source, options).map_err(|error| explain(path, error))?;
                // With keys left out, the data is no longer what the stream had made of it.
                end.position = if loaded.expired_keys == 0 { loaded.snapshot.aux.clone() } else { Aux::default() };
                take(Piece::Snapshot(Box::new(loaded))).with_context(|| format!("cannot load {}", path.display()))?;
            }
            let mut starts_file = true;
            let visit = |block, _| match block {
                Block::Commands(bytes) => {
                    logged_bytes += bytes.len() as u64;
                    take(Piece::Commands { bytes, starts_file: std::mem::take(&mut starts_file) })
                }
                Block::Annotation(line) => {
                    parse_position(&line).into_iter().for_each(|position| (end.position, logged_bytes) = (position, 0));
                    Ok(())
                }
            };
            if let Some(Err(error)) = self.is_aof.then(|| file.commands(visit)) {
                self.mend(path, index + 1 == self.files.len(), error)?;
            }
        }
        if let Some(offset) = end.position.integer(OFFSET_FIELD) {
            end.position.push(OFFSET_FIELD, offset.saturating_add_unsigned(logged_bytes).to_string());
        }
        if let [first, ..] = &self.files[..] {
            (end.base_bytes, end.total_bytes) = (total_bytes(std::slice::from_ref(first))?, total_bytes(&self.files)?);
        }
        let log = self.files.last().filter(|_| self.ends_with_log);
        end.log = log.map(|path| at(path, File::open_for_writing(path))).transpose()?;
        // After a crash of the process, the end of the log may be in the kernel's memory alone.
        if let Some(Err(error)) = end.log.as_ref().map(File::sync_data) {
            tracing::warn!("the AOF is written afresh, since it cannot be synced: {error}");
            end.log = None;
        }
        Ok(end)
    }

    /// Cuts off a torn tail, keeping its bytes beside it. Any other flaw is an error.
    fn mend(&self, path: &Path, is_last: bool, error: anyhow::Error) -> Result<()> {
        let (shown, advice) = (path.display(), advice(folder_of(path)));
        match error.downcast_ref() {
            Some(Flaw::Torn { .. }) if !is_last => bail!("{shown}: {error}, but it is not the last file{advice}"),
            Some(Flaw::Torn { .. }) if !self.may_cut_tail => {
                bail!("{shown}: {error}, and aof-load-truncated is no{advice}")
            }
            Some(&Flaw::Torn { sound_bytes }) => {
                reached("torn AOF cut");
                match keep_copy(path, sound_bytes, path.with_file_name("torn-tail")) {
                    Ok(copy) => {
                        tracing::warn!("{shown}: {error}; it is truncated there, and the rest is in {}", copy.display())
                    }
                    Err(why) => {
                        tracing::warn!("{shown}: {error}; it is truncated there, and the rest is not kept: {why}")
                    }
                }
                Ok(truncate(path, sound_bytes)?)
            }
            Some(Flaw::Damaged { .. }) => bail!("{shown}: {error}{advice}"),
            _ => Err(error.context(format!("cannot load {shown}"))),
        }
    }
}

fn advice(path: &Path) -> String {
    format!("; `kiloslot check --fix {}` keeps what can be read", path.display())
}

fn explain(path: &Path, error: rdb::Error) -> anyhow::Error {
    let is_damage = matches!(error.fault, Fault::Truncated | Fault::Checksum | Fault::Corrupt(_));
    anyhow!("{}: {error}{}", path.display(), if is_damage { advice(folder_of(path)) } else { String::new() })
}

fn total_bytes(files: &[PathBuf]) -> Result<u64> {
    let len = |path: &PathBuf| {
        let metadata = at(path, fs::metadata(path))?;
        ensure!(!metadata.is_dir, "{} is a folder", path.display());
        Ok(metadata.len)
    };
    files.iter().map(len).sum()
}

/// A draft beside the files means that the first rewrite was cut short before it had a manifest.
fn has_lost_manifest(folder: &Path, stem: &str) -> bool {
    let entries = fs::list(folder).into_iter().flatten();
    let names = Vec::from_iter(entries.map(|name| name.to_string_lossy().into_owned()));
    names.iter().any(|name| name.starts_with(stem)) && !names.iter().any(|name| is_draft(name))
}

fn parse_position(annotation: &[u8]) -> Option<Aux> {
    let mut words = annotation.split(|&byte| byte == b' ');
    words.next().filter(|&first| first == POSITION.as_bytes())?;
    let mut position = Aux::default();
    while let (Some(name), Some(value)) = (words.next(), words.next()) {
        position.push(name, value);
    }
    Some(position)
}
