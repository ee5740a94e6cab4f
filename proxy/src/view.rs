//! One version of the topology, with all that the workers need worked out from it.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use kiloslot_host::time;
use kiloslot_proto::acl::Users;
use kiloslot_proto::commands::Renames;
use kiloslot_proto::protections::Protections;
use kiloslot_proto::topology::Topology;
use tracing::warn;

use crate::config::Config;
use crate::rate_limit::Schedules;

const RESOLVE_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(PartialEq)]
pub struct View {
    pub topology: Arc<Topology>,
    /// What each server's address stands for. Workers never wait for a name server.
    pub addrs: HashMap<String, Vec<SocketAddr>>,
    pub limits: Limits,
    pub users: Users,
    pub renames: Renames,
    pub rate_limits: Schedules,
}

/// The settings that the proxy shares with Redis. `CONFIG SET` overrides the proxy's own values.
#[derive(Clone, Copy, PartialEq)]
pub struct Limits {
    pub maxclients: usize,
    /// No more than the servers have.
    pub databases: u32,
    pub idle_seconds: u64,
    pub bulk_bytes: usize,
    pub input_bytes: usize,
    /// `maxmemory-clients`; 0 for no limit.
    pub client_memory_bytes: usize,
    pub logged_refusals: usize,
    pub tracked_keys: usize,
    /// `subscriber-buffer-limit`.
    pub push_bytes: usize,
}

impl View {
    /// A name that does not resolve keeps the addresses that it had in `previous`.
    pub async fn new(topology: Arc<Topology>, config: &Config, previous: Option<&Self>) -> Self {
        let servers = topology.groups.values().flat_map(|group| &group.servers);
        let lookups = servers.map(|server| async {
            let known = previous.and_then(|previous| previous.addrs.get(&server.addr));
            let addrs = resolve(&server.addr).await.unwrap_or_else(|error| {
                if known.is_none() {
                    warn!("cannot resolve the server address {:?}: {error}", server.addr);
                }
                known.cloned().unwrap_or_default()
            });
            (server.addr.clone(), addrs)
        });
        let addrs = join_all(lookups).await.into_iter().collect();
        let setting = |name: &str, own: usize| topology.settings.get(name).and_then(|v| v.parse().ok()).unwrap_or(own);
        let Protections { renames, client_memory_bytes } = Protections::of(&topology);
        // Only the servers know what a percentage comes to.
        let follows_servers = config.maxmemory_clients == 0 || topology.settings.contains_key("maxmemory-clients");
        let own_client_memory = if follows_servers { client_memory_bytes } else { config.maxmemory_clients };
        let buffer_limits = topology.settings.get("client-output-buffer-limit").map_or("", String::as_str);
        let push_bytes =
            buffer_limits.split(' ').skip_while(|&word| word != "pubsub").nth(1).and_then(|it| it.parse().ok());
        let limits = Limits {
            push_bytes: push_bytes
                .map_or(config.subscriber_buffer_limit, |bytes| if bytes == 0 { usize::MAX } else { bytes }),
            client_memory_bytes: setting("maxmemory-clients", own_client_memory),
            maxclients: setting("maxclients", config.maxclients),
            databases: topology.databases.map_or(config.databases, |most| most.min(config.databases as usize) as u32),
            idle_seconds: setting("timeout", config.timeout as usize) as u64,
            bulk_bytes: setting("proto-max-bulk-len", config.proto_max_bulk_len),
            input_bytes: setting("client-query-buffer-limit", config.client_query_buffer_limit),
            tracked_keys: setting("tracking-table-max-keys", 1_000_000),
            logged_refusals: setting("acllog-max-len", 128),
        };
        let rate_limits = Schedules::new(&topology.rate_limits, previous.map(|previous| &previous.rate_limits));
        Self { users: users_in(&topology), topology, addrs, limits, renames, rate_limits }
    }
}

pub fn users_in(topology: &Topology) -> Users {
    let mut users = Users::from_rules(&topology.users);
    users.start_with_all_channels = topology.settings.get("acl-pubsub-default").is_some_and(|it| it == "allchannels");
    users
}

async fn resolve(addr: &str) -> std::io::Result<Vec<SocketAddr>> {
    let mut addrs = time::timeout(RESOLVE_TIMEOUT, kiloslot_host::net::lookup_host(addr)).await??;
    addrs.sort();
    Ok(addrs)
}
