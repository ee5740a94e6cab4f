//! Reading a backup or an archive: `admin restore`, `admin backup --list` and `admin backup --verify`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use kiloslot_proto::glob;
use kiloslot_server::rdb::Item;
use kiloslot_store::UnixMs;
use serde::Serialize;

use super::snapshots::Label;
use super::span::{self, Span};
use crate::admin::Admin;
use crate::admin::output::{bytes, count, time};
use crate::admin::stored::{Stored, files_in};
use crate::admin::transfer::{Destination, Job, Purpose, Transfer};

#[derive(clap::Args)]
pub struct RestoreOptions {
    /// An archive, or the folder of a backup
    dir: PathBuf,
    /// Such as 2026-03-01T14:05:00.250Z. A flush's time, as `backup --list` shows it, gives all that came before the flush [default: the latest]
    #[arg(long, value_name = "TIME")]
    at: Option<jiff::Timestamp>,
    /// Only the keys that match this pattern, as for KEYS, and no function libraries
    #[arg(long = "match", value_name = "PATTERN")]
    pattern: Option<OsString>,
    #[command(flatten)]
    destination: Destination,
}

/// Spans with no gap between them.
#[derive(Serialize)]
struct Stretch {
    from: String,
    until: String,
    snapshots: usize,
    bytes: u64,
    flushes: Vec<ListedFlush>,
}

#[derive(Serialize)]
struct ListedFlush {
    time: String,
    command: String,
}

/// The named sources that make up a moment, and its time unless it is a backup of level 1.
type Sources = (Vec<(String, Stored)>, Option<UnixMs>);

/// Checks the files of a single backup.
fn backup_in(dir: &Path) -> Result<Sources> {
    let files = files_in(dir, "rdb")?;
    ensure!(!files.is_empty(), "{} holds no backup and no archive", dir.display());
    ensure!(files_in(dir, "aof")?.is_empty(), "{} holds a log, but no {}", dir.display(), span::MANIFEST);
    let read = |file: PathBuf| {
        let name = file.display().to_string();
        Stored::of_server(&[file], false).context(name.clone()).map(|stored| (name, stored))
    };
    let all = files.into_iter().map(read).collect::<Result<Vec<_>>>()?;
    let unix_ms =
        Label::check_set(all.iter().map(|(_, stored)| &stored.aux)).with_context(|| dir.display().to_string())?;
    Ok((all, unix_ms))
}

fn stretches(spans: &[Span]) -> Vec<Stretch> {
    let stretch = |spans: &[Span]| {
        // Where two spans overlap, the later one is used.
        let ends = spans.iter().skip(1).map(|next| next.from_ms).chain([UnixMs::MAX]);
        let flushes =
            spans.iter().zip(ends).flat_map(|(span, end)| span.flushes.iter().filter(move |it| it.unix_ms <= end));
        Stretch {
            from: time(spans[0].from_ms),
            until: time(spans.iter().map(|span| span.until_ms).max().unwrap_or(0)),
            snapshots: spans.len(),
            bytes: spans.iter().map(|span| span.snapshot_bytes + span.log_bytes).sum(),
            flushes: flushes.map(|it| ListedFlush { time: time(it.unix_ms), command: it.command.clone() }).collect(),
        }
    };
    spans.chunk_by(|span, next| next.from_ms <= span.until_ms).map(stretch).collect()
}

/// The spans whose manifests can be read, and what is wrong with the others.
fn spans_in(dir: &Path) -> Result<(Vec<Span>, Vec<anyhow::Error>)> {
    let (mut spans, mut faults) = (Vec::new(), Vec::new());
    for folder in span::folders_in(dir)? {
        Span::load(&folder).map_or_else(|fault| faults.push(fault), |span| spans.push(span));
    }
    Ok((spans, faults))
}

fn fail_with(faults: Vec<anyhow::Error>) -> Result<()> {
    ensure!(faults.is_empty(), "{}", Vec::from_iter(faults.iter().map(|fault| format!("{fault:#}"))).join("; "));
    Ok(())
}

