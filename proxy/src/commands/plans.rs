//! Which way each row of the command table takes.

use futures_util::TryFutureExt;
use kiloslot_proto::commands::{self, Command, Control, Flags, Timeout, Touches};
use kiloslot_proto::resp::Request;
use kiloslot_proto::topology::Level;

use self::Plan::{InPlace, Local, Push, Refused};
use super::discovery::{cluster, sentinel};
use super::handler::{LocalHandler, PushHandler, TaskHandler};
use super::{
    access, admin, audit, blocking, clients, config, connection, functions, hot_keys, info, keyspace, latency, pubsub,
    scripts, snapshot, transaction,
};
use crate::clients::Client;
use crate::view::View;

#[derive(Clone, Copy)]
pub enum Plan {
    /// On shared links, if its keys allow.
    Forward,
    /// [`Plans::of_request`] decides.
    ByArguments,
    Local(LocalHandler),
    /// The same, and nothing that it does concerns the requests before it, so it need not wait for them.
    InPlace(LocalHandler),
    /// Through the scheduler if it can, or else [`Plan::SCRIPT`].
    Script,
    Push(PushHandler),
    Task(TaskHandler),
    /// EXEC, DISCARD and UNWATCH, which the dispatcher runs.
    Transaction,
    /// With the reason.
    Refused(&'static str),
    /// Some of the cluster's servers may not know it.
    AboveLevel,
}

/// The plan for an `async fn` of a task and, if given, of something that is read from the client first.
macro_rules! task {
    ($handler:path) => {
        Plan::Task(|_, task| Box::pin($handler(task).ok_into()))
    };
    ($handler:path, $read:expr) => {
        Plan::Task(|client, task| Box::pin($handler(task, $read(client)).ok_into()))
    };
}

/// Like `task!`, for a change that operators get an event about.
macro_rules! audited {
    ($handler:path) => {
        Plan::Task(|client, task| Box::pin(audit::run(client, task, $handler).ok_into()))
    };
}

/// The commands that have a handler of their own.
const HANDLERS: &[(&[&str], Plan)] = &[
    (&["ping"], InPlace(connection::ping)),
    (&["echo"], InPlace(connection::echo)),
    (&["hello"], Local(connection::hello)),
    (&["select"], Local(connection::select)),
    (&["reset"], Push(connection::reset)),
    (&["quit"], Push(connection::quit)),
    // Users
    (&["auth"], Local(access::auth)),
    (
        &["acl|cat", "acl|dryrun", "acl|genpass", "acl|getuser", "acl|list", "acl|users", "acl|whoami"],
        Local(access::answer),
    ),
    (&["acl|log"], task!(access::log)),
    (&["acl|setuser", "acl|deluser"], audited!(access::edit)),
    (&["acl|load", "acl|save"], Refused("a cluster keeps its users in the topology, and each change is saved there")),
    // Clients
    (&["client|id"], Local(clients::id)),
    (&["client|getname"], Local(clients::get_name)),
    (&["client|setname"], Local(clients::set_name)),
    (&["client|setinfo"], Local(clients::set_info)),
    (&["client|no-evict"], Local(clients::no_evict)),
    (&["client|no-touch"], Local(clients::no_touch)),
    (&["client|capa"], Local(clients::capabilities)),
    (&["client|import-source"], Local(clients::import_source)),
    (&["client|reply"], Local(clients::reply_mode)),
    (&["client|info"], Local(clients::info)),
    (&["client|list"], task!(clients::list)),
    (&["client|kill"], task!(clients::kill)),
    (&["client|unblock"], task!(clients::unblock)),
    (&["client|pause"], task!(clients::pause)),
    (&["client|unpause"], task!(clients::unpause)),
    (&["client|tracking"], task!(clients::tracking)),
    (&["client|caching", "client|getredir", "client|trackinginfo"], Push(clients::tracking_state)),
    // Discovery
    (&["sentinel"], task!(sentinel::answer, Client::local_addr)),
    (&["asking", "readonly", "readwrite"], Local(cluster::agree)),
    // Transactions
    (&["multi"], InPlace(transaction::multi)),
    (&["watch"], task!(transaction::watch, |client: &Client| client.session.multi.check_watch())),
    (&["exec", "discard", "unwatch"], Plan::Transaction),
    // Scripts
    (&["script|exists"], task!(scripts::exists)),
    (&["script|show"], task!(scripts::show)),
    (&["script|load", "script|flush"], task!(admin::on_every_server)),
    (&["script|kill", "function|kill"], task!(scripts::kill)),
    (&["function|stats"], task!(scripts::function_stats)),
    (&["function|load", "function|restore"], audited!(functions::add)),
    (&["function|delete", "function|flush"], audited!(functions::remove)),
    (&["function|list", "function|dump"], task!(functions::read)),
    // The keyspace
    (&["dbsize"], task!(cluster::size, Client::local_addr)),
    (&["keys"], task!(cluster::keys, Client::local_addr)),
    (&["scan"], task!(cluster::scan, Client::local_addr)),
    (&["slotsinfo"], task!(keyspace::slots)),
    (&["slotsscan"], task!(keyspace::scan_slot)),
    (&["randomkey"], task!(keyspace::random_key)),
    (&["flushall", "flushdb", "swapdb"], task!(keyspace::change_all)),
    (&["migrate"], Plan::AT_HOME),
    // The servers
    (&["info"], task!(info::info)),
    (&["role"], Local(admin::role)),
    (&["config|get"], task!(config::get)),
    (&["config|set"], audited!(config::set)),
    (&["config|resetstat"], task!(admin::reset_stats)),
    (&["save"], task!(admin::save)),
    (&["bgsave"], task!(admin::background_save)),
    (&["bgrewriteaof", "config|rewrite", "memory|purge"], task!(admin::on_every_primary)),
    (&["slowlog|reset", "commandlog|reset", "hotkeys|start", "hotkeys|reset"], task!(admin::on_every_primary)),
    (&["hotkeys|stop"], task!(hot_keys::stop)),
    (&["hotkeys|get"], task!(hot_keys::get)),
    (&["lastsave"], task!(admin::least)),
    (&["slowlog|len", "commandlog|len"], task!(admin::sum)),
    (
        &["latency|latest", "latency|history", "latency|graph", "latency|doctor", "latency|reset"],
        task!(latency::spikes),
    ),
    (&["latency|histogram"], task!(latency::histogram)),
    (&["slowlog|get", "commandlog|get"], task!(admin::slow_log)),
    (&["debug"], task!(admin::debug, |client: &Client| client.session.is_on_this_machine())),
    (&["wait"], task!(blocking::wait, |client: &Client| client.session.written)),
    (&["waitaof"], task!(blocking::wait_aof, |client: &Client| client.session.written)),
    (&["shutdown"], Refused("it would stop a server; signal the process that you mean")),
    (&["replicaof", "slaveof", "failover"], Refused("roles come from the topology; see `kiloslot admin promote`")),
    (&["psync"], Refused(snapshot::NO_REPLICAS)),
    (&["replconf"], Local(snapshot::configure)),
    (&["sync"], task!(snapshot::sync, |client: &Client| client.session.wants_snapshot)),
];

impl Plan {
    /// The owner of one of its keys runs it, across groups if need be.
    pub const AT_HOME: Self = task!(keyspace::at_home);
    pub const SCRIPT: Self = task!(scripts::run);
    pub const UNREAD_SCRIPT: Self = Self::Task(|_, task| Box::pin(scripts::run_and_read(task)));

