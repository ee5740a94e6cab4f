//! `KS.RDB`: one RDB file of the whole cluster, for a proxy to pass on to `redis-cli --rdb`.
//!
//! A thread reads every group as a backup does, and stays a few pieces ahead of the proxy.

use std::collections::BTreeMap;
use std::io::{self, BufReader, Write};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use kiloslot_backup::link::{self, Link, Wanted};
use kiloslot_backup::whole;
use kiloslot_data::error::{Error, Result};
use kiloslot_engine::engine::Call;
use kiloslot_host::{task, thread};
use kiloslot_tls::{Channel, Tls};
use tokio::sync::mpsc::{self, error::TryRecvError};

use super::feed::TICKS_PER_SECOND;
use crate::cluster::Membership;

const MOST_DUMPS: usize = 4;
const PIECES_AHEAD: usize = 4;
const PATIENCE: Duration = Duration::from_secs(60);
const WANTED: Wanted = Wanted { keys: true, log: false, hold: Duration::from_millis(40) };
const TRIES: usize = 100;
const RETRY_PAUSE: Duration = Duration::from_millis(200);

/// The last is empty, or an error.
type Piece = Result<Vec<u8>, String>;

#[derive(Default)]
pub struct Dumps {
    /// Each with the ticks since it was asked for.
    all: BTreeMap<i64, (mpsc::Receiver<Piece>, u64)>,
}

struct Pieces(mpsc::Sender<Piece>);

impl Write for Pieces {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if !bytes.is_empty() {
            task::wait_for(self.0.send(Ok(bytes.into()))).map_err(|_| io::ErrorKind::BrokenPipe)?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Dumps {
    /// `KS.RDB [id]`. `tls` is for connections to other servers.
    pub fn serve(
        &mut self,
        cluster: Arc<Membership>,
        tls: Option<Arc<Tls>>,
        Call { args, out, .. }: Call,
    ) -> Result<()> {
        if args.is_empty() {
            return self.begin(cluster, tls).map(|id| out.integer(id));
        }
        const UNKNOWN: Error = Error::fixed("ERR the server that was making the file has given it up");
        let id = args.integer()?;
        let (mut pieces, _) = self.all.remove(&id).ok_or(UNKNOWN)?;
        match pieces.try_recv() {
            Ok(Ok(piece)) if piece.is_empty() => {
                out.bulk(piece);
                return Ok(());
            }
            Ok(piece) => out.bulk(piece.map_err(Error::new)?),
            Err(TryRecvError::Empty) => out.null(),
            Err(TryRecvError::Disconnected) => return Err(UNKNOWN),
        }
        self.all.insert(id, (pieces, 0));
        Ok(())
    }

    fn begin(&mut self, cluster: Arc<Membership>, tls: Option<Arc<Tls>>) -> Result<i64> {
        if self.all.len() >= MOST_DUMPS {
            return Err(Error::new(format_args!(
                "{MOST_DUMPS} files of the cluster are being made already; try again in a minute"
            )));
        }
        // Random, so that after a failover it names no other file.
        let (id, (sender, receiver)) =
            (i64::from_le_bytes(kiloslot_host::process::random()), mpsc::channel(PIECES_AHEAD));
        let work = move || {
            let mut pieces = Pieces(sender);
            let end = make(&cluster, tls.as_deref(), &mut pieces).map(|()| Vec::new());
            let _ = task::wait_for(pieces.0.send(end.map_err(|error| format!("cannot make a snapshot: {error:#}"))));
        };
        thread::spawn("rdb", work).map_err(Error::new)?;
        self.all.insert(id, (receiver, 0));
        Ok(id)
    }

    pub fn tick(&mut self) {
        self.all.values_mut().for_each(|(_, ticks)| *ticks += 1);
        self.all.retain(|_, (_, ticks)| *ticks < PATIENCE.as_secs() * TICKS_PER_SECOND);
    }
}

fn make(cluster: &Membership, tls: Option<&Tls>, pieces: &mut Pieces) -> anyhow::Result<()> {
    let try_once = || {
        let topology = cluster.topology();
        let is_needed = |id| !topology.slots_of(id).is_empty() || topology.attempts().any(|(it, _)| it.to == id);
        let connect = |(id, group): (_, &kiloslot_proto::topology::Group)| {
            let primary = group.serving().with_context(|| format!("group {id} has no primary that serves"))?;
            let channel = Channel::connect(&primary.addr, tls, PATIENCE / 12)?;
            channel.set_timeout(PATIENCE)?;
            Ok(Link::new(BufReader::new(channel), primary.run, Some(&topology.secret)))
        };
        link::take_moment(&|| topology.groups.iter().filter(|(id, _)| is_needed(**id)).map(connect).collect(), WANTED)
    };
    let mut moment = try_once();
    for _ in 1..TRIES {
        if moment.is_ok() || pieces.0.is_closed() {
            break;
        }
        thread::sleep(RETRY_PAUSE);
        moment = try_once();
    }
    whole::write(moment?, pieces)
}
