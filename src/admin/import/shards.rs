//! Finds out what a URL is, and which primaries hold all its data.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use crate::admin::login::{Url, address};
use crate::admin::output::count;
use crate::admin::remote::{Frame, Remote, field, items};

/// For questions whose answer can be done without.
pub const PROBE_PATIENCE: Duration = Duration::from_secs(2);
const HASH_SLOTS: usize = 16_384;

/// A server with data, and who knows of its successors.
pub struct Shard {
    pub url: Url,
    keeper: Keeper,
}

enum Keeper {
    Nobody,
    Sentinel {
        url: Url,
        name: String,
    },
    /// All the nodes, and each primary's slots.
    Cluster {
        nodes: Vec<String>,
        layout: BTreeSet<String>,
        slots: String,
    },
}

/// A line of CLUSTER NODES.
struct Node {
    addr: String,
    has_failed: bool,
    slots: Vec<String>,
}

pub fn behind(url: Url, password: Option<&str>, names: &[String]) -> Result<Vec<Shard>> {
    let server = Url { password: url.password.clone().or(password.map(Into::into)), ..url.clone() };
    let find = || {
        // A Sentinel may need no password, though its servers do.
        let mut remote = Remote::connect(&server).or_else(|error| match Remote::connect(&url) {
            Ok(mut remote) => {
                if mode(&mut remote).is_ok_and(|mode| mode == "sentinel") {
                    Ok(remote)
                } else {
                    Err(error)
                }
            }
            Err(_) => Err(error),
        })?;
        let shards = match mode(&mut remote).as_deref() {
            Ok("sentinel") => {
                let sentinel = if Remote::connect(&server).is_ok() { &server } else { &url };
                let login = Url { password: password.map(Into::into).or(url.password.clone()), ..url.clone() };
                of_sentinel(&mut remote, sentinel, &login, names)?
            }
            Ok("cluster") if !remote.is_proxy() => of_cluster(&mut remote, &server)?,
            Ok(_) => vec![Shard { url: server.clone(), keeper: Keeper::Nobody }],
            Err(error) => {
                eprintln!("warning: cannot tell whether {url} is a replica or one shard of several: {error}");
                return Ok(vec![Shard { url: server.clone(), keeper: Keeper::Nobody }]);
            }
        };
        shards.iter().try_for_each(|shard| check_server(&shard.url)).map(|()| shards)
    };
    find().with_context(|| format!("cannot import {url}"))
}

fn mode(remote: &mut Remote) -> Result<String> {
    let info = remote.info("server")?;
    Ok(info.get("redis_mode").or(info.get("server_mode")).unwrap_or("standalone").into())
}

fn check_server(url: &Url) -> Result<()> {
    let mut remote = Remote::connect(url)?;
    let info = remote.info("replication")?;
    let is_stale = info.get("master_link_status").is_some_and(|status| status != "up");
    ensure!(!is_stale, "{} is a replica with no link to its primary, so its data is stale or incomplete", url.addr);
    if info.get("kiloslot_epoch").is_some() && !remote.is_proxy() {
        eprintln!("warning: {url} is one group of a Kiloslot cluster, and has only that group's slots");
    }
    Ok(())
}

fn of_sentinel(remote: &mut Remote, sentinel: &Url, login: &Url, wanted: &[String]) -> Result<Vec<Shard>> {
    let primaries = remote.call(&["SENTINEL", "MASTERS"])?;
    let known = Vec::from_iter(items(&primaries).iter().filter_map(|primary| field(primary, "name")));
    let names = if wanted.is_empty() && known.len() == 1 { &known } else { wanted };
    if names.is_empty() || !names.iter().all(|name| known.contains(name)) {
        bail!("it is a Sentinel; choose with --master-name among its primaries: [{}]", known.join(", "));
    }
    let shard = |name: &String| {
        let keeper = Keeper::Sentinel { url: sentinel.clone(), name: name.clone() };
        let url = login.at(&keeper.primary().with_context(|| format!("the Sentinel names no primary for {name}"))?);
        eprintln!("{sentinel} is a Sentinel; its primary {name} is {url}.");
        Ok(Shard { url, keeper })
    };
    names.iter().map(shard).collect()
}

