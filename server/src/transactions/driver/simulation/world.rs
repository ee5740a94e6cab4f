//! The simulation's servers, and the wires between them.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use kiloslot_proto::link::{self, LinkKind, Notice};
use kiloslot_proto::resp::{Limits, ReplyScanner, Request, RequestScanner, Scan, write_bulk};
use kiloslot_proto::slot::{SlotSet, slot_of};
use kiloslot_proto::topology::{Server, Standing, Topology};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::task::LocalSet;

use super::super::links::Dial;
use crate::config::Config;
use crate::engine::{Applier, Engine, Reader, Source};
use crate::net::Listeners;

pub const GROUPS: usize = 3;

fn first_topology() -> Topology {
    let mut topology = Topology::new(Default::default(), Default::default(), Default::default());
    let groups = Vec::from_iter(1..=GROUPS as u32);
    groups.iter().for_each(|&group| assert!(topology.add_group(group).unwrap()));
    topology.assign_evenly(&groups).unwrap();
    topology
}

/// The index of the node that owns a key.
pub fn owner(key: &str) -> usize {
    thread_local!(static TOPOLOGY: Topology = first_topology());
    TOPOLOGY.with(|topology| topology.owner(slot_of(key.as_bytes())).unwrap() as usize - 1)
}

struct Node {
    engine: Engine,
    driver: LocalSet,
    /// The log of its predecessors.
    inherited: Vec<u8>,
    /// How much of its own log a successor is sure to have.
    replicated: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Caller {
    Driver(usize),
    Client(usize),
}

struct Wire {
    from: Caller,
    to: usize,
    /// A driver's end. A client's call is put on the wire whole, and its reply is read off it.
    near: Option<DuplexStream>,
    far: UnixStream,
    outward: Vec<u8>,
    homeward: Vec<u8>,
}

pub struct World {
    pub rng: fastrand::Rng,
    topology: Topology,
    nodes: Vec<Node>,
    wires: Vec<Wire>,
    /// Who has dialled which address.
    dialled: Rc<RefCell<Vec<(usize, String, DuplexStream)>>>,
    replies: BTreeMap<usize, Vec<u8>>,
    calls: usize,
    folder: tempfile::TempDir,
}

impl World {
    pub fn new(seed: u64) -> World {
        let (rng, topology, folder) = (fastrand::Rng::with_seed(seed), first_topology(), tempfile::tempdir().unwrap());
        let (nodes, wires, dialled, replies) = Default::default();
        let mut world = World { rng, topology, nodes, wires, dialled, replies, calls: 0, folder };
        world.nodes = (0..GROUPS).map(|index| world.start_node(index, &[])).collect();
        (0..GROUPS).for_each(|index| world.show_topology(index));
        world
    }

    /// Starts a group's next primary, with the whole blocks of this log.
    fn start_node(&mut self, index: usize, log: &[u8]) -> Node {
        let id = index as u32 + 1;
        let group = self.topology.groups.get_mut(&id).unwrap();
        group.epoch += 1;
        let addr = self.folder.path().join(format!("{id}.{}", group.epoch)).display().to_string();
        let mut config = Config::default();
        (config.coordinator, config.group) = (Some("simulated".into()), Some(id));
        (config.bind, config.unixsocket) = (Vec::new(), Some(addr.clone()));
        let listeners = Listeners::bind(&config).unwrap();
        let mut engine = Engine::new(config, listeners, tokio::runtime::Handle::current()).unwrap();
        let server = Server { standing: Standing::InSync, ..Server::new(Default::default(), engine.run, addr) };
        (group.primary, group.servers) = (Some(server.id), vec![server]);

        let dialled = Rc::clone(&self.dialled);
        let dial: Dial = Box::new(move |addr| {
            let (near, far) = tokio::io::duplex(1 << 20);
            dialled.borrow_mut().push((index, addr, far));
            async { Ok(Box::new(near) as _) }.boxed_local()
        });
        let driver = LocalSet::new();
        driver.spawn_local(super::super::attach(&mut engine, id)(dial));
        // The simulation does the ticking.
        engine.timers = Default::default();
        engine.topology.send_replace(Some(Arc::new(self.topology.clone())));
        engine.set_ownership(self.topology.slots_of(id), SlotSet::EMPTY);
        engine.change_gates(|gates| gates.loading = true);
        let inherited = log[..replay(&mut engine, log)].to_vec();
        engine.set_log_reader(Reader::Move, true);
        engine.log.hold(Reader::Move, Some(0));
        engine.log.recording = Some(Vec::new());
        engine.change_gates(|gates| gates.loading = false);
        Node { engine, driver, inherited, replicated: 0 }
    }