    /// For a command with no handler of its own.
    fn from_row(command: &Command) -> Self {
        match command.control {
            _ if command.is_descriptive() => Local(connection::describe),
            Control::Publish(_) => Self::Forward,
            Control::Subscribe(_) | Control::Unsubscribe(_) => Push(pubsub::change_subscriptions),
            Control::Monitor => task!(pubsub::monitor),
            _ if command.is(Flags::REDIS_CLUSTER) => task!(cluster::answer, Client::local_addr),
            _ if command.is_script() => Self::Script,
            _ if command.touches == Touches::AnyKey => Self::ByArguments,
            _ if matches!(command.wait, Some((Timeout::BlockOption, _))) => Self::ByArguments,
            _ if command.wait.is_some() => task!(blocking::block),
            _ if command.has_keys() => Self::Forward,
            // Any server's answer is as good as another's.
            _ => task!(admin::on_any_primary),
        }
    }
}

/// By a command's id.
#[derive(Default)]
pub struct Plans {
    all: Box<[Plan]>,
    /// It is forwarded by its first argument, whatever its others, and under its own name.
    is_usual: Box<[bool]>,
}

impl Plans {
    pub fn new(view: &View) -> Self {
        let mut all = Box::from_iter(commands::ALL.iter().map(Plan::from_row));
        HANDLERS.iter().for_each(|(names, plan)| names.iter().for_each(|name| all[commands::id(name)] = *plan));
        let is_above_level =
            |command: &&Command| command.is(Flags::SECOND_LEVEL) && view.topology.level() < Level::SECOND;
        commands::ALL.iter().filter(is_above_level).for_each(|command| all[command.id] = Plan::AboveLevel);
        let is_usual = |command: &Command| {
            matches!(all[command.id], Plan::Forward)
                && command.only_key() == Some(1)
                && !command.is(Flags::INTERNAL)
                && !view.renames.include(command)
        };
        Self { is_usual: commands::ALL.iter().map(is_usual).collect(), all }
    }

    #[inline(always)]
    pub fn is_usual(&self, command: &Command) -> bool {
        self.is_usual[command.id]
    }

    #[inline]
    pub fn of_request(&self, command: &Command, request: &Request) -> Plan {
        match self.all[command.id] {
            Plan::ByArguments if command.timeout_position(request).is_some() => task!(blocking::block),
            // SORT's patterns name keys that may be anywhere.
            Plan::ByArguments
                if command.touches == Touches::AnyKey
                    && request.args().skip(2).any(|option| option.contains(&b'*')) =>
            {
                Plan::AT_HOME
            }
            Plan::ByArguments => Plan::Forward,
            plan => plan,
        }
    }
}
