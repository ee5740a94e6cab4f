//! Connecting to a server, and greeting it.

use std::io;
use std::sync::Arc;

use kiloslot_host::poll::Registry;
use kiloslot_proto::link::{self, Address, LinkKind};
use kiloslot_proto::resp::write_command;
use kiloslot_proto::topology::{GroupId, Level, RunId};
use kiloslot_tls::Tls;

use crate::config::{Config, ReadFrom};
use crate::ids::{LinkId, Source};
use crate::net::{self, Socket};
use crate::view::View;

pub struct Dialer {
    registry: Registry,
    tls: Option<Arc<Tls>>,
    run: RunId,
    reads_replicas: bool,
    view: Arc<View>,
}

impl Dialer {
    pub fn new(registry: Registry, config: &Config, tls: &Arc<Tls>, run: RunId, view: Arc<View>) -> Self {
        let (tls, reads_replicas) = (config.tls.links.then(|| tls.clone()), config.read_from != ReadFrom::Primary);
        Self { registry, tls, run, reads_replicas, view }
    }

    pub(super) fn set_view(&mut self, view: Arc<View>) {
        self.view = view;
    }

    pub(super) fn level(&self) -> Level {
        self.view.topology.level()
    }

    /// `turn` picks among the addresses of a host name.
    pub(super) fn connect(&self, id: LinkId, addr: &str, turn: usize) -> io::Result<Socket> {
        let addrs = self.view.addrs.get(addr).map_or(&[][..], Vec::as_slice);
        let turn = turn.checked_rem(addrs.len()).ok_or_else(|| io::Error::other("its name does not resolve"))?;
        let mut socket = net::connect(addrs[turn])?;
        if let Some(tls) = &self.tls {
            socket = socket.secured(|stream| tls.connect(addr, stream))?;
        }
        net::register(socket, &self.registry, Source::Link(id).token())
    }

    /// Gives the number of commands written. Without a group it is the greeting of the first level.
    pub(super) fn greet(&self, kind: LinkKind, group: Option<GroupId>, out: &mut Vec<u8>) -> u8 {
        let topology = &self.view.topology;
        let address = group.map(|group| Address::of(group, topology));
        link::write_link(out, kind, &self.run.to_hex(), &topology.secret, address);
        if kind == LinkKind::Call || !self.reads_replicas {
            return 1;
        }
        write_command(out, &[b"READONLY"]);
        2
    }
}
