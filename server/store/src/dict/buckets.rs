//! A vector of buckets as a radix tree, copied on write. It grows and shrinks at its end without ever moving a bucket.

use triomphe::Arc;

use crate::defrag::{Defrag, Pass};
use crate::packed::Packed;

const BITS: u32 = 6;
const FAN_OUT: usize = 1 << BITS;

#[derive(Clone)]
enum Node {
    Buckets(Arc<[Packed; FAN_OUT]>),
    Nodes(Arc<[Option<Node>; FAN_OUT]>),
}

impl Node {
    fn new(shift: u32) -> Self {
        match shift {
            0 => Node::Buckets(Arc::new(std::array::from_fn(|_| Packed::default()))),
            _ => Node::Nodes(Arc::new([const { None }; FAN_OUT])),
        }
    }
}

#[derive(Clone)]
pub(super) struct Buckets {
    root: Node,
    /// How far an index is shifted to choose among the root's children.
    shift: u32,
    len: usize,
}

impl Default for Buckets {
    fn default() -> Self {
        Self { root: Node::new(0), shift: 0, len: 0 }
    }
}

impl Buckets {
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn get(&self, index: usize) -> &Packed {
        let (mut node, mut shift) = (&self.root, self.shift);
        loop {
            match node {
                Node::Buckets(buckets) => return &buckets[index % FAN_OUT],
                Node::Nodes(nodes) => node = nodes[(index >> shift) % FAN_OUT].as_ref().expect("the index is in range"),
            }
            shift -= BITS;
        }
    }

    #[inline]
    pub fn get_mut(&mut self, index: usize) -> &mut Packed {
        let (mut node, mut shift) = (&mut self.root, self.shift);
        loop {
            match node {
                Node::Buckets(buckets) => return &mut Arc::make_mut(buckets)[index % FAN_OUT],
                Node::Nodes(nodes) => {
                    let child = &mut Arc::make_mut(nodes)[(index >> shift) % FAN_OUT];
                    shift -= BITS;
                    node = child.get_or_insert_with(|| Node::new(shift));
                }
            }
        }
    }

    pub fn push(&mut self, bucket: Packed) {
        if self.len == FAN_OUT << self.shift {
            let mut nodes = [const { None }; FAN_OUT];
            nodes[0] = Some(self.root.clone());
            self.root = Node::Nodes(Arc::new(nodes));
            self.shift += BITS;
        }
        *self.get_mut(self.len) = bucket;
        self.len += 1;
    }

    pub fn pop(&mut self) -> Packed {
        self.len -= 1;
        let bucket = std::mem::take(self.get_mut(self.len));
        if self.len.is_multiple_of(FAN_OUT) {
            self.prune();
        }
        bucket
    }

    /// Frees the subtree that starts at the end, and the root if that leaves it one child.
    fn prune(&mut self) {
        let (mut node, mut shift) = (&mut self.root, self.shift);
        while let Node::Nodes(nodes) = node {
            let child = &mut Arc::make_mut(nodes)[(self.len >> shift) % FAN_OUT];
            if self.len.is_multiple_of(1 << shift) {
                *child = None;
            }
            let Some(child) = child else { break };
            (node, shift) = (child, shift - BITS);
        }
        if let Node::Nodes(nodes) = &self.root
            && let [Some(only), None, ..] = &**nodes
        {
            self.root = only.clone();
            self.shift -= BITS;
        }
    }
}

impl Defrag for Buckets {
    fn defrag(&mut self, pass: &mut Pass) {
        self.root.defrag(pass);
    }
}

impl Defrag for Node {
    fn defrag(&mut self, pass: &mut Pass) {
        match self {
            Node::Buckets(inner) => inner.defrag(pass),
            Node::Nodes(inner) => inner.defrag(pass),
        }
    }
}
