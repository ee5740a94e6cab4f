//! The settings and the users that a cluster keeps in its topology.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use kiloslot_proto::acl::Users;
use kiloslot_proto::across::settings::{Owner, treatment};
use kiloslot_proto::insight::ServerSetting;
use kiloslot_proto::protections::Protections;
use kiloslot_proto::topology::{Level, Topology};
use tracing::warn;

use kiloslot_data::config::{Config, DIRECTIVES, Directive, Traits};
use kiloslot_engine::engine::Engine;

use super::Membership;

/// What each setting would be without the cluster's: as this server started, or as a client of its own has set it since.
pub struct OwnSettings {
    /// By name, those that are not at their default.
    values: BTreeMap<&'static str, String>,
}

/// Those that CONFIG SET can give to all servers, and those in which all should agree. None is a secret.
fn shared_directives() -> impl Iterator<Item = &'static Directive> {
    let names_this_server = |name: &str| ["coordinator", "cluster", "group"].contains(&name);
    DIRECTIVES.iter().filter(move |it| {
        treatment(&it.name).0 == Owner::Cluster && !it.is(Traits::SECRET) && !names_this_server(&it.name)
    })
}

fn defaults() -> &'static Config {
    static DEFAULTS: LazyLock<Config> = LazyLock::new(Config::default);
    &DEFAULTS
}

impl OwnSettings {
    pub fn new(config: &Config) -> Self {
        let mut own = Self { values: BTreeMap::new() };
        own.adopt(shared_directives().map(|directive| directive.name.as_bytes()), config);
        own
    }

    /// Takes the values that these settings have in `config` for the server's own.
    pub fn adopt<'a>(&mut self, names: impl Iterator<Item = &'a [u8]>, config: &Config) {
        for directive in names.filter_map(Directive::find) {
            match directive.value_in(config) {
                value if value == directive.value_in(defaults()) => self.values.remove(&directive.name[..]),
                value => self.values.insert(&directive.name, value),
            };
        }
    }

    fn value(&self, directive: &Directive) -> String {
        self.values.get(&directive.name[..]).cloned().unwrap_or_else(|| directive.value_in(defaults()))
    }

    /// The names and values to take up after `before`, which is `None` while the server is starting.
    pub fn changes(&self, before: Option<&Topology>, topology: &Topology) -> Vec<(String, String)> {
        let mut changes = Vec::new();
        for (name, value) in topology.shared_settings() {
            if before.is_some_and(|before| before.settings.get(name) == Some(value)) {
                continue;
            }
            if let Some(own) = self.values.get(&name[..]).filter(|own| *own != value) {
                warn!(
                    "the cluster's {name} {value:?} overrides this server's {own:?}; \
                     `kiloslot admin settings unset {name}` ends that"
                );
            }
            changes.push((name.clone(), value.clone()));
        }
        let earlier = before.into_iter().flat_map(Topology::shared_settings);
        let unset = earlier.filter(|(name, _)| !topology.settings.contains_key(*name));
        let unset = unset.filter_map(|(name, _)| Directive::find(name.as_bytes()));
        changes.extend(unset.map(|directive| (directive.name.clone(), self.value(directive))));
        changes
    }

    /// With `all`, also those that apply and are at their default.
    pub fn describe(&self, config: &Config, all: bool) -> Vec<ServerSetting> {
        let describe = |directive: &Directive| {
            let [value, default] = [config, defaults()].map(|config| directive.value_in(config));
            let (name, own, summary) = (directive.name.clone(), self.value(directive), directive.summary.into());
            let is_listed =
                value != default || own != default || (all && !directive.is(Traits::IGNORED | Traits::HIDDEN));
            is_listed.then_some(ServerSetting { name, value, own, default, summary })
        };
        shared_directives().filter_map(describe).collect()
    }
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

#[cfg(test)]
mod tests {
    use super::*;

    /// Events and dashboards show the values of the cluster's settings.
    #[test]
    fn no_secret_is_a_setting_of_the_cluster() {
        let secrets = Vec::from_iter(DIRECTIVES.iter().filter(|directive| directive.is(Traits::SECRET)));
        assert!(secrets.len() >= 3);
        for secret in secrets.into_iter().filter(|secret| !secret.is(Traits::FIXED)) {
            assert_ne!(treatment(&secret.name).0, Owner::Cluster, "{}", secret.name);
        }
    }
}