fn of_cluster(remote: &mut Remote, url: &Url) -> Result<Vec<Shard>> {
    let nodes = nodes_of(remote, &url.addr)?;
    let layout = layout_of(url, &nodes)?;
    let addresses = Vec::from_iter(nodes.iter().map(|node| node.addr.clone()));
    eprintln!("{url} is a node of a Redis Cluster with {}.", count(layout.len(), "shard"));
    let shard = |node: &Node| Shard {
        url: url.at(&node.addr),
        keeper: Keeper::Cluster { nodes: addresses.clone(), layout: layout.clone(), slots: node.slots.join(" ") },
    };
    Ok(nodes.iter().filter(|node| !node.slots.is_empty()).map(shard).collect())
}

fn nodes_of(remote: &mut Remote, addr: &str) -> Result<Vec<Node>> {
    let Frame::BulkString(text) = remote.call(&["CLUSTER", "NODES"])? else { bail!("{addr} has no CLUSTER NODES") };
    let node = |line: &str| {
        let words = Vec::from_iter(line.split_whitespace());
        let (host, port) = words.get(1)?.split('@').next()?.rsplit_once(':')?;
        Some(Node {
            // A node that has met no other does not know its own address.
            addr: if host.is_empty() { addr.into() } else { address(host, port) },
            has_failed: words.get(2)?.split(',').any(|flag| flag == "fail"),
            slots: words.get(8..)?.iter().map(|&range| range.into()).collect(),
        })
    };
    Ok(String::from_utf8_lossy(&text).lines().filter_map(node).collect())
}

/// Each primary's slots. Fails unless every slot is at rest on a primary that is up.
fn layout_of(login: &Url, nodes: &[Node]) -> Result<BTreeSet<String>> {
    let (mut layout, mut covered) = (BTreeSet::new(), 0);
    for node in nodes.iter().filter(|node| !node.slots.is_empty()) {
        ensure!(!node.has_failed, "the Redis Cluster's primary {} has failed", node.addr);
        // Only its two ends know of a slot on the move.
        let own_view = nodes_of(&mut Remote::connect(&login.at(&node.addr))?, &node.addr)?;
        let is_moving = own_view.iter().flat_map(|node| &node.slots).any(|range| range.starts_with('['));
        ensure!(!is_moving, "the Redis Cluster is moving slots at {}; import it when that is over", node.addr);
        for (first, last) in node.slots.iter().map(|range| range.split_once('-').unwrap_or((range, range))) {
            covered += (first.parse::<u16>()?..=last.parse()?).len();
        }
        layout.insert(node.slots.join(" "));
    }
    ensure!(covered == HASH_SLOTS, "only {covered} of the Redis Cluster's {HASH_SLOTS} slots have a primary");
    Ok(layout)
}

impl Keeper {
    fn primary(&self) -> Option<String> {
        let Keeper::Sentinel { url, name } = self else { return None };
        let primary = Remote::connect_within(url, PROBE_PATIENCE).ok()?.call(&["SENTINEL", "MASTER", name]).ok()?;
        Some(address(&field(&primary, "ip")?, &field(&primary, "port")?))
    }
}

impl Shard {
    /// What some node of its Redis Cluster says, asking those of other shards first.
    fn nodes(&self, addresses: &[String]) -> Option<Vec<Node>> {
        let ask =
            |addr: &String| nodes_of(&mut Remote::connect_within(&self.url.at(addr), PROBE_PATIENCE).ok()?, addr).ok();
        addresses.iter().filter(|addr| **addr != self.url.addr).chain([&self.url.addr]).find_map(ask)
    }

    /// The primary that its Sentinel or its cluster names now.
    pub fn named_primary(&self) -> Option<String> {
        let Keeper::Cluster { nodes, slots, .. } = &self.keeper else { return self.keeper.primary() };
        self.nodes(nodes)?.into_iter().find(|node| node.slots.join(" ") == *slots).map(|node| node.addr)
    }

    /// Fails if keys may have passed between its cluster's shards since it was found.
    pub fn check_layout(&self) -> Result<()> {
        let Keeper::Cluster { nodes, layout, .. } = &self.keeper else { return Ok(()) };
        let now = layout_of(&self.url, &self.nodes(nodes).context("no node of the Redis Cluster answers")?)?;
        ensure!(now == *layout, "the Redis Cluster has moved slots meanwhile, so keys may be missing; import it again");
        Ok(())
    }
}
