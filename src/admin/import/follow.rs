//! `import --follow`: a replica of a live source, whose data is the cluster.

use std::io::{BufReader, Read};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail, ensure};
use kiloslot_proto::number::parse_integer;
use kiloslot_server::rdb::{Item, ReadOptions};

use super::live::expect_keys;
use super::shards::Shard;
use super::stream::Stream;
use super::upstream::{Standing, Upstream};
use crate::admin::remote::{Frame, Remote, SILENCE_LIMIT};
use crate::admin::spool::Spool;
use crate::admin::stored::read_snapshot;
use crate::admin::transfer::Copier;

/// With more than this waiting in the spool, the import counts as lagging.
const LAG_BYTES: u64 = 256 * 1024;
const LOCATE_PERIOD: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// How long a lost source is looked for once the operator has asked for the end.
const LAST_PATIENCE: Duration = Duration::from_secs(3);

struct Follower<'a, 's, 't> {
    copier: &'a mut Copier<'t>,
    upstream: Upstream<'s>,
    stream: Stream,
    spool: Spool,
}

/// Why a link is no longer read.
enum Break {
    Finished,
    Lost(String),
    /// What the cluster has cannot be brought in line by the stream.
    Diverged(&'static str),
}

pub fn run(copier: &mut Copier, shard: &Shard, skips_unknown: bool) -> Result<()> {
    let mut upstream = Upstream::new(shard);
    loop {
        let (stream, spool) = copy(copier, &mut upstream, skips_unknown)?;
        let mut follower = Follower { copier, upstream, stream, spool };
        let Some(reason) = follower.run()? else { return shard.check_layout() };
        upstream = follower.upstream;
        copier.say(&format!("{} {reason}; deleting its keys from the cluster, to copy it again.", upstream.url));
        copier.delete_own_keys()?;
    }
}

fn copy(copier: &mut Copier, upstream: &mut Upstream, skips_unknown: bool) -> Result<(Stream, Spool)> {
    let mut remote = Remote::connect(&upstream.url)?;
    expect_keys(&mut remote, copier.transfer);
    let start = remote.ask_for_snapshot(true)?;
    let (id, offset) =
        start.map_err(|refusal| anyhow!("it cannot be followed, since it refuses replicas: {refusal}"))?;
    upstream.id = id;
    upstream.locate();
    let (mark_bytes, mut db) = (remote.await_snapshot()?, 0);
    let mut source = BufReader::with_capacity(256 * 1024, Spool::start(remote.stream, Some(copier.lag.clone()))?);
    copier.set_lagging(true);
    read_snapshot(&mut source, ReadOptions { skips_unknown, ..ReadOptions::default() }, &mut |item| {
        if let Item::Aux { name, value } = &item
            && name == b"repl-stream-db"
        {
            db = parse_integer(value).and_then(|db| db.try_into().ok()).unwrap_or(0);
        }
        copier.copy(item)
    })?;
    copier.send_keys()?;
    std::io::copy(&mut source.by_ref().take(mark_bytes), &mut std::io::sink())?;
    Ok((Stream::new(db, offset, source.buffer(), skips_unknown), source.into_inner()))
}

impl Follower<'_, '_, '_> {
    /// Gives `None` at the end, or why the source must be copied again.
    fn run(&mut self) -> Result<Option<&'static str>> {
        loop {
            match self.follow_link()? {
                Break::Finished => return Ok(None),
                Break::Diverged(reason) => return Ok(Some(reason)),
                Break::Lost(reason) => self.copier.say(&format!(
                    "Lost the link to {} ({reason}); trying to go on where it broke.",
                    self.upstream.url
                )),
            }
            if let Some(reason) = self.reconnect()? {
                return Ok(Some(reason));
            }
        }
    }

    fn follow_link(&mut self) -> Result<Break> {
        let Follower { copier, upstream, stream, spool } = self;
        // An empty spool does not yet mean that the import has caught up: a source starts its stream when it sees fit.
        let caught_up_at = upstream.locate().map_or(0, |standing| standing.offset);
        let (mut located_at, mut last_offset, mut has_asked) = (Instant::now(), None, false);
        loop {
            copier.check_others()?;
            if !stream.apply(copier)? {
                return Ok(Break::Diverged("has swapped two databases"));
            }
            spool.acknowledge(stream.applied());
            let lag = spool.unread_bytes().max(caught_up_at.saturating_sub(stream.applied()));
            let is_lagging = lag > LAG_BYTES || stream.applied() < caught_up_at;
            copier.set_lagging(is_lagging);
            copier.lag.set(lag, !is_lagging);

            let is_ending = copier.transfer.is_ending();
            if located_at.elapsed() > LOCATE_PERIOD || (is_ending && last_offset.is_none() && !has_asked) {
                match upstream.locate() {
                    Some(standing) if standing.addr != upstream.url.addr || standing.shared_until != Some(u64::MAX) => {
                        return Ok(Break::Lost(format!("{} has taken over", standing.addr)));
                    }
                    Some(standing) if is_ending => _ = last_offset.get_or_insert_with(|| upstream.end_of(&standing)),
                    None if is_ending && spool.unread_bytes() == 0 => {
                        return Ok(Break::Lost("it does not answer".into()));
                    }
                    None if is_ending => (last_offset, has_asked) = (None, true),
                    _ => {}
                }
                located_at = Instant::now();
            }
            if last_offset.is_some_and(|last| stream.applied() >= last) {
                return Ok(Break::Finished);
            }
            let has_work = copier.settle_some_deadlines()? && lag == 0;
            if !has_work
                && spool.is_readable()
                && let Err(reason) = stream.read(spool)
            {
                return Ok(Break::Lost(reason.to_string()));
            }
        }
    }

    /// Gives a reason if the server that has the history cannot go on from where the cluster is.
    fn reconnect(&mut self) -> Result<Option<&'static str>> {
        let mut deadline = Instant::now() + SILENCE_LIMIT;
        loop {
            self.copier.check_others()?;
            match self.upstream.locate().map(|standing| self.resume(&standing)) {
                Some(Ok(outcome)) => return Ok(outcome),
                Some(Err(error)) if Instant::now() > deadline => return Err(error),
                _ if self.copier.transfer.is_ending() => deadline = deadline.min(Instant::now() + LAST_PATIENCE),
                _ => {}
            }
            ensure!(
                Instant::now() < deadline,
                "it is gone or has started over, and no successor has its history. The cluster has its writes up to offset {}, \
                 and lacks any that came later; if another server has taken over, import that with --replace",
                self.stream.applied()
            );
            std::thread::sleep(RETRY_PAUSE);
        }
    }

    fn resume(&mut self, standing: &Standing) -> Result<Option<&'static str>> {
        let Follower { copier, upstream, stream, spool } = self;
        let url = upstream.url.at(&standing.addr);
        let mut remote = Remote::connect(&url)?;
        if std::mem::replace(&mut upstream.url, url).addr != standing.addr {
            copier.say(&format!("Following {}, which has taken over.", upstream.url));
        }
        if !stream.rewind(standing.shared_until.unwrap_or(0)) {
            return Ok(Some("lacks writes that its predecessor had sent"));
        }
        remote.introduce()?;
        let Frame::SimpleString(answer) = remote.call(&["PSYNC", &upstream.id, &(stream.applied() + 1).to_string()])?
        else {
            bail!("it answered PSYNC in an unknown form");
        };
        let Some(new_id) = answer.strip_prefix(b"CONTINUE") else {
            return Ok(Some("no longer has the writes that were missed, for its repl-backlog-size is too small"));
        };
        if !new_id.is_empty() {
            upstream.id = String::from_utf8_lossy(new_id).trim().into();
        }
        *spool = Spool::start(remote.stream, Some(copier.lag.clone()))?;
        Ok(None)
    }
}
