//! The servers that `up` runs, kept in step with the topology.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::net::TcpListener;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use kiloslot_coordinator::Watch;
use kiloslot_coordinator::identity::Identity;
use kiloslot_coordinator::peer::Peer;
use kiloslot_proto::control::{Report, Request};
use kiloslot_proto::topology::{GroupId, Server, ServerId, Topology};
use tracing::info;

use super::folder::{Folder, Place};
use super::process::{Launcher, Process};

pub struct Servers<'a> {
    folder: &'a Folder,
    launcher: Launcher,
    watch: Watch,
    /// What every server is told.
    common_args: Vec<OsString>,
    has_tls: bool,
    running: BTreeMap<Place, Running>,
}

struct Running {
    process: Process,
    /// The topology has listed it under this id, so its absence from there means that it was removed.
    joined_as: Option<ServerId>,
}

impl<'a> Servers<'a> {
    pub fn new(
        folder: &'a Folder,
        launcher: Launcher,
        watch: Watch,
        common_args: Vec<OsString>,
        has_tls: bool,
    ) -> Self {
        Self { folder, launcher, watch, common_args, has_tls, running: BTreeMap::new() }
    }

    /// Those that have a folder, those that have lost theirs, and those that a new cluster lacks.
    pub fn wanted(&self) -> Result<BTreeSet<Place>> {
        let mut places = BTreeSet::from_iter(self.folder.places()?);
        let shape = &self.folder.shape;
        for group in (1..=shape.first_groups).filter(|_| !self.watch.borrow().is_assigned()) {
            places.extend((1..=1 + shape.replicas).map(|number| Place { group, number }));
        }
        let topology = self.watch.borrow().clone();
        for &group in topology.groups.keys() {
            let place = |number| Place { group, number };
            // Other groups, and further servers of these, may have been started by hand.
            let Some(dir) = self.folder.dir_of(place(1)).parent().filter(|dir| dir.is_dir()).map(Path::to_owned) else {
                continue;
            };
            let present = places.iter().filter(|place| place.group == group).count();
            let listed = topology.groups[&group].servers.len().min(1 + shape.replicas as usize);
            let free = orphans(&topology, group, &dir).into_iter().filter(|it| TcpListener::bind(&it.addr).is_ok());
            let lost = free.count().min(listed.saturating_sub(present));
            places.extend(Vec::from_iter((1..).map(place).filter(|place| !places.contains(place)).take(lost)));
        }
        Ok(places)
    }

    /// Names this server unless it has joined since the topology `before`.
    pub fn unless_joined(&self, place: Place, before: &Topology) -> Option<String> {
        let run = |topology| entry(topology, place.group, &self.folder.dir_of(place)).map(|server| server.run);
        let now = self.watch.borrow().clone();
        run(&now).is_none_or(|new| Some(new) == run(before)).then(|| name(place))
    }

    /// Stops the servers that were removed, and gives servers to each group that was added.
    pub async fn follow(&mut self, topology: &Topology) -> Result<()> {
        let mut removed = Vec::new();
        for (&place, running) in &mut self.running {
            // A file that cannot be read just now is no reason to take a server away.
            let Ok(Some(identity)) = Identity::read(&self.folder.dir_of(place)) else { continue };
            let is_listed = topology.groups.get(&place.group).is_some_and(|it| it.server(identity.server).is_some());
            let joined_as = std::mem::replace(&mut running.joined_as, is_listed.then_some(identity.server));
            if joined_as == Some(identity.server) && !is_listed {
                removed.push(place);
            }
        }
        for (place, running) in removed.into_iter().filter_map(|place| self.running.remove_entry(&place)) {
            running.process.stop().await;
            let dir = self.folder.set_aside(place)?;
            info!("{} was removed and has stopped; its files are in {}", name(place), dir.display());
        }
        for (&id, group) in &topology.groups {
            if group.epoch == 0 && self.numbers(id).next().is_none() {
                info!("starting the servers of group {id}");
                self.fill(id)?;
            }
        }
        Ok(())
    }

    pub fn add(&mut self, group: GroupId) -> Result<()> {
        self.start(Place { group, number: self.numbers(group).max().unwrap_or(0) + 1 })
    }

