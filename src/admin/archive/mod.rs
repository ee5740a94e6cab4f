//! `admin backup` and `admin restore`: one moment of the cluster in files, or an archive of all its moments.

mod first_level;
mod keep;
mod read;
mod record;
mod snapshots;
mod span;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use kiloslot_dashboard::api::status::Status;
use kiloslot_proto::topology::Level;
use tokio::task::spawn_blocking;

use self::keep::{Keeper, Progress};
pub use self::read::{RestoreOptions, restore};
pub use self::snapshots::Label;
use super::Admin;
use super::output::{bytes, count, time};
use super::primaries::{Access, Primaries};
use super::signals::Signals;
use super::stored::files_in;

#[derive(clap::Args)]
pub struct BackupOptions {
    /// A folder that holds no RDB file yet, or an archive; it is made if need be
    dir: PathBuf,
    /// Keep an archive there, from which any moment can be restored, until Ctrl-C
    #[arg(long, group = "mode")]
    follow: bool,
    /// How far back the archive reaches, such as 36h or 7d
    #[arg(long, value_name = "TIME", default_value = "7d", requires = "follow", value_parser = parse_duration)]
    keep: Duration,
    /// How often the archive gets a new snapshot, at least
    #[arg(long, value_name = "TIME", default_value = "6h", requires = "follow", value_parser = parse_duration)]
    snapshot_every: Duration,
    /// Show the times that can be restored, and the flushes in them
    #[arg(long, group = "mode")]
    list: bool,
    /// Check every file
    #[arg(long, group = "mode")]
    verify: bool,
    #[command(flatten)]
    access: Access,
}

fn parse_duration(text: &str) -> Result<Duration> {
    let duration = text.parse::<jiff::Span>()?.to_duration(jiff::SpanRelativeTo::days_are_24_hours())?;
    ensure!(duration.is_positive(), "it must be above zero");
    Ok(duration.unsigned_abs())
}

/// Whether the folder is an archive, or one of its spans.
pub fn is_in(dir: &Path) -> bool {
    span::folders_in(dir).is_ok_and(|spans| !spans.is_empty())
}

pub async fn backup(admin: &Admin, options: BackupOptions) -> Result<()> {
    let (dir, shown) = (options.dir.clone(), options.dir.display());
    if options.list {
        return read::list(admin, &dir);
    } else if options.verify {
        return read::verify(admin, &dir);
    }
    std::fs::create_dir_all(&dir).with_context(|| format!("cannot make {shown}"))?;
    ensure!(files_in(&dir, "rdb")?.is_empty(), "{shown} holds RDB files already, which an import would mix in");
    let (primaries, level) =
        (Primaries::new(admin, &options.access)?, admin.dashboard.get::<Status>("/status").await?.level);
    if options.follow {
        ensure!(level >= Level::SECOND, "{}", level.refusal("an archive").trim_start_matches("ERR "));
        let progress = Arc::<Progress>::default();
        return follow(
            admin,
            Keeper { dir, primaries, keep: options.keep, span_time: options.snapshot_every, progress },
        )
        .await;
    }
    ensure!(!is_in(&dir), "{shown} is an archive; --follow goes on with it");
    let files = if level < Level::SECOND {
        eprintln!(
            "warning: until `kiloslot admin upgrade finish`, a backup may hold half of a transaction across groups"
        );
        first_level::write(admin, &dir, &options.access.login).await?
    } else {
        spawn_blocking(move || snapshots::save(primaries.take_moment(true, false)?, &dir)).await??.files
    };
    admin.output.show(&files, |files| {
        let (keys, size) = files.iter().fold((0, 0), |(keys, size), file| (keys + file.keys, size + file.bytes));
        format!("Wrote {} ({}) to {} in {shown}.", count(keys, "key"), bytes(size), count(files.len(), "file"))
    })
}

async fn follow(admin: &Admin, keeper: Keeper) -> Result<()> {
    let (progress, mut signals) = (keeper.progress.clone(), Signals::new()?);
    let (ended, mut end) = tokio::sync::oneshot::channel();
    let (primaries, reported) = (keeper.primaries.clone(), progress.clone());
    std::thread::spawn(move || reported.report_to(&primaries));
    std::thread::spawn(move || ended.send(keeper.run()));
    loop {
        tokio::select! {
            outcome = &mut end => break outcome??,
            () = signals.next() => if progress.is_ending.swap(true, Relaxed) {
                bail!("stopped at once; the archive ends at its last moment on disk");
            },
        }
    }
    let until = time(progress.until_ms.load(Relaxed));
    admin.output.show(&serde_json::json!({ "until": until }), |_| format!("The archive ends at {until}."))
}
