//! `KS.PEER`: a dashboard or another server takes its connection to the side thread.

use std::io;
use std::sync::Arc;

use kiloslot_coordinator::peer::Peer;
use kiloslot_proto::control::Purpose;
use kiloslot_proto::link::{STRANGER, number};
use kiloslot_proto::topology::Level;
use kiloslot_tls::{AsyncChannel, Channel};
use tracing::debug;

use super::{Membership, control};
use crate::engine::prelude::*;
use crate::moves;

pub const HANDLERS: &[(&str, Handler)] = &[("ks.peer", open)];

/// `KS.PEER level secret purpose [run]`. The peer sends nothing more until it has the reply.
fn open(engine: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (level, secret, purpose) = (Level(number(args.bytes()?).ok_or(Error::SYNTAX)?), args.bytes()?, args.bytes()?);
    let cluster = engine.cluster.clone().ok_or(Error::fixed("ERR this server is not part of a cluster"))?;
    let topology = cluster.topology();
    if !topology.secret.matches(secret) || session.kind != Kind::Client || session.nested {
        return Err(Error::fixed("NOPERM a peer needs the cluster's secret"));
    } else if level > Level::TOP {
        return Err(Error::new(format_args!("this server speaks the levels up to {}", Level::TOP)));
    } else if level < topology.level() {
        return Err(Error::new(super::too_old(level, topology.level())));
    } else if level > Level::FIRST && args.bytes()? != cluster.run.to_hex().as_bytes() {
        return Err(Error::with_code(format!(
            "{STRANGER} another process has this address now, in group {}",
            cluster.group
        )));
    }
    let purpose = Purpose::from_name(purpose).ok_or(Error::fixed("ERR this server knows no such purpose"))?;
    session.detach = Some(Box::new(move |engine, detached| {
        let stream = detached.stream;
        engine.runtime.spawn(async move {
            if let Err(error) = serve(cluster, purpose, level, stream).await {
                debug!("a peer's {} connection has ended: {error}", purpose.name());
            }
        });
    }));
    out.ok();
    Ok(())
}

async fn serve(cluster: Arc<Membership>, purpose: Purpose, level: Level, stream: Channel) -> io::Result<()> {
    let peer = Peer::new(AsyncChannel::new(stream)?);
    match purpose {
        Purpose::Control => control::serve(&cluster, peer, level).await,
        Purpose::Move => moves::receive(&cluster, peer).await,
        Purpose::Lease => cluster.agent.get().ok_or(io::ErrorKind::WouldBlock)?.grant_leases(peer).await,
    }
}
