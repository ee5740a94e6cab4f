//! The settings and the users that a cluster keeps in its topology.

use std::collections::BTreeMap;

use kiloslot_proto::acl::Users;
use kiloslot_proto::topology::Topology;
use tracing::warn;

use crate::engine::Engine;

/// Acts on what differs from `before`, which is `None` while the server is starting.
pub fn adopt(engine: &mut Engine, before: Option<&Topology>, topology: &Topology) {
    let is_new =
        |(name, value): &(&String, &String)| before.is_none_or(|before| before.settings.get(*name) != Some(value));
    for (name, value) in topology.settings.iter().filter(is_new) {
        let outcome = engine.config().changed(&[[name.as_bytes(), value.as_bytes()]], false).and_then(|config| {
            if before.is_some() {
                return engine.set_config(config);
            }
            engine.start_with_config(config);
            Ok(())
        });
        if let Err(error) = outcome {
            warn!("cannot follow the cluster's setting {}: {}", name.escape_debug(), error.escape_debug());
        }
    }
    if before.is_none_or(|before| before.users != topology.users) {
        engine.set_users(Users::from_rules(&topology.users));
    }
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
