//! CLUSTER, under `cluster-mode`. Redis Cluster's 16,384 hash slots are process out evenly among the proxies. That only
//! spreads the clients' connections: any proxy takes any key, so none ever redirects.

use std::fmt::Write;
use std::net::SocketAddr;
use std::ops::RangeInclusive;

use bytes::Bytes;
use kiloslot_proto::resp::{Reply, Request};

use super::nodes::{Node, nodes};
use crate::clients::Client;
use crate::commands::handler::Env;
use crate::commands::keyspace;
use crate::failure::{Failure, Result};
use crate::tasks::Task;
use crate::value;

const HASH_SLOTS: usize = 16_384;
const DISABLED: &str = "ERR This instance has cluster support disabled";

type Share = (Node, RangeInclusive<usize>);

async fn shares(task: &Task, local: Option<SocketAddr>) -> Vec<Share> {
    let nodes = Vec::from_iter(nodes(task.process(), local).await.into_iter().filter(|node| node.is_in_cluster_mode));
    let count = nodes.len();
    let start = move |index: usize| index * HASH_SLOTS / count;
    nodes.into_iter().enumerate().map(|(index, node)| (node, start(index)..=start(index + 1) - 1)).collect()
}

/// CRC-16 (XMODEM) of the key's tag, or of all of it. Unlike with our own slots, an empty tag does not count.
fn hash_slot(key: &[u8]) -> usize {
    let after_brace = key.iter().position(|&byte| byte == b'{').map(|at| &key[at + 1..]);
    let tag = after_brace.and_then(|rest| Some(&rest[..rest.iter().position(|&byte| byte == b'}')?]));
    let shift = |crc: u16, _| if crc & 0x8000 == 0 { crc << 1 } else { crc << 1 ^ 0x1021 };
    let hashed = tag.filter(|tag| !tag.is_empty()).unwrap_or(key);
    usize::from(hashed.iter().fold(0, |crc, &byte| (0..8).fold(crc ^ u16::from(byte) << 8, shift))) % HASH_SLOTS
}

/// ASKING, READONLY and READWRITE, which have nothing to change.
pub fn agree(_: &mut Client, env: &Env, _: &Request, out: &mut Reply) -> Result<()> {
    if env.process.config.cluster_mode { Ok(()) } else { Err(DISABLED.into()) }.map(|()| out.ok())
}

pub async fn answer(task: Task, local: Option<SocketAddr>) -> Result<Bytes> {
    if !task.process().config.cluster_mode {
        return Err(DISABLED.into());
    }
    let shares = shares(&task, local).await;
    match task.command.own_name() {
        "keyslot" => task.reply(|out| out.count(hash_slot(task.args().arg(2)))),
        "myid" | "myshardid" => task.reply(|out| out.bulk_or_null(shares.iter().find(|it| it.0.is_this).map(|it| &it.0.id))),
        "slots" => task.reply(|out| write_each(&shares, write_slots, out)),
        "shards" => task.reply(|out| write_each(&shares, write_shard, out)),
        "replicas" | "slaves" | "links" => task.reply(|out| out.array(0)),
        "nodes" => task.reply(|out| out.verbatim(node_lines(&shares))),
        "info" => task.reply(|out| {
            let count = shares.len();
            out.verbatim(format!(
                "cluster_state:ok\r\ncluster_slots_assigned:{HASH_SLOTS}\r\ncluster_slots_ok:{HASH_SLOTS}\r\n\
                 cluster_slots_pfail:0\r\ncluster_slots_fail:0\r\ncluster_known_nodes:{count}\r\ncluster_size:{count}\r\n\
                 cluster_current_epoch:1\r\ncluster_my_epoch:1\r\n"
            ));
        }),
        _ => Err(Failure::not_through_proxy(task.command, "hash slots hold no data here; see `kiloslot admin`")),
    }
}

