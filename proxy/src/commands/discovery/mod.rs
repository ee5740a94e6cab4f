//! For clients that were set up for Sentinel or for Redis Cluster: both are told of the live proxies.

pub mod cluster;
pub mod sentinel;

use std::net::SocketAddr;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use kiloslot_coordinator::{Member, Role};
use kiloslot_host::time;
use kiloslot_host::time::Instant;

use crate::errand::Errand;

/// How long a list of the proxies is used, and how long the coordinator may take to give a new one.
const FRESH_FOR: Duration = Duration::from_millis(250);

/// The proxies as the coordinator last listed them. While it is down, that list stands.
#[derive(Default)]
pub struct Peers(Mutex<(Option<Instant>, Vec<Member>)>);

/// A proxy, as the asking client can reach it.
struct Node {
    /// Forty hexadecimal digits.
    id: String,
    host: String,
    port: u16,
    is_this: bool,
    is_in_cluster_mode: bool,
}

/// The live proxies, in an order that they all agree on. This one is among them, even if its lease has lapsed.
async fn nodes(errand: &Errand) -> Vec<Node> {
    let shared = errand.shared();
    let peers = || shared.peers.0.lock().unwrap_or_else(PoisonError::into_inner);
    if peers().0.is_none_or(|asked| asked.elapsed() > FRESH_FOR) {
        let coordinator = shared.coordinator.clone();
        let listing =
            shared.runtime.spawn(async move { time::timeout(FRESH_FOR, coordinator.members(Role::Proxy)).await });
        if let Ok(Ok(Ok(members))) = listing.await {
            peers().1 = members;
        }
        peers().0 = Some(Instant::now());
    }
    let local = errand.worker().clients[errand.client].socket.as_ref().and_then(|socket| socket.local_addr());
    let local = local.map_or(shared.bound, |addr| SocketAddr::new(addr.ip().to_canonical(), addr.port()));
    let own_addr = shared.config.announce.clone().unwrap_or_else(|| local.to_string());
    let known = peers().1.clone();
    // A proxy that restarted is listed twice until its old lease ends. One that announces no address cannot be named.
    let is_reachable =
        |addr: &str| addr != own_addr && !addr.parse().is_ok_and(|addr: SocketAddr| addr.ip().is_unspecified());
    let others = known.iter().filter(|member| member.run != shared.run && is_reachable(&member.addr));
    let all = others.map(|it| (it.run, &it.addr, it.cluster_mode)).chain([(
        shared.run,
        &own_addr,
        shared.config.cluster_mode,
    )]);
    let mut nodes = Vec::from_iter(all.filter_map(|(run, addr, is_in_cluster_mode)| {
        let (host, port) = addr.rsplit_once(':')?;
        let (id, host) = (format!("{:0>40}", run.to_string()), host.trim_matches(['[', ']']).into());
        Some(Node { id, host, port: port.parse().ok()?, is_this: run == shared.run, is_in_cluster_mode })
    }));
    nodes.sort_by(|one, other| (&one.host, one.port).cmp(&(&other.host, other.port)));
    nodes.dedup_by(|one, other| (&one.host, one.port) == (&other.host, other.port));
    nodes
}
