//! `KS.PEER`: a dashboard or another server takes its connection to the side thread.

mod control;

use std::io;
use std::sync::{Arc, OnceLock};

use kiloslot_coordinator::peer::Peer;
use kiloslot_data::error::{Error, Result};
use kiloslot_engine::engine::Call;
use kiloslot_engine::session::{Detach, Kind};
use kiloslot_proto::control::Purpose;
use kiloslot_proto::link::{STRANGER, number};
use kiloslot_proto::topology::Level;
use kiloslot_tls::{AsyncChannel, Channel};
use tracing::debug;

use crate::cluster::{Membership, too_old};
use crate::failover::Agent;
use crate::insight::Question;
use crate::mailbox::Sender;
use crate::moves;

/// What the tasks that serve peers need.
pub struct Peers {
    cluster: Arc<Membership>,
    /// Set once the data is loaded.
    agent: OnceLock<Arc<Agent>>,
    questions: Sender<Question>,
    moves: Sender<moves::Event>,
}

impl Peers {
    pub fn new(cluster: Arc<Membership>, questions: Sender<Question>, moves: Sender<moves::Event>) -> Self {
        Self { cluster, agent: OnceLock::new(), questions, moves }
    }

    pub fn set_agent(&self, agent: Arc<Agent>) {
        self.agent.get_or_init(|| agent);
    }
    /// `KS.PEER level secret purpose [run]`. The peer sends nothing more until it has the reply.
    pub fn greet(&self, Call { session, origin, args, out }: Call) -> Result<()> {
        let (level, secret, purpose) =
            (Level(number(args.bytes()?).ok_or(Error::SYNTAX)?), args.bytes()?, args.bytes()?);
        let (cluster, topology) = (&self.cluster, self.cluster.topology());
        if !topology.secret.matches(secret) || session.kind != Kind::Client || origin.is_nested() {
            return Err(Error::fixed("NOPERM a peer needs the cluster's secret"));
        } else if level > Level::TOP {
            return Err(Error::new(format_args!("this server speaks the levels up to {}", Level::TOP)));
        } else if level < topology.level() {
            return Err(Error::new(too_old(level, topology.level())));
        } else if level > Level::FIRST && args.bytes()? != cluster.run.to_hex().as_bytes() {
            return Err(Error::with_code(format!(
                "{STRANGER} another process has this address now, in group {}",
                cluster.group
            )));
        }
        let purpose = Purpose::from_name(purpose).ok_or(Error::fixed("ERR this server knows no such purpose"))?;
        session.detach = Some(Detach::Peer(purpose, level));
        out.ok();
        Ok(())
    }

    /// Takes over a connection that has been greeted.
    pub fn attach(self: &Arc<Self>, purpose: Purpose, level: Level, stream: Channel) {
        let peers = self.clone();
        self.cluster.runtime.spawn(async move {
            if let Err(error) = peers.serve(purpose, level, stream).await {
                debug!("a peer's {} connection has ended: {error}", purpose.name());
            }
        });
    }

    async fn serve(&self, purpose: Purpose, level: Level, stream: Channel) -> io::Result<()> {
        let peer = Peer::new(AsyncChannel::new(stream)?);
        match purpose {
            Purpose::Control => control::serve(self, peer, level).await,
            Purpose::Move => moves::receive(&self.cluster, &self.moves, peer).await,
            Purpose::Lease => self.agent.get().ok_or(io::ErrorKind::WouldBlock)?.grant_leases(peer).await,
        }
    }
}
