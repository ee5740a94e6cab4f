//! Faults of the network. Clients reach the proxies throughout.

use std::time::Duration;

use kiloslot_host::time::sleep;

use super::Storm;
use crate::cluster::Role;
use crate::draw::{self, one_of, percent};
use crate::world::network::{Impairment, Nodes};
use crate::world::{COORDINATOR, OUTSIDE, world};
use crate::{say, struck};

/// Holds until it is dropped.
pub struct Cut(Vec<usize>);

impl Cut {
    /// Both ways, or with `is_one_way` one of them.
    pub fn new(these: Nodes, those: Nodes, delay: Option<Duration>, is_one_way: bool) -> Self {
        let ways = [Impairment { from: these, to: those, delay }, Impairment { from: those, to: these, delay }];
        let ways = draw::several(ways, if is_one_way { 1 } else { 2 });
        Self(ways.into_iter().map(|way| world().network.with(|network| network.impair(way))).collect())
    }

    pub fn around(nodes: Nodes) -> Self {
        Self::new(nodes, Nodes::ALL.without(nodes), None, false)
    }
}

impl Drop for Cut {
    fn drop(&mut self) {
        self.0.iter().for_each(|&id| world().network.with(|network| network.mend(id)));
    }
}

fn all_but(nodes: Nodes) -> Nodes {
    Nodes::ALL.without(nodes).without(Nodes::from_iter([OUTSIDE]))
}

async fn partition(storm: &Storm, these: Nodes, those: Nodes, what: String) -> Option<()> {
    let is_one_way = percent(30);
    let _cut = Cut::new(these, those, None, is_one_way);
    if is_one_way {
        struck!("one-way partition", "{what}")
    } else {
        struck!("partition", "{what}")
    }
    storm.last().await;
    say!("FAULT", "the partition ends: {what}");
    Some(())
}

pub async fn isolate(storm: &Storm) -> Option<()> {
    let seat = storm.seat()?;
    let nodes = Nodes::from_iter([seat.node]);
    let _cut = Cut::new(nodes, all_but(nodes), None, false);
    struck!("partition", "{} from all", seat.name);
    storm.last_without(seat).await;
    say!("FAULT", "the partition ends: {} from all", seat.name);
    Some(())
}

/// A server is cut off together with some proxies, and perhaps others.
pub async fn split(storm: &Storm) -> Option<()> {
    let (server, share_of_others) = (storm.server()?, one_of(&[0, 0, 30]));
    let goes_along = |role| percent(if role == Role::Proxy { 50 } else { share_of_others });
    let seats = Vec::from_iter(storm.cluster.seats().filter(|seat| seat.node == server.node || goes_along(seat.role)));
    let nodes =
        seats.iter().map(|seat| seat.node).chain(percent(share_of_others).then_some(COORDINATOR)).collect::<Nodes>();
    let names = seats.iter().map(|seat| seat.name.as_str()).chain(nodes.contains(COORDINATOR).then_some("coordinator"));
    partition(storm, nodes, all_but(nodes), format!("{} from the rest", Vec::from_iter(names).join(" "))).await
}

/// Between one server and one other process, which is often of its own group.
pub async fn cut_path(storm: &Storm) -> Option<()> {
    let (server, is_within_group) = (storm.server()?, percent(50));
    let others = storm.cluster.seats().filter(|seat| seat.node != server.node);
    let other = draw::any(others.filter(|seat| !is_within_group || seat.role == server.role))?;
    let [these, those] = [server, other].map(|seat| Nodes::from_iter([seat.node]));
    partition(storm, these, those, format!("{} from {}", server.name, other.name)).await
}

pub async fn cut_from_coordinator(storm: &Storm) -> Option<()> {
    let seat = if percent(70) { storm.server() } else { draw::any(storm.cluster.seats()) }?;
    let [these, those] = [seat.node, COORDINATOR].map(|node| Nodes::from_iter([node]));
    partition(storm, these, those, format!("{} from the coordinator", seat.name)).await
}

pub async fn delay(storm: &Storm) -> Option<()> {
    let (seat, delay) = (storm.seat()?, draw::millis(20, 1500));
    let nodes = Nodes::from_iter([seat.node]);
    let _cut = Cut::new(nodes, all_but(nodes), Some(delay), percent(50));
    struck!("slow network", "{} by {delay:?}", seat.name);
    storm.last().await;
    Some(())
}

/// Some of a server's connections with other processes.
fn connections(storm: &Storm) -> Option<(&'static str, Vec<usize>)> {
    let seat = storm.server()?;
    let (id, others) = (seat.process()?, Vec::from_iter(storm.cluster.seats()));
    let kinds: [fn(Role, Role) -> bool; 4] =
        [|_, _| true, |a, b| a == b, |_, b| b == Role::Proxy, |_, b| matches!(b, Role::Server(_))];
    let is_of_kind = one_of(&kinds);
    let all = world().network.with(|network| network.connections_of(id));
    let wanted =
        all.into_iter().filter(|&(_, node)| others.iter().any(|it| it.node == node && is_of_kind(seat.role, it.role)));
    let chosen = draw::several(wanted.map(|(fd, _)| fd), one_of(&[1, 1, 2, 4]));
    (!chosen.is_empty()).then_some((&seat.name, chosen))
}

pub async fn clog(storm: &Storm) -> Option<()> {
    let ((name, sockets), span) = (connections(storm)?, draw::millis(100, 5000));
    struck!("clogged connection", "{sockets:?} of {name}, for {span:?}");
    sockets.into_iter().for_each(|fd| world().network.with(|network| network.clog(fd, percent(50), span)));
    storm.rush();
    sleep(span).await;
    Some(())
}

/// One end learns of it first, and what it had sent may still arrive much later.
pub async fn reset(storm: &Storm) -> Option<()> {
    let ((name, sockets), lateness) = (connections(storm)?, draw::millis(1, 2000));
    struck!("reset connection", "{sockets:?} of {name}");
    for fd in sockets {
        world().network.with(|network| {
            let fd = if percent(50) { fd } else { network.peer_of(fd) };
            network.reset(fd);
            network.clog(fd, true, lateness);
        });
    }
    sleep(lateness).await;
    Some(())
}
