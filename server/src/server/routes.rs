//! Which parts each command gets that needs more than the engine, and each section of INFO.

use std::sync::LazyLock;
use std::time::Duration;

use kiloslot_data::error::{Error, Result};
use kiloslot_engine::engine::{Call, script, switch_tracking, unsupported};
use kiloslot_engine::info::Info;
use kiloslot_engine::shard::Ending;
use kiloslot_proto::across::info::{SECTIONS, ZERO_IN_PERSISTENCE, ZERO_IN_STATS};
use kiloslot_proto::commands::{self, Command};

use super::Server;
use crate::admin::clients::Connections;
use crate::admin::memory::{self, Account};
use crate::admin::{config, debug, info};
use crate::cluster::Membership;
use crate::links;

type Handler = fn(&mut Server, Call) -> Result<()>;

const HANDLERS: &[(&str, Handler)] = &[
    ("bgrewriteaof", |it, call| it.disk.bgrewriteaof(&mut it.engine, call)),
    ("bgsave", |it, call| it.disk.bgsave(&mut it.engine, call)),
    ("client|kill", kill),
    ("client|list", |it, call| connections(it).list(call)),
    ("client|tracking", |it, call| {
        switch_tracking(&mut it.engine, it.clients.iter().map(|it| it.session.connection), call)
    }),
    ("client|unblock", unblock),
    ("config|get", |it, call| config::get(&it.engine, call)),
    ("config|resetstat", reset_stats),
    ("config|rewrite", |it, call| config::rewrite(&it.engine, call)),
    ("config|set", set_config),
    ("debug", |it, call| debug::debug(&mut it.engine, &mut it.disk, call)),
    ("failover", |it, call| it.replication.failover(&mut it.engine, &it.disk, call)),
    ("function|kill", |it, call| kill_script(it, true, call)),
    ("info", write_info),
    ("ks.backup", |it, call| it.replication.serve_backup(&mut it.engine, it.clients.count(), call)),
    ("ks.follow", |it, call| it.replication.sync_member(&mut it.engine.shard, it.clients.count(), call)),
    ("ks.link", |it, call| links::open(&it.engine, cluster(it), call)),
    ("ks.peer", |it, call| it.node.as_ref().ok_or(NO_CLUSTER)?.peers().greet(call)),
    ("ks.show", |it, call| links::show(&it.engine, &mut it.clients, call)),
    ("ks.rdb", |it, call| it.replication.serve_dump(&it.engine.shard, call)),
    ("ks.sub", |it, call| links::subscribe(&mut it.engine, &mut it.clients, call)),
    ("lastsave", |it, call| it.disk.lastsave(call)),
    ("lolwut", |_, call| debug::lolwut(call)),
    ("memory|doctor", |it, call| memory::doctor(account(it), call)),
    ("memory|malloc-stats", |_, call| memory::malloc_stats(call)),
    ("memory|purge", |_, call| memory::purge_now(call)),
    ("memory|stats", |it, call| memory::stats(&it.engine.shard, account(it), call)),
    ("psync", |it, call| it.replication.psync(&mut it.engine, &it.disk, it.clients.count(), call)),
    ("replconf", |it, call| it.replication.replconf(call)),
    ("replicaof", |it, call| it.replication.replicaof(&mut it.engine, &it.disk, call)),
    ("role", |it, call| it.replication.role(&it.engine.shard, call)),
    ("save", |it, call| it.disk.save(&mut it.engine, call)),
    ("script|kill", |it, call| kill_script(it, false, call)),
    ("shutdown", Server::shut_down),
    ("slaveof", |it, call| it.replication.replicaof(&mut it.engine, &it.disk, call)),
    ("sync", |it, call| it.replication.sync(&mut it.engine.shard, it.clients.count(), call)),
    ("wait", |it, call| it.replication.wait(&mut it.engine.shard, &it.disk, call)),
    ("waitaof", |it, call| it.replication.wait_aof(&mut it.engine.shard, &mut it.disk, call)),
];

type Section = fn(&Server, &mut Info);

