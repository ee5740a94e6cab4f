//! `admin export`: makes one Redis equal to the cluster, and with `--follow` keeps it so.

use std::collections::BTreeMap;
use std::io::BufReader;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use kiloslot_backup::cut::{Found, Part};
use kiloslot_backup::link::Gap;
use kiloslot_backup::timeline::{self, Event, Order, Timeline};
use kiloslot_proto::commands::{ALL, id};
use kiloslot_proto::resp::OwnedRequest;
use kiloslot_proto::slot::SlotSet;
use kiloslot_store::UnixMs;

use super::Admin;
use super::login::Url;
use super::output::{count, time};
use super::primaries::{Access, Primaries};
use super::remote::Remote;
use super::spool::Spool;
use super::tap::Tap;
use super::transfer::{BATCH_BYTES, BATCH_COMMANDS, Copier, Transfer, Write, now};

/// Further behind than this, the export counts as lagging.
const LAG_MS: UnixMs = 1000;
/// Once the operator has asked for the end, how long the cluster may give nothing.
const LAST_PATIENCE: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct Options {
    /// One Redis or Valkey: redis[s]://[[USER]:PASSWORD@]HOST[:PORT]
    target: String,
    /// The target's password, if its URL has none
    #[arg(long, value_name = "PASSWORD", env = "KILOSLOT_TARGET_PASSWORD", hide_env_values = true)]
    target_password: Option<String>,
    /// Keep copying the cluster's writes. Stop its writers, then press Ctrl-C: it catches up and ends
    #[arg(long)]
    follow: bool,
    /// Empty the target first, and again whenever the export has to start over
    #[arg(long)]
    flush: bool,
    /// Copy nothing first. For the source of an import that has just ended, before the cluster has any writers
    #[arg(long, requires = "follow")]
    no_copy: bool,
    #[command(flatten)]
    access: Access,
}

struct Export {
    primaries: Primaries,
    follows: bool,
    may_flush: bool,
    /// Without a copy: how many keys with no deadline the target has.
    lasting_keys: Option<u64>,
}

pub async fn run(admin: &Admin, options: Options) -> Result<()> {
    let url = Url::parse(&options.target, &admin.certificates)?;
    let url = Url { password: url.password.or(options.target_password), ..url };
    let mut remote = Remote::connect(&url)?;
    let (server, replication) = (remote.info("server")?, remote.info("replication")?);
    let mode = server.get("redis_mode").or(server.get("server_mode")).unwrap_or("standalone");
    ensure!(mode == "standalone", "{url} is in {mode} mode; an export goes to one plain server");
    ensure!(replication.get("role") == Some("master"), "{url} is a replica; export to its primary");
    let is_ours = replication.get("kiloslot_epoch").is_some() || remote.is_proxy();
    ensure!(!is_ours, "{url} is part of a Kiloslot cluster; an export goes to one plain server");

    let databases = remote.databases()?;
    let keys = count(databases.iter().map(|db| db.keys as usize).sum(), "key");
    let may_have_keys = options.flush || options.no_copy;
    ensure!(may_have_keys || databases.is_empty(), "{url} is not empty, but has {keys}; --flush deletes them");
    let export = Export {
        primaries: Primaries::new(admin, &options.access)?,
        follows: options.follow,
        may_flush: options.flush,
        lasting_keys: options.no_copy.then(|| databases.iter().map(|db| db.keys - db.expiring).sum()),
    };
    let name = format!("to {url}");
    Transfer::to_redis(url, options.follow)?.run(admin, vec![(name, Box::new(|copier| export.run(copier)))]).await
}

impl Export {
    fn run(mut self, copier: &mut Copier) -> Result<()> {
        loop {
            let Some((mut tap, skew)) = self.copy(copier)? else { return Ok(()) };
            match follow(copier, &mut tap, skew) {
                Ok(()) => return Ok(()),
                Err(error) if error.is::<Gap>() && self.may_flush && !copier.transfer.is_ending() => {
                    copier.say(&format!("Copying everything again, since {error:#}."))
                }
                Err(error) => {
                    let until = time(tap.timeline().moment());
                    bail!(
                        "{error:#}. The target has the cluster's writes until about {until}; --flush copies it afresh"
                    )
                }
            }
        }
    }