pub fn list(admin: &Admin, dir: &Path) -> Result<()> {
    if !super::is_in(dir) {
        return verify(admin, dir);
    }
    let (spans, faults) = spans_in(dir)?;
    let describe = |Stretch { from, until, snapshots, bytes: size, flushes }: &Stretch| {
        let flushes =
            String::from_iter(flushes.iter().map(|ListedFlush { time, command }| format!("  {time}  {command}\n")));
        format!("{from} to {until}  ({}, {})\n{flushes}", count(*snapshots, "snapshot"), bytes(*size))
    };
    admin.output.show(&stretches(&spans), |all| Vec::from_iter(all.iter().map(describe)).join("(gap)\n"))?;
    fail_with(faults)
}

pub fn verify(admin: &Admin, dir: &Path) -> Result<()> {
    let (until, keys) = if super::is_in(dir) {
        let ((spans, mut faults), mut keys) = (spans_in(dir)?, 0);
        spans
            .iter()
            .for_each(|span| span.at(span.until_ms).map_or_else(|fault| faults.push(fault), |it| keys = it.keys));
        fail_with(faults).map(|()| (spans.last().map(|span| span.until_ms), keys))?
    } else {
        backup_in(dir).map(|(files, unix_ms)| (unix_ms, files.iter().map(|(_, stored)| stored.keys).sum()))?
    };
    let until = until.map(time);
    admin.output.show(&serde_json::json!({ "until": until, "keys": keys }), |_| {
        let moment = until.as_ref().map_or("It".into(), |until| format!("The latest moment, {until},"));
        format!("Every file is sound. {moment} has {}.", count(keys as usize, "key"))
    })
}

fn moment_in(dir: &Path, wanted: Option<UnixMs>) -> Result<Sources> {
    if !super::is_in(dir) {
        let (files, unix_ms) = backup_in(dir)?;
        let of = unix_ms.map(|unix_ms| format!(", of {}", time(unix_ms))).unwrap_or_default();
        ensure!(
            wanted.is_none() || wanted == unix_ms,
            "{} is a single backup{of}, and no archive; leave out --at",
            dir.display()
        );
        return Ok((files, unix_ms));
    }
    let (spans, faults) = spans_in(dir)?;
    // The latest moment may be in a span that cannot be read.
    let latest = spans.iter().map(|span| span.until_ms).max().filter(|_| faults.is_empty());
    let holds = |unix_ms: UnixMs| {
        Some((spans.iter().rfind(|span| (span.from_ms..=span.until_ms).contains(&unix_ms))?, unix_ms))
    };
    let Some((span, unix_ms)) = wanted.or(latest).and_then(holds) else {
        fail_with(faults)?;
        let known = Vec::from_iter(stretches(&spans).iter().map(|it| format!("{} to {}", it.from, it.until)));
        bail!("the archive lacks {}; it has {}", time(wanted.unwrap_or(0)), known.join(", and "));
    };
    Ok((vec![(span.dir.display().to_string(), span.at(unix_ms)?)], Some(unix_ms)))
}

pub async fn restore(admin: &Admin, options: RestoreOptions) -> Result<()> {
    let (sources, unix_ms) = moment_in(&options.dir, options.at.map(|at| at.as_millisecond()))?;
    let transfer = Transfer::to_cluster(admin, options.destination, Purpose::Restore, false).await?;
    unix_ms.into_iter().for_each(|unix_ms| transfer.report().say(&format!("Restoring the moment {}.", time(unix_ms))));
    let job = |(name, stored): (String, Stored)| -> Job {
        let pattern = options.pattern.clone().map(OsString::into_encoded_bytes);
        transfer.report().expect_keys(if pattern.is_none() { stored.keys } else { 0 });
        let is_wanted = move |item: &Item| {
            pattern
                .as_ref()
                .is_none_or(|pattern| matches!(item, Item::Key { entry, .. } if glob::matches(pattern, entry.key())))
        };
        (
            name,
            Box::new(move |copier| stored.read(&mut |item| if is_wanted(&item) { copier.copy(item) } else { Ok(()) })),
        )
    };
    let jobs = sources.into_iter().map(job).collect();
    transfer.run(admin, jobs).await
}
