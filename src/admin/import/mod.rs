//! `admin import`: copies files and live servers into the cluster, or compares them with it.
//!
//! ```text
//! RDB file, AOF ──────────────┐
//! live server ─PSYNC─▶ spool ─┼─▶ keys ────────────────────────┬─▶ transfer, check or verify
//!             └─SCAN, DUMP ───┘   then its writes (--follow) ──┘
//! ```

mod check;
mod files;
mod follow;
mod live;
mod shards;
mod stream;
mod upstream;
mod verify;

use std::collections::HashSet;

use anyhow::{Result, ensure};
use kiloslot_server::rdb::Item;

use self::files::stored_in;
use self::shards::Shard;
use super::Admin;
use super::login::{Certificates, Url};
use super::stored::Stored;
use super::transfer::{Destination, Job, Purpose, Transfer};

#[derive(clap::Args)]
pub struct Options {
    /// An RDB file, a folder of them, an AOF, or redis[s]://[[USER]:PASSWORD@]HOST[:PORT] of a server, a Sentinel or any node of a Redis Cluster
    #[arg(value_name = "SOURCE", required = true)]
    sources: Vec<String>,
    /// The password of the live sources whose URLs have none, and of the servers that a Sentinel names
    #[arg(long, value_name = "PASSWORD", env = "KILOSLOT_SOURCE_PASSWORD", hide_env_values = true)]
    source_password: Option<String>,
    /// Which of a Sentinel's primaries to import; may be repeated [default: its only one]
    #[arg(long, value_name = "NAME")]
    master_name: Vec<String>,
    /// Keep copying the live sources' writes. Stop their writers, then press Ctrl-C: it catches up and ends
    #[arg(long, group = "mode")]
    follow: bool,
    /// Write nothing, and report whether the sources would fit and what of them Kiloslot lacks
    #[arg(long, group = "mode")]
    check: bool,
    /// Write nothing, and name the keys in which the cluster differs from the sources
    #[arg(long, group = "mode")]
    verify: bool,
    /// Leave out the keys of types that Kiloslot lacks, and list them
    #[arg(long)]
    skip_unknown: bool,
    #[command(flatten)]
    destination: Destination,
}

enum Source {
    Stored(String, Box<Stored>),
    Live(Shard),
}

impl Source {
    fn name(&self) -> String {
        match self {
            Source::Stored(name, _) => name.clone(),
            Source::Live(shard) => shard.url.to_string(),
        }
    }

    /// Gives all that it holds, once.
    fn read(self, transfer: &Transfer, skips_unknown: bool, visit: &mut dyn FnMut(Item) -> Result<()>) -> Result<()> {
        match self {
            Source::Stored(_, stored) => {
                transfer.report().expect_keys(stored.keys);
                stored.read(visit)
            }
            Source::Live(shard) => live::read(&shard, transfer, skips_unknown, visit),
        }
    }
}

pub async fn run(admin: &Admin, options: Options) -> Result<()> {
    let Options { follow, check, verify, skip_unknown, .. } = options;
    let sources = sources(&options, &admin.certificates)?;
    let has_live = sources.iter().any(|source| matches!(source, Source::Live(_)));
    ensure!(has_live || !follow, "--follow needs a live source, such as redis://host:6379");
    let transfer = Transfer::to_cluster(admin, options.destination, Purpose::Import, follow).await?;
    if check {
        return check::run(admin, &transfer, sources, skip_unknown);
    } else if verify {
        return verify::run(admin, &transfer, sources, skip_unknown);
    }
    let job = |source: Source| -> Job {
        let name = source.name();
        match source {
            Source::Live(shard) if follow => (name, Box::new(move |copier| follow::run(copier, &shard, skip_unknown))),
            source => (
                name,
                Box::new(move |copier| source.read(copier.transfer, skip_unknown, &mut |item| copier.copy(item))),
            ),
        }
    };
    transfer.run(admin, sources.into_iter().map(job).collect()).await
}

fn sources(options: &Options, certificates: &Certificates) -> Result<Vec<Source>> {
    let (mut sources, mut named, mut seen) = (Vec::new(), HashSet::new(), HashSet::new());
    for name in &options.sources {
        let url = name.contains("://").then(|| Url::parse(name, certificates)).transpose()?;
        let shown = url.as_ref().map_or(name.clone(), Url::to_string);
        ensure!(named.insert(shown.clone()), "{shown} is named twice");
        match url {
            // Each node of a Redis Cluster stands for all of it.
            Some(url) => {
                let shards = shards::behind(url, options.source_password.as_deref(), &options.master_name)?;
                sources.extend(shards.into_iter().filter(|shard| seen.insert(shard.url.to_string())).map(Source::Live));
            }
            None => {
                for (name, stored) in stored_in(name.as_ref(), options.skip_unknown || options.check)? {
                    ensure!(seen.insert(name.clone()), "{name} is named twice");
                    sources.push(Source::Stored(name, stored.into()));
                }
            }
        }
    }
    Ok(sources)
}