    fn show_topology(&mut self, index: usize) {
        let newest = Some(Arc::new(self.topology.clone()));
        self.nodes[index].engine.topology.send_if_modified(|seen| std::mem::replace(seen, newest) != *seen);
    }

    /// Kills a primary. Its successor has at least what was replicated, unless the failover `loses_writes`.
    pub fn replace_primary(&mut self, loses_writes: bool) {
        let index = self.rng.usize(..GROUPS);
        let Node { engine, inherited, replicated, .. } = &self.nodes[index];
        let (own, replicated) = (engine.log.recording.as_ref().unwrap(), *replicated as usize);
        let kept = if loses_writes { replicated / 2 } else { self.rng.usize(replicated..=own.len()) };
        self.nodes[index] = self.start_node(index, &[inherited, &own[..kept]].concat());
        self.dialled.borrow_mut().retain(|(from, _, _)| *from != index);
        while let Some(dead) = self.wires.iter().position(|wire| wire.to == index || wire.from == Caller::Driver(index))
        {
            self.cut(dead);
        }
    }

    pub fn cut_a_link(&mut self) {
        if !self.wires.is_empty() {
            let index = self.rng.usize(..self.wires.len());
            self.cut(index);
        }
    }

    fn cut(&mut self, index: usize) {
        if let Caller::Client(call) = self.wires.remove(index).from {
            self.replies.entry(call).or_default();
        }
    }

    /// An address of a former primary leads nowhere.
    fn connect(&mut self, from: Caller, addr: &str, near: Option<DuplexStream>, outward: Vec<u8>) {
        let Some(to) = self.topology.groups.values().position(|group| group.servers[0].addr == addr) else { return };
        let far = UnixStream::connect(addr).unwrap();
        far.set_nonblocking(true).unwrap();
        self.wires.push(Wire { from, to, near, far, outward, homeward: Vec::new() });
    }

    /// Sends a call as a proxy would, on a link of its own.
    pub fn call(&mut self, node: usize, args: &[impl AsRef<[u8]>]) -> usize {
        let mut bytes = Vec::new();
        link::write_link(
            &mut bytes,
            LinkKind::Call,
            "proxy",
            &self.topology.secret,
            Some(link::Address::of(node as u32 + 1, &self.topology)),
        );
        link::write_call_head(&mut bytes, 1, args.len());
        args.iter().for_each(|arg| write_bulk(&mut bytes, arg.as_ref()));
        self.calls += 1;
        let addr = self.topology.groups[&(node as u32 + 1)].servers[0].addr.clone();
        self.connect(Caller::Client(self.calls), &addr, None, bytes);
        self.calls
    }

    /// The reply or refusal; nothing at all if the link broke.
    pub fn take_reply(&mut self, call: usize) -> Option<Vec<u8>> {
        self.replies.remove(&call)
    }

    pub async fn reply_to(&mut self, call: usize) -> Vec<u8> {
        self.step_until("a reply", |world| world.replies.contains_key(&call)).await;
        self.take_reply(call).unwrap()
    }

    pub async fn come_to_rest(&mut self) {
        let is_at_rest = |Node { engine, .. }: &Node| {
            let transactions = &engine.transactions;
            let is_forgotten = transactions.ledger == Default::default() && transactions.branches.is_empty();
            is_forgotten && transactions.is_idle() && engine.db.locks.is_empty()
        };
        self.step_until("every lock and record to go", |world| world.nodes.iter().all(is_at_rest)).await;
        (0..GROUPS).for_each(|index| self.show_topology(index));
    }