/// In order. A title stands several times in a row when several parts add to its section.
const INFO: &[(&str, Section)] = &[
    ("Server", |it, out| info::server(&it.engine, &it.clients, &it.rates, it.run, cluster(it), out)),
    ("Clients", |it, out| info::clients(&it.engine, &it.clients, out)),
    ("Memory", |it, out| memory::section(&it.engine.shard, account(it), out)),
    ("Memory", |it, out| it.engine.programs().write_info(out)),
    ("Memory", |it, out| memory::buffers(it.replication.memory(), it.disk.buffer_bytes(), out)),
    ("Persistence", |it, out| it.disk.write_info(&it.engine.shard, out)),
    ("Persistence", |_, out| out.zeros(ZERO_IN_PERSISTENCE)),
    ("Stats", |it, out| info::stats(&it.engine, &it.clients, &it.rates, out)),
    ("Stats", |it, out| it.replication.write_stats(out)),
    ("Stats", |it, out| it.engine.shard.delays().write_info(out)),
    ("Stats", |it, out| out.field("active_defrag_hits", it.engine.shard.defragmenter().moved())),
    ("Stats", |_, out| out.zeros(ZERO_IN_STATS)),
    ("Stats", |it, out| {
        info::transactions(
            &it.engine.shard,
            it.node.as_ref().map(|it| it.transactions().counts()).unwrap_or_default(),
            out,
        )
    }),
    ("Replication", |it, out| it.replication.write_info(&it.engine.shard, out)),
    ("CPU", |_, out| info::cpu(out)),
    ("Modules", |_, _| {}),
    ("Commandstats", |it, out| it.engine.stats().counts.write_command_stats(out)),
    ("Errorstats", |it, out| it.engine.stats().counts.write_error_stats(out)),
    ("Latencystats", |it, out| it.engine.stats().counts.write_latency_stats(out)),
    ("Cluster", |_, out| out.field("cluster_enabled", 0)),
    ("Keyspace", |it, out| info::keyspace(&it.engine, out)),
];

const NO_CLUSTER: Error = Error::fixed("ERR this server is not part of a cluster");

pub fn handler_of(command: &Command) -> Handler {
    static BY_ID: LazyLock<Vec<Handler>> = LazyLock::new(|| {
        let mut handlers: Vec<Handler> = vec![|_, call| Err(unsupported(call.args.command())); commands::COUNT];
        HANDLERS.iter().for_each(|&(name, handler)| handlers[commands::id(name)] = handler);
        handlers
    });
    BY_ID[command.id]
}

fn cluster(server: &Server) -> Option<&Membership> {
    server.node.as_ref().map(|node| &**node.cluster())
}

fn connections(Server { engine, clients, replication, .. }: &Server) -> Connections<'_> {
    Connections { engine, clients, replication }
}

fn account(server: &Server) -> Account {
    Account::of(&server.engine.shard, &server.clients, &server.rates)
}

fn write_info(server: &mut Server, Call { args, out, .. }: Call) -> Result<()> {
    let asked = |name: &str| args.request().skip(1).args().any(|arg| arg.eq_ignore_ascii_case(name.as_bytes()));
    let (usual, all, mut info) =
        (args.is_empty() || asked("default"), asked("all") || asked("everything"), Info::default());
    let is_default = |title| SECTIONS.iter().any(|section| section.name == title && section.is_default);
    for &(title, write) in INFO.iter().filter(|(title, _)| all || asked(title) || (usual && is_default(*title))) {
        info.section(title);
        write(server, &mut info);
    }
    out.verbatim(info.into_text());
    Ok(())
}

fn kill(server: &mut Server, call: Call) -> Result<()> {
    for id in connections(server).to_kill(call)? {
        server.kill(id);
        server.replication.kill_link(&mut server.engine.shard, id);
    }
    Ok(())
}

fn unblock(server: &mut Server, call: Call) -> Result<()> {
    let blocked = connections(server).to_unblock(&call)?;
    call.out.count(blocked.is_some_and(|(ticket, how)| server.end_wait(ticket, Ending::Cancelled(how))).into());
    Ok(())
}

fn set_config(server: &mut Server, mut call: Call) -> Result<()> {
    let config = config::changed(&server.engine, &mut call)?;
    server.set_config(config).map_err(Error::with_code)?;
    // What comes over a link is the cluster's.
    if !call.session.is_link() {
        server.own_settings.adopt(call.args.request().args().skip(2).step_by(2), server.engine.config());
    }
    call.out.ok();
    Ok(())
}

fn reset_stats(server: &mut Server, call: Call) -> Result<()> {
    server.engine.reset_stats();
    server.clients.reset_traffic();
    server.replication.reset_counts();
    server.rates.reset();
    call.out.ok();
    Ok(())
}

fn kill_script(Server { engine, node, .. }: &mut Server, is_function: bool, call: Call) -> Result<()> {
    let threshold = Duration::from_millis(engine.config().busy_reply_threshold);
    if !node.as_ref().is_some_and(|node| node.transactions().kill_scripts(is_function, threshold)) {
        script::kill(engine, is_function)?;
    }
    call.out.ok();
    Ok(())
}