    fn fill(&mut self, group: GroupId) -> Result<()> {
        (0..=self.folder.shape.replicas).try_for_each(|_| self.add(group))
    }

    fn numbers(&self, group: GroupId) -> impl Iterator<Item = u32> {
        self.running.keys().filter(move |place| place.group == group).map(|place| place.number)
    }

    pub fn start(&mut self, place: Place) -> Result<()> {
        let dir = self.folder.dir_of(place);
        std::fs::create_dir_all(&dir).with_context(|| format!("cannot create {}", dir.display()))?;
        let (log, watch, common_args) = (dir.join("server.log"), self.watch.clone(), self.common_args.clone());
        let (has_tls, siblings) = (self.has_tls, dir.parent().map(Path::to_owned).unwrap_or_default());
        let args = move || {
            // It may have been lost since the last run. If this fails, so does opening the log, which says why.
            let _ = std::fs::create_dir_all(&dir);
            // A server keeps its port for as long as nothing else takes it.
            let topology = watch.borrow().clone();
            let own = entry(&topology, place.group, &dir);
            let mut orphans = own.is_none().then(|| orphans(&topology, place.group, &siblings)).into_iter().flatten();
            let bind = |old: &Server| TcpListener::bind(&old.addr).ok();
            let old = own.and_then(bind).or_else(|| orphans.find_map(bind));
            // To a server `--port 0` means any port, but `--tls-port 0` means none.
            let listener = old.or_else(|| TcpListener::bind("127.0.0.1:0").ok().filter(|_| has_tls));
            let port = listener.and_then(|listener| listener.local_addr().ok()).map_or(0, |addr| addr.port());
            let port = format!("--{}port={port}", if has_tls { "tls-" } else { "" });
            let own = ["--group".into(), place.group.to_string().into(), port.into()];
            [&common_args[..], &own, &["--dir".into(), dir.clone().into()]].concat()
        };
        self.running.insert(place, Running { process: self.launcher.start(name(place), log, args), joined_as: None });
        Ok(())
    }

    /// The first server that is not yet ready, leaving out replicas that catch up unless `with_replicas`.
    pub async fn first_not_ready(&self, topology: &Topology, with_replicas: bool) -> Option<String> {
        for (&place, running) in &self.running {
            let Some(server) = entry(topology, place.group, &self.folder.dir_of(place)) else {
                return Some(name(place));
            };
            let group = &topology.groups[&place.group];
            let is_ready = |report: Report| {
                (report.pid, report.run) == (running.process.pid(), server.run)
                    && report.topology_version >= topology.version
                    && report.ready
            };
            if (with_replicas || group.primary == Some(server.id))
                && !(server.standing.is_in_sync() && report(topology, server).await.is_ok_and(is_ready))
            {
                return Some(name(place));
            }
        }
        None
    }

    pub async fn stop(self) {
        for stopping in Vec::from_iter(self.running.into_values().map(|running| running.process.stop())) {
            stopping.await;
        }
    }
}

fn name(place: Place) -> String {
    format!("server {} of group {}", place.number, place.group)
}

/// What the topology says about the server whose folder is `dir`.
fn entry<'t>(topology: &'t Topology, group: GroupId, dir: &Path) -> Option<&'t Server> {
    topology.groups.get(&group)?.server(Identity::read(dir).ok()??.server)
}

/// The group's servers whose folders are not in `dir`. One that has lost its folder shows that by taking its old address.
fn orphans<'t>(topology: &'t Topology, group: GroupId, dir: &Path) -> Vec<&'t Server> {
    let folders = dir.read_dir().into_iter().flatten().flatten();
    let present = Vec::from_iter(folders.filter_map(|folder| Some(entry(topology, group, &folder.path())?.id)));
    let servers = topology.groups.get(&group).into_iter().flat_map(|group| &group.servers);
    servers.filter(|server| !present.contains(&server.id)).collect()
}

async fn report(topology: &Topology, server: &Server) -> std::io::Result<Report> {
    Peer::ask_once(server, topology, &Request::Report { wait_ms: 0 }, Duration::from_secs(2)).await
}