    async fn step_until(&mut self, what: &str, is_done: impl Fn(&World) -> bool) {
        let started = Instant::now();
        while !is_done(self) {
            assert!(started.elapsed() < Duration::from_secs(60), "waited in vain for {what}");
            self.step().await;
        }
    }

    /// Lets one thing happen, and everybody act on it.
    pub async fn step(&mut self) {
        let index = self.rng.usize(..GROUPS);
        let node = &mut self.nodes[index];
        match self.rng.u8(..20) {
            0 => self.show_topology(index),
            1 => node.engine.tend_transactions(),
            2 => tokio::time::advance(Duration::from_millis(self.rng.u64(..20))).await,
            3..9 => {
                node.replicated = node.engine.log.offset();
                node.engine.log.hold(Reader::Move, Some(node.replicated));
            }
            _ => self.deliver(),
        }
        for node in &mut self.nodes {
            node.engine.serve_once(Some(Duration::ZERO)).unwrap();
            node.driver.run_until(tokio::task::yield_now()).await;
        }
        for (from, addr, near) in self.dialled.take() {
            self.connect(Caller::Driver(from), &addr, Some(near), Vec::new());
        }
        for index in (0..self.wires.len()).rev() {
            let (wire, is_open) = (&mut self.wires[index], &mut true);
            wire.collect(is_open);
            if let (Caller::Client(call), Some(reply)) = (wire.from, whole_reply(&wire.homeward)) {
                self.replies.insert(call, reply.to_vec());
                *is_open = false;
            }
            if !*is_open {
                self.cut(index);
            }
        }
    }

    /// Passes on what is on one wire in one direction, or the start of it.
    fn deliver(&mut self) {
        let is_busy = |wire: &&mut Wire| !wire.outward.is_empty() || (wire.near.is_some() && !wire.homeward.is_empty());
        let Some(wire) = self.rng.choice(Vec::from_iter(self.wires.iter_mut().filter(is_busy))) else { return };
        let goes_out = !wire.outward.is_empty() && (wire.near.is_none() || wire.homeward.is_empty() || self.rng.bool());
        let queue = if goes_out { &mut wire.outward } else { &mut wire.homeward };
        let count = if self.rng.u8(..5) == 0 { self.rng.usize(..queue.len()) } else { queue.len() };
        let bytes = Vec::from_iter(queue.drain(..count));
        match &mut wire.near {
            Some(near) if !goes_out => drop(tokio::task::unconstrained(near.write_all(&bytes)).now_or_never()),
            _ => drop(wire.far.write_all(&bytes)),
        }
    }
}

impl Wire {
    fn collect(&mut self, is_open: &mut bool) {
        *is_open &= self.far.read_to_end(&mut self.homeward).is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        if let Some(near) = &mut self.near {
            self.outward.reserve(1024);
            *is_open &=
                !matches!(tokio::task::unconstrained(near.read_buf(&mut self.outward)).now_or_never(), Some(Ok(0)));
        }
    }
}

fn whole_reply(bytes: &[u8]) -> Option<&[u8]> {
    let reply = bytes.strip_prefix(b"+OK\r\n@reply 1\r\n")?;
    let is_whole = Notice::parse(reply).is_ok_and(|it| it.is_some())
        || ReplyScanner::default().scan(reply).is_ok_and(|it| it.is_some());
    is_whole.then_some(reply)
}

/// Gives the length of the whole blocks, which are what it has applied.
fn replay(engine: &mut Engine, log: &[u8]) -> usize {
    let (mut applier, mut at, mut applied, mut spans) = (Applier::new(Source::File), 0, 0, Vec::new());
    while let Ok(Scan::Request { len }) = RequestScanner::default().scan(&log[at..], &Limits::DEFAULT, &mut spans) {
        engine.apply(&mut applier, Request::new(&log[at..at + len], &spans)).unwrap();
        spans.clear();
        at += len;
        applied = if applier.is_in_block() { applied } else { at };
    }
    applied
}
