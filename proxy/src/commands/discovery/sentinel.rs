//! SENTINEL. Every proxy is a sentinel, and names itself as the master: a client that got an answer has found one that
//! is alive, and when that one dies the client asks the next in its list.

use std::net::SocketAddr;

use bytes::Bytes;
use kiloslot_proto::resp::Reply;

use super::nodes::{Node, nodes};
use crate::failure::{Failure, Result};
use crate::tasks::Task;

pub async fn answer(task: Task, local: Option<SocketAddr>) -> Result<Bytes> {
    let (args, process, nodes) = (task.args(), task.process(), nodes(task.process(), local).await);
    let is_leaving = process.is_draining();
    let master =
        nodes.iter().min_by_key(|node| node.is_this == is_leaving).ok_or("ERR this proxy has no TCP address")?;
    let others = Vec::from_iter(nodes.iter().filter(|node| !node.is_this));
    let write_master = |name: &[u8], out: &mut Reply| {
        let sentinels = others.len().to_string();
        let facts =
            [("role-reported", "master"), ("num-slaves", "0"), ("num-other-sentinels", &sentinels), ("quorum", "1")];
        describe(master, name, "master", &facts, out);
    };
    match (&args.arg(1).to_ascii_lowercase()[..], args.len()) {
        (b"get-master-addr-by-name", 3) => task.reply(|out| out.bulks([&master.host, &master.port.to_string()])),
        (b"master", 3) => task.reply(|out| write_master(args.arg(2), out)),
        (b"masters", 2) => task.reply(|out| {
            out.array(process.config.sentinel_names.len());
            process.config.sentinel_names.iter().for_each(|name| write_master(name.as_bytes(), out));
        }),
        (b"replicas" | b"slaves", 3) => task.reply(|out| out.array(0)),
        (b"sentinels", 3) => task.reply(|out| {
            out.array(others.len());
            others.iter().for_each(|node| describe(node, node.id.as_bytes(), "sentinel", &[], out));
        }),
        (b"myid", 2) => task.reply(|out| out.bulk_or_null(nodes.iter().find(|node| node.is_this).map(|node| &node.id))),
        (b"ckquorum", 3) => task.reply(|out| out.simple(format!("OK {} usable Sentinels.", nodes.len()))),
        _ => Err(Failure::quoting(
            "ERR unknown subcommand or wrong number of arguments for '",
            args.arg(1),
            "'. A proxy answers only SENTINEL's questions of discovery, since the dashboard does the failovers.",
        )),
    }
}

fn describe(node: &Node, name: &[u8], flags: &str, more: &[(&str, &str)], out: &mut Reply) {
    let port = node.port.to_string();
    let facts = [("ip", &node.host[..]), ("port", &port), ("runid", &node.id), ("flags", flags)];
    out.map(1 + facts.len() + more.len());
    out.bulk("name");
    out.bulk(name);
    facts.iter().chain(more).flat_map(|&(field, value)| [field, value]).for_each(|text| out.bulk(text));
}
