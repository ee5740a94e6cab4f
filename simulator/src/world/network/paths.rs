//! How long the way from one node to another takes, if it is open at all.

use std::time::Duration;

use slab::Slab;

use crate::draw;
use crate::world::Node;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Nodes(u64);

impl Nodes {
    pub const ALL: Self = Self(u64::MAX);

    pub fn contains(self, node: Node) -> bool {
        self.0 >> node & 1 == 1
    }

    pub fn without(self, others: Self) -> Self {
        Self(self.0 & !others.0)
    }
}

impl FromIterator<Node> for Nodes {
    fn from_iter<T: IntoIterator<Item = Node>>(nodes: T) -> Self {
        Self(nodes.into_iter().fold(0, |set, node| set | 1 << node))
    }
}

/// It holds in one direction, and never within a node.
#[derive(Clone, Copy)]
pub struct Impairment {
    pub from: Nodes,
    pub to: Nodes,
    /// `None` lets nothing through.
    pub delay: Option<Duration>,
}

pub struct Paths {
    pub latency: Duration,
    pub(super) impairments: Slab<Impairment>,
}

impl Paths {
    pub fn new(latency: Duration) -> Self {
        Self { latency, impairments: Slab::new() }
    }

    fn between(&self, from: Node, to: Node) -> impl Iterator<Item = &Impairment> {
        let all = self.impairments.iter().map(|(_, it)| it);
        all.filter(move |it| from != to && it.from.contains(from) && it.to.contains(to))
    }

    pub fn is_open(&self, from: Node, to: Node) -> bool {
        self.between(from, to).all(|it| it.delay.is_some())
    }

    pub fn travel_time(&self, from: Node, to: Node) -> Duration {
        let usual = if from == to { Duration::from_micros(40) } else { self.latency };
        let delay: Duration = self.between(from, to).filter_map(|it| it.delay).sum();
        (usual + delay) / 2 + draw::up_to(usual + delay)
    }
}