fn write_each(shares: &[Share], write: fn(&Share, &mut Reply), out: &mut Reply) {
    out.array(shares.len());
    shares.iter().for_each(|share| write(share, out));
}

fn write_slots((node, slots): &Share, out: &mut Reply) {
    out.array(3);
    [slots.start(), slots.end()].into_iter().for_each(|&slot| out.count(slot));
    out.array(4);
    out.bulk(&node.host);
    out.count(node.port.into());
    out.bulk(&node.id);
    out.map(0);
}

fn write_shard((node, slots): &Share, out: &mut Reply) {
    out.map(2);
    out.bulk("slots");
    out.array(2);
    [slots.start(), slots.end()].into_iter().for_each(|&slot| out.count(slot));
    out.bulk("nodes");
    out.array(1);
    out.map(7);
    ["id", &node.id, "port"].iter().for_each(|text| out.bulk(text));
    out.count(node.port.into());
    ["ip", &node.host, "endpoint", &node.host, "role", "master", "replication-offset"]
        .iter()
        .for_each(|text| out.bulk(text));
    out.count(0);
    ["health", "online"].iter().for_each(|text| out.bulk(text));
}

fn node_lines(shares: &[Share]) -> String {
    let mut text = String::new();
    for (Node { id, host, port, is_this, .. }, slots) in shares {
        let (flags, first, last) = (if *is_this { "myself,master" } else { "master" }, slots.start(), slots.end());
        let _ = writeln!(text, "{id} {host}:{port}@{port} {flags} - 0 0 1 connected {first}-{last}");
    }
    text
}

/// A cluster client asks every node about the keyspace and joins the answers, so each proxy gives only its share of
/// the `whole` reply.
async fn own_share(
    task: &Task,
    local: Option<SocketAddr>,
    whole: Bytes,
    write: impl FnOnce(&[u8], &RangeInclusive<usize>, &mut Reply),
) -> Result<Bytes> {
    if !task.process().config.cluster_mode {
        return Ok(whole);
    }
    let whole = value::checked(whole)?;
    let share = shares(task, local).await.into_iter().find(|(node, _)| node.is_this);
    task.reply(|out| write(&whole, &share.map_or(0..=HASH_SLOTS - 1, |it| it.1), out))
}

fn write_own_keys(keys: &[u8], share: &RangeInclusive<usize>, out: &mut Reply) {
    out.bulks(Vec::from_iter(value::elements(keys).map(value::text).filter(|key| share.contains(&hash_slot(key)))));
}

pub async fn keys(task: Task, local: Option<SocketAddr>) -> Result<Bytes> {
    own_share(&task, local, keyspace::keys(&task).await?, write_own_keys).await
}

pub async fn scan(task: Task, local: Option<SocketAddr>) -> Result<Bytes> {
    let write = |whole: &[u8], share: &RangeInclusive<usize>, out: &mut Reply| {
        out.array(2);
        out.raw(value::element(whole, 0));
        write_own_keys(value::element(whole, 1), share, out);
    };
    own_share(&task, local, keyspace::scan(&task).await?, write).await
}

/// Counting by hash slot would read every key. These parts are in proportion, and add up exactly.
pub async fn size(task: Task, local: Option<SocketAddr>) -> Result<Bytes> {
    let write = |whole: &[u8], share: &RangeInclusive<usize>, out: &mut Reply| {
        let below = |slot: usize| value::integer(whole) as usize * slot / HASH_SLOTS;
        out.count(below(share.end() + 1) - below(*share.start()));
    };
    own_share(&task, local, keyspace::size(&task).await?, write).await
}
#[cfg(test)]
mod tests {
    #[test]
    fn hash_slots_are_those_of_redis_cluster() {
        let slots = ["123456789", "foo", "{foo}.bar", "a{foo}{b}", "{}foo"].map(|key| super::hash_slot(key.as_bytes()));
        assert_eq!(slots, [0x31c3, 12182, 12182, 12182, 9500]);
    }
}
