//! The settings and the users that a cluster keeps in its topology.

use std::collections::BTreeMap;
use std::sync::Arc;

use kiloslot_proto::acl::Users;
use kiloslot_proto::protections::Protections;
use kiloslot_proto::topology::{Level, Topology};
use tracing::warn;

use kiloslot_data::config::Config;
use kiloslot_engine::engine::Engine;

use super::Membership;

/// The names and values that differ from `before`, which is `None` while the server is starting.
pub fn changes<'a>(
    before: Option<&'a Topology>,
    topology: &'a Topology,
) -> impl Iterator<Item = (&'a String, &'a String)> {
    let is_new =
        move |(name, value): &(&String, &String)| before.is_none_or(|before| before.settings.get(*name) != Some(value));
    topology.settings.iter().filter(is_new).filter(|(name, _)| !Protections::is_stored_as(name))
}

/// Takes up the cluster's users and renamed commands.
pub fn adopt_access(engine: &mut Engine, cluster: &Arc<Membership>, before: Option<&Topology>, topology: &Topology) {
    if before.is_none_or(|before| before.users != topology.users) {
        engine.set_users(Users::from_rules(&topology.users));
    }
    let (own, mut renames) = (protections(engine.config()), Protections::of(topology).renames);
    own.renames.iter().for_each(|(command, new)| renames.merge(command, new));
    engine.set_renames(renames);
    if before.is_none() && topology.level() < Level::SECOND && own != Protections::default() {
        warn!("rename-command and maxmemory-clients do not apply to proxies before `kiloslot admin upgrade finish`");
    }
    offer_protections(cluster.clone(), engine.config());
}

pub fn protections(config: &Config) -> Protections {
    Protections { renames: config.renames.clone(), client_memory_bytes: config.client_memory_bytes() }
}

/// Brings the topology's copy of this server's protections up to date. After a failure, the next topology tries again.
pub fn offer_protections(cluster: Arc<Membership>, config: &Config) {
    let (own, server, run) = (protections(config), cluster.server, cluster.run);
    let is_listed =
        move |topology: &Topology| topology.groups.values().flat_map(|group| &group.servers).any(|it| it.run == run);
    if own.are_stored(server, &cluster.topology()) || !is_listed(&cluster.topology()) {
        return;
    }
    cluster.runtime.clone().spawn(async move {
        let store = |topology: &mut Topology| Ok(is_listed(topology).then(|| own.store(server, topology)));
        if let Err(error) = cluster.coordinator.update(store).await {
            warn!("cannot tell the proxies of rename-command and maxmemory-clients: {error}");
        }
    });
}

/// Fails if a user that [`offer_users`] would add has a rule above the cluster's level.
pub fn check_users(own: &BTreeMap<String, String>, topology: &Topology) -> anyhow::Result<()> {
    let mut new = own.clone();
    new.retain(|name, _| !topology.users.contains_key(name));
    Users::from_rules(&new).check_level(topology.level()).map_err(anyhow::Error::msg)
}

/// Gives the cluster the users of this server's own configuration that it lacks. It keeps those that it has, since a
/// restart must not bring back a password that was changed.
pub fn offer_users(own: &BTreeMap<String, String>, topology: &mut Topology) {
    for (name, rules) in own {
        if topology.users.entry(name.clone()).or_insert_with(|| rules.clone()) != rules {
            warn!("the cluster has its own rules for the user {name}; to change them, use ACL SETUSER through a proxy");
        }
    }
}
