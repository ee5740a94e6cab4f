//! What the proxy does with each command. One that has keys and is not named here is simply forwarded.

mod access;
mod admin;
mod blocking;
mod clients;
mod config;
mod connection;
mod discovery;
mod functions;
mod hot_keys;
mod info;
mod keyspace;
mod pubsub;
mod scripts;
mod tracking;
mod transaction;
pub mod trouble;

use kiloslot_proto::commands::{self, Command, Flags};
use kiloslot_proto::resp::{Reply, Request};
use kiloslot_proto::topology::Level;

pub use self::access::{Login, shows_import_pass, users_in};
pub use self::discovery::Peers;
pub use self::tracking::Tracking;
pub use self::transaction::{Transaction, Watched};
use crate::client::ClientId;
use crate::errand::{self, at_home};
use crate::failure::Result;
use crate::view::View;
use crate::worker::Worker;

pub type LocalHandler = fn(&mut Worker, ClientId, &Request, &mut Reply) -> Result<()>;

#[derive(Clone, Copy)]
pub enum Plan {
    /// On shared links, if its keys allow.
    Pipelined,
    /// The same, but its original name must not be taken at its word: see `rename-command`.
    Renamed,
    /// [`plan_by_arguments`] decides.
    ByArguments,
    /// The worker answers at once.
    Local(LocalHandler),
    Errand(errand::Handler),
    /// With the reason.
    Refused(&'static str),
    /// Some of the cluster's servers may not know it.
    AboveLevel,
}

macro_rules! errand {
    ($handler:path) => {
        Plan::Errand(|errand| Box::pin($handler(errand)))
    };
}

/// Indexed by a command's id.
pub fn plans(view: &View) -> Box<[Plan]> {
    let in_view = |command: &Command| match plan(command) {
        _ if command.is(Flags::SECOND_LEVEL) && view.topology.level() < Level::SECOND => Plan::AboveLevel,
        Plan::Pipelined if view.renames.include(command) => Plan::Renamed,
        plan => plan,
    };
    commands::ALL.iter().map(in_view).collect()
}

fn plan(command: &Command) -> Plan {
    use Plan::{Local, Refused};
    match command.name {
        _ if command.is_descriptive() => Local(connection::describe),

        "ping" => Local(connection::ping),
        "echo" => Local(connection::echo),
        "hello" => Local(connection::hello),
        "select" => Local(connection::select),
        "reset" => errand!(connection::reset),
        "quit" => errand!(connection::quit),

        "auth" => Local(access::auth),
        "acl|log" => errand!(access::log),
        "acl|setuser" | "acl|deluser" => errand!(access::edit),
        "acl|load" | "acl|save" => Refused("a cluster keeps its users in the topology, and each change is saved there"),
        name if name.starts_with("acl|") => Local(access::answer),

        "client|id" => Local(clients::id),
        "client|getname" => Local(clients::get_name),
        "client|setname" => Local(clients::set_name),
        "client|setinfo" => Local(clients::set_info),
        "client|no-evict" => Local(clients::no_evict),
        "client|no-touch" => Local(clients::no_touch),
        "client|capa" => Local(clients::capabilities),
        "client|import-source" => Local(clients::import_source),
        "client|reply" => Local(clients::reply_mode),
        "client|info" => Local(clients::info),
        "client|list" => errand!(clients::list),
        "client|kill" => errand!(clients::kill),
        "client|unblock" => errand!(clients::unblock),
        "client|pause" => errand!(clients::pause),
        "client|unpause" => errand!(clients::unpause),

        "client|tracking" => errand!(tracking::switch),
        "client|caching" | "client|getredir" | "client|trackinginfo" => Local(tracking::answer),

        "sentinel" => errand!(discovery::sentinel::answer),
        "asking" | "readonly" | "readwrite" => Local(discovery::cluster::agree),
        _ if command.family == "cluster" => errand!(discovery::cluster::answer),

        "multi" => Local(transaction::multi),
        "discard" => Local(transaction::discard),
        "unwatch" => Local(transaction::unwatch),
        "watch" => errand!(transaction::watch),
        "exec" => errand!(transaction::exec),

        "publish" | "spublish" => Plan::Pipelined,
        "subscribe" | "psubscribe" | "ssubscribe" => errand!(pubsub::subscribe),
        "unsubscribe" | "punsubscribe" | "sunsubscribe" => errand!(pubsub::unsubscribe),
        "monitor" => errand!(pubsub::monitor),

        "eval" | "eval_ro" | "fcall" | "fcall_ro" | "evalsha" | "evalsha_ro" => errand!(scripts::run),
        "script|exists" => errand!(scripts::exists),
        "script|show" => errand!(scripts::show),
        "script|load" | "script|flush" => errand!(admin::on_every_server),
        "script|kill" | "function|kill" => errand!(scripts::kill),
        "function|stats" => errand!(scripts::function_stats),
        "function|load" | "function|delete" | "function|flush" | "function|restore" => errand!(functions::change),
        "function|list" | "function|dump" => errand!(functions::read),

        "dbsize" | "keys" | "scan" => errand!(discovery::cluster::own_share),
        "slotsinfo" => errand!(keyspace::concatenated),
        "slotsscan" => errand!(keyspace::scan_slot),
        "randomkey" => errand!(keyspace::random_key),
        "flushall" | "flushdb" | "swapdb" => errand!(keyspace::change_all),

        "info" => errand!(info::info),
        "role" => Local(admin::role),
        "config|get" => errand!(config::get),
        "config|set" => errand!(config::set),
        "config|resetstat" => errand!(admin::reset_stats),
        "save" | "bgrewriteaof" | "config|rewrite" | "memory|purge" => errand!(admin::on_every_primary),
        "slowlog|reset" | "commandlog|reset" | "hotkeys|start" | "hotkeys|reset" => errand!(admin::on_every_primary),
        "bgsave" => errand!(admin::background_save),
        "hotkeys|stop" => errand!(hot_keys::stop),
        "hotkeys|get" => errand!(hot_keys::get),
        "lastsave" => errand!(admin::least),
        "slowlog|len" | "commandlog|len" | "latency|reset" => errand!(admin::sum),
        "slowlog|get" | "commandlog|get" => errand!(admin::slow_log),
        "debug" => errand!(admin::debug),
        "wait" => errand!(blocking::wait),
        "waitaof" => errand!(blocking::wait_aof),

        "shutdown" => Refused("it would stop a server; signal the process that you mean"),
        "replicaof" | "slaveof" | "failover" => Refused("roles come from the topology; see `kiloslot admin promote`"),
        "sync" | "psync" | "replconf" => Refused("the data lives on several servers; see `kiloslot admin backup`"),

        "sort" | "sort_ro" | "xread" | "xreadgroup" => Plan::ByArguments,
        "migrate" => Plan::Errand(at_home),
        _ if command.is(Flags::BLOCKING) => errand!(blocking::block),
        _ if command.has_keys() => Plan::Pipelined,
        // Any server's answer is as good as another's.
        _ => errand!(admin::on_any_primary),
    }
}

pub fn plan_by_arguments(command: &Command, request: &Request) -> Plan {
    if command.is(Flags::BLOCKING) {
        if blocking::block_option(command, request).is_some() { errand!(blocking::block) } else { Plan::Pipelined }
    } else if request.args().skip(2).any(|option| option.contains(&b'*')) {
        // SORT's patterns name keys that may be anywhere.
        Plan::Errand(at_home)
    } else {
        Plan::Pipelined
    }
}
