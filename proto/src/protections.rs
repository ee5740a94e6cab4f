//! The protections of a server's own configuration that its cluster's proxies must enforce too.
//!
//! From level 2, each server keeps them among the topology's settings, under names that hold its id:
//! `rename-command.<server>.<command>` and `maxmemory-clients.<server>`. The strictest of all servers' holds.

use sha2::{Digest, Sha256};

use crate::commands::{Renames, lookup};
use crate::secret::to_hex;
use crate::topology::{Level, ServerId, Topology};

const RENAME: &str = "rename-command";
const CLIENT_MEMORY: &str = "maxmemory-clients";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Protections {
    pub renames: Renames,
    /// 0 for no limit.
    pub client_memory_bytes: usize,
}

impl Protections {
    /// Those of all the servers that are in the cluster now.
    pub fn of(topology: &Topology) -> Self {
        let mut all = Self::default();
        for (name, value) in &topology.settings {
            match split(name).filter(|(_, server, _)| is_listed(topology, server)) {
                Some((RENAME, _, command)) => {
                    lookup(command.as_bytes()).inspect(|command| all.renames.merge(command, value));
                }
                Some(_) => {
                    let limits = [all.client_memory_bytes, value.parse().unwrap_or(0)];
                    all.client_memory_bytes = limits.into_iter().filter(|&bytes| bytes > 0).min().unwrap_or(0);
                }
                None => {}
            }
        }
        all
    }

    /// Whether the setting of this name is one server's protection, rather than a directive for all.
    pub fn is_stored_as(name: &str) -> bool {
        split(name).is_some()
    }

    /// Whether [`Protections::store`] has nothing to change for this server.
    pub fn are_stored(&self, server: ServerId, topology: &Topology) -> bool {
        let id = server.to_hex();
        let stored = topology.settings.iter().filter(|(name, _)| split(name).is_some_and(|parts| parts.1 == id));
        let mut own = self.settings(&id);
        own.sort();
        topology.level() < Level::SECOND || stored.eq(own.iter().map(|(name, value)| (name, value)))
    }

    /// Replaces those of this server, and drops those of servers that have left.
    pub fn store(&self, server: ServerId, topology: &mut Topology) {
        if topology.level() >= Level::SECOND {
            let (id, mut settings) = (server.to_hex(), std::mem::take(&mut topology.settings));
            settings.retain(|name, _| split(name).is_none_or(|parts| parts.1 != id && is_listed(topology, parts.1)));
            settings.extend(self.settings(&id));
            topology.settings = settings;
        }
    }

    fn settings(&self, server: &str) -> Vec<(String, String)> {
        let renames =
            self.renames.iter().map(|(command, new)| (format!("{RENAME}.{server}.{}", command.name), new.into()));
        let limit = (format!("{CLIENT_MEMORY}.{server}"), self.client_memory_bytes.to_string());
        renames.chain((self.client_memory_bytes > 0).then_some(limit)).collect()
    }
}

/// The directive, the server, and the rest.
fn split(name: &str) -> Option<(&str, &str, &str)> {
    let (directive, rest) =
        name.split_once('.').filter(|(directive, _)| [RENAME, CLIENT_MEMORY].contains(directive))?;
    let (server, rest) = rest.split_once('.').unwrap_or((rest, ""));
    Some((directive, server, rest))
}

fn is_listed(topology: &Topology, server: &str) -> bool {
    topology.groups.values().flat_map(|group| &group.servers).any(|listed| listed.id.to_hex() == server)
}

/// What frees an import's connection from the renames. It comes from the cluster's secret, and gives no other right.
pub fn import_pass(topology: &Topology) -> String {
    to_hex(&Sha256::digest(format!("import {}", topology.secret.to_hex())))
}