    /// Gives the writes that follow, and how far this machine's clock is ahead of the cluster's.
    fn copy(&mut self, copier: &mut Copier) -> Result<Option<(Tap, UnixMs)>> {
        let lasting_keys = self.lasting_keys.take();
        let moment = self.primaries.take_moment(lasting_keys.is_none(), self.follows)?;
        let parts = Vec::from_iter(moment.parts.iter().map(|(part, _)| part.clone()));
        let timeline = Timeline::new(parts.clone());
        let (skew, mut links) = (now() - timeline.moment(), BTreeMap::new());
        for (part, stream) in moment.parts {
            links.insert(part.start.share.group, BufReader::with_capacity(256 * 1024, Spool::start(stream, None)?));
        }
        match lasting_keys {
            Some(theirs) => check_counts(&parts, theirs)?,
            None if self.may_flush => copier.flush_target()?,
            None => {}
        }
        copier.set_lagging(self.follows);
        let copied = parts.iter().filter(|_| lasting_keys.is_none());
        copier.transfer.report().expect_keys(copied.map(|part| part.start.keys).sum());
        for part in &parts {
            let link = links.get_mut(&part.start.share.group).context("a group has no link")?;
            part.read(link, &mut |found| match found {
                Found::Item(item) if lasting_keys.is_none() && !part.slots.is_empty() => copier.copy(item),
                _ => Ok(()),
            })?;
        }
        copier.send_keys()?;
        Ok(self.follows.then(|| (Tap::start(timeline, Order::AsItComes, self.primaries.clone(), links), skew)))
    }
}

/// Keys with deadlines are left out, since each side expires them when it gets round to it.
fn check_counts(parts: &[Part], theirs: u64) -> Result<()> {
    let ours: u64 = parts.iter().map(|part| part.start.keys - part.start.expiring_keys).sum();
    let is_quiet = parts.iter().all(|part| part.committed.is_empty());
    ensure!(is_quiet, "--no-copy needs a cluster that has had no writers since the import, and this one has");
    ensure!(
        ours == theirs,
        "--no-copy needs equal sides and no move under way, but of keys with no deadline the cluster has {ours} and the target {theirs}"
    );
    Ok(())
}

fn follow(copier: &mut Copier, tap: &mut Tap, skew: UnixMs) -> Result<()> {
    let (mut end, mut advanced_at) = (None, Instant::now());
    loop {
        let (mut batch, mut bytes, before) = (Vec::new(), 0, tap.timeline().moment());
        let outcome = loop {
            match tap.poll() {
                Ok(Some(Event::Block(_, writes))) if writes.iter().any(is_partial) => {
                    break Err(Gap("a client has flushed or swapped a database on one group alone".into()).into());
                }
                Ok(Some(Event::Block(_, writes))) => {
                    bytes += writes.iter().map(|write| write.request.frame().len()).sum::<usize>();
                    add_block(&mut batch, writes);
                }
                Ok(Some(Event::Moment(_))) => {}
                other => break other.map(|_| true),
            }
            if batch.len() >= BATCH_COMMANDS || bytes >= BATCH_BYTES {
                break Ok(false);
            }
        };
        copier.set_lagging(now() - skew - before > LAG_MS);
        copier.apply(&batch)?;
        let (is_dry, moment) = (outcome?, tap.timeline().moment());
        let lag = (now() - skew - moment).max(0);
        copier.lag.set(lag as u64, lag <= LAG_MS);

        if !copier.transfer.is_ending() || moment > before {
            advanced_at = Instant::now();
        }
        if copier.transfer.is_ending() && end.is_none() {
            match tap.end_of_writes() {
                Err(error) if advanced_at.elapsed() > LAST_PATIENCE => return Err(error),
                // With no dashboard, the clocks must do.
                found => end = found.ok().or((moment > before).then(|| now() - skew + LAG_MS)),
            }
        }
        if end.is_some_and(|end| moment >= end) {
            return Ok(());
        }
        ensure!(advanced_at.elapsed() <= LAST_PATIENCE, "a group gives no more of its log");
        if !copier.settle_some_deadlines()? && is_dry {
            tap.wait();
        }
    }
}

fn is_partial(write: &timeline::Write) -> bool {
    write.scope.is_some_and(|scope| scope != SlotSet::ALL)
}

fn add_block(batch: &mut Vec<Write>, writes: Vec<timeline::Write>) {
    let bound = |id: usize, write: &timeline::Write| {
        let command = &ALL[id];
        (writes.len() > 1).then(|| Write { db: write.db, command, request: OwnedRequest::from_args([command.name]) })
    };
    let multi = writes.first().and_then(|first| bound(const { id("multi") }, first));
    let exec = writes.last().and_then(|last| bound(const { id("exec") }, last));
    let writes = writes.into_iter().map(|timeline::Write { db, command, request, .. }| Write { db, command, request });
    batch.extend(multi.into_iter().chain(writes).chain(exec));
}
