//! The live proxies.

use std::net::SocketAddr;
use std::sync::Arc;

use crate::process::Process;
/// A proxy, as the asking client can reach it.
pub struct Node {
    /// Forty hexadecimal digits.
    pub id: String,
    pub host: String,
    pub port: u16,
    pub is_this: bool,
    pub is_in_cluster_mode: bool,
}

/// The live proxies, in an order that they all agree on. This one is among them, even if its lease has lapsed.
/// `local` is the address at which the asking client has reached it.
pub async fn nodes(process: &Arc<Process>, local: Option<SocketAddr>) -> Vec<Node> {
    let local = local.map_or(process.bound, |addr| SocketAddr::new(addr.ip().to_canonical(), addr.port()));
    let own_addr = process.config.announce.clone().unwrap_or_else(|| local.to_string());
    let known = process.recent_peers().await;
    // A proxy that restarted is listed twice until its old lease ends. One that announces no address cannot be named.
    let is_reachable =
        |addr: &str| addr != own_addr && !addr.parse().is_ok_and(|addr: SocketAddr| addr.ip().is_unspecified());
    let others = known.iter().filter(|member| member.run != process.run && is_reachable(&member.addr));
    let all = others.map(|it| (it.run, &it.addr, it.cluster_mode)).chain([(
        process.run,
        &own_addr,
        process.config.cluster_mode,
    )]);
    let mut nodes = Vec::from_iter(all.filter_map(|(run, addr, is_in_cluster_mode)| {
        let (host, port) = addr.rsplit_once(':')?;
        let (id, host) = (format!("{:0>40}", run.to_string()), host.trim_matches(['[', ']']).into());
        Some(Node { id, host, port: port.parse().ok()?, is_this: run == process.run, is_in_cluster_mode })
    }));
    nodes.sort_by(|one, other| (&one.host, one.port).cmp(&(&other.host, other.port)));
    nodes.dedup_by(|one, other| (&one.host, one.port) == (&other.host, other.port));
    nodes
}
