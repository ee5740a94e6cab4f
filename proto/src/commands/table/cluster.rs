//! Commands about Redis Cluster and Sentinel.

use crate::commands::builder::*;

pub const FAMILY: Family = Family {
    name: "cluster",
    category: NO_CATEGORY,
    flags: Flags::ABOUT_PROCESS.union(Flags::REDIS_CLUSTER),
    rows: ROWS,
};

#[rustfmt::skip]
const ROWS: &[Row] = &[
    command("asking", 1).fast().category(CONNECTION)
        .about("3.0.0", "", "Follows an ASK redirection of Redis Cluster."),
    command("cluster", -2)
        .about("3.0.0", "", "Commands of Redis Cluster."),
    command("cluster|addslots", -3).admin().while_stale().no_async_loading()
        .about("3.0.0", "slot...", "Gives slots to this node."),
    command("cluster|addslotsrange", -4).admin().while_stale().no_async_loading()
        .about("7.0.0", "<start-slot end-slot>...", "Gives ranges of slots to this node."),
    command("cluster|bumpepoch", 2).admin().while_stale().no_async_loading()
        .about("3.0.0", "", "Raises this node's configuration epoch."),
    command("cluster|count-failure-reports", 3).admin().while_stale()
        .about("3.0.0", "node-id", "Counts the nodes that report another as failed."),
    command("cluster|countkeysinslot", 3).while_stale()
        .about("3.0.0", "slot", "Counts the keys in a slot."),
    command("cluster|delslots", -3).admin().while_stale().no_async_loading()
        .about("3.0.0", "slot...", "Takes slots from this node."),
    command("cluster|delslotsrange", -4).admin().while_stale().no_async_loading()
        .about("7.0.0", "<start-slot end-slot>...", "Takes ranges of slots from this node."),
    command("cluster|failover", -2).admin().while_stale().no_async_loading()
        .about("3.0.0", "[FORCE|TAKEOVER]", "Makes this replica replace its primary."),
    command("cluster|flushslots", 2).admin().while_stale().no_async_loading()
        .about("3.0.0", "", "Takes all slots from this node."),
    command("cluster|forget", 3).admin().while_stale().no_async_loading()
        .about("3.0.0", "node-id", "Drops a node from this node's view."),
    command("cluster|getkeysinslot", 4).while_stale()
        .about("3.0.0", "slot count", "Lists keys in a slot."),
    command("cluster|help", 2).any_state().describes()
        .about("5.0.0", "", "Lists the subcommands."),
    command("cluster|info", 2).while_stale()
        .about("3.0.0", "", "Reports the cluster's state."),
    command("cluster|keyslot", 3).while_stale()
        .about("3.0.0", "key", "Gives a key's Redis Cluster slot."),
    command("cluster|links", 2).while_stale()
        .about("7.0.0", "", "Lists the connections between nodes."),
    command("cluster|meet", -4).admin().while_stale().no_async_loading()
        .about("3.0.0", "ip port [cluster_bus_port]", "Introduces another node."),
    command("cluster|myid", 2).while_stale()
        .about("3.0.0", "", "Gives this node's id."),
    command("cluster|myshardid", 2).any_state().new_name()
        .about("7.2.0", "", "Gives the id of this node's shard."),
    command("cluster|nodes", 2).while_stale()
        .about("3.0.0", "", "Lists the nodes and their slots, as text."),
    command("cluster|replicas", 3).admin().while_stale()
        .about("5.0.0", "node-id", "Lists a node's replicas."),
    command("cluster|replicate", 3).admin().while_stale().no_async_loading()
        .about("3.0.0", "node-id", "Makes this node a replica of another."),
    command("cluster|reset", -2).admin().no_script().while_stale()
        .about("3.0.0", "[HARD|SOFT]", "Makes this node forget the cluster."),
    command("cluster|saveconfig", 2).admin().while_stale().no_async_loading()
        .about("3.0.0", "", "Writes this node's view to disk."),
    command("cluster|set-config-epoch", 3).admin().while_stale().no_async_loading()
        .about("3.0.0", "config-epoch", "Sets a new node's configuration epoch."),
    command("cluster|setslot", -4).admin().while_stale().no_async_loading()
        .about("3.0.0", "slot <IMPORTING node-id|MIGRATING node-id|NODE node-id|STABLE>",
            "Changes a slot's owner or migration state."),
    command("cluster|shards", 2).while_stale()
        .about("7.0.0", "", "Lists the shards with their slots and nodes."),
    command("cluster|slaves", 3).admin().while_stale()
        .about("3.0.0", "node-id", "The older name of CLUSTER REPLICAS."),
    command("cluster|slots", 2).while_stale()
        .about("3.0.0", "", "Lists ranges of slots with the nodes that serve them."),
    command("readonly", 1).any_state().fast().category(CONNECTION)
        .about("3.0.0", "", "Lets this connection read from a cluster replica."),
    command("readwrite", 1).any_state().fast().category(CONNECTION)
        .about("3.0.0", "", "Undoes READONLY."),
    command("sentinel", -2).category(CONNECTION).no_script().any_state()
        .about("2.8.4", "subcommand [argument...]", "Names a live proxy to a client that was set up for Sentinel."),
];
