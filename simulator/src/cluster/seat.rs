//! A place for a process: its node, its address, its settings and, for a server, its folders.

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{Args, FromArgMatches};
use kiloslot_coordinator::identity::{self, Identity};
use kiloslot_proto::topology::{GroupId, ServerId};

use super::Cluster;
use crate::say;
use crate::world::disks::Inode;
use crate::world::network::ip_of;
use crate::world::processes::{self, Pid};
use crate::world::{COORDINATOR, Node, now, world};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Server(GroupId),
    Proxy,
    Dashboard,
}

pub struct Seat {
    pub name: String,
    pub role: Role,
    pub node: Node,
    pub addr: Cell<SocketAddr>,
    /// Settings for the next start, beyond the usual ones.
    pub odd_settings: RefCell<Vec<(&'static str, String)>>,
    pub is_retired: Cell<bool>,
    /// Why the last process to end did so, if that was an error.
    pub failure: RefCell<Option<String>>,
    cluster: &'static Cluster,
    settings: Vec<(&'static str, String)>,
    /// All that it has had, the oldest first, and which is in use.
    folders: RefCell<Vec<PathBuf>>,
    folder: RefCell<PathBuf>,
    process: Cell<Option<Pid>>,
    started_at: Cell<Duration>,
    is_claimed: Cell<bool>,
}

/// The right to stop and start a seat's process. The supervisor leaves it alone meanwhile.
pub struct Claim(pub &'static Seat);

impl Deref for Claim {
    type Target = &'static Seat;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.0.is_claimed.set(false);
    }
}

impl Seat {
    pub(super) fn new(cluster: &'static Cluster, role: Role, node: Node) -> Self {
        let (name, settings) = match role {
            Role::Server(group) => (format!("server{}.g{group}", node + 1), cluster.plan.server_settings()),
            Role::Proxy => (format!("proxy{}", node + 1), cluster.plan.proxy_settings()),
            Role::Dashboard => (format!("dashboard{}", node + 1), cluster.plan.dashboard_settings()),
        };
        let seat = Self {
            name,
            role,
            node,
            addr: Cell::new((ip_of(node), 7000).into()),
            odd_settings: RefCell::default(),
            is_retired: false.into(),
            failure: RefCell::default(),
            cluster,
            settings,
            folders: RefCell::default(),
            folder: RefCell::default(),
            process: Cell::default(),
            started_at: Cell::default(),
            is_claimed: false.into(),
        };
        seat.use_folder(seat.add_folder(None));
        seat
    }

    pub fn group(&self) -> Option<GroupId> {
        if let Role::Server(group) = self.role { Some(group) } else { None }
    }

    pub fn process(&self) -> Option<Pid> {
        self.process.get().filter(|&id| world().processes.with(|processes| processes.is_alive(id)))
    }

    pub fn is_claimed(&self) -> bool {
        self.is_claimed.get()
    }

    pub fn claim(&'static self) -> Option<Claim> {
        (!self.is_retired.get() && !self.is_claimed.replace(true)).then(|| Claim(self))
    }

    /// Unless a process runs already.
    pub fn start(&'static self) {
        if self.process().is_some() || self.cluster.holds_starts.get() || self.is_retired.get() {
            return;
        }
        let (role, args) = (self.role, self.arguments());
        say!(&self.name, "starts at {}{}", self.addr.get(), self.describe_oddities());
        let main = move || {
            let outcome = match role {
                Role::Server(_) => kiloslot_server::run_embedded(args.into_iter().map(Into::into).collect()),
                Role::Proxy => kiloslot_proxy::run(parse(args)),
                Role::Dashboard => kiloslot_dashboard::run(parse(args)),
            };
            let failure = outcome.err().map(|error| format!("{error:#}"));
            say!(&self.name, "exits: {}", failure.as_deref().unwrap_or("in good order"));
            // A twin that was turned away bears the identity of a server which has lost nothing.
            if !failure.as_ref().is_some_and(|why| why.contains("is a copy")) {
                self.cluster.note_end_of_process(self);
            }
            self.failure.replace(failure);
        };
        self.started_at.set(now());
        self.process.set(Some(processes::start(&self.name, self.node, main)));
    }

    fn describe_oddities(&self) -> String {
        let folder = (self.folders.borrow().len() > 1).then(|| format!(" in {}", self.folder().display()));
        let settings = self.odd_settings.borrow();
        folder.into_iter().chain(settings.iter().map(|(name, value)| format!(" with {name} {value}"))).collect()
    }

    fn arguments(&self) -> Vec<String> {
        let (addr, plan) = (self.addr.get(), &self.cluster.plan);
        let mut flags = vec![("coordinator", format!("etcd://{}", ip_of(COORDINATOR)))];
        let settings = self.settings.iter().cloned().chain(self.odd_settings.borrow().clone());
        if let Role::Server(group) = self.role {
            flags.extend([("group", group.to_string()), ("dir", self.folder().display().to_string())]);
            flags.extend([("bind", addr.ip().to_string()), ("port", addr.port().to_string())]);
            flags.extend(settings);
        } else {
            flags.push(("listen", addr.to_string()));
            flags.extend((self.role == Role::Dashboard).then(|| ("groups", plan.groups.to_string())));
            flags.extend(settings.map(|(name, value)| ("set", format!("{name}={value}"))));
        }
        flags.into_iter().flat_map(|(name, value)| [format!("--{name}"), value]).collect()
    }

    /// SIGKILL.
    pub fn kill(&self) {
        if let Some(id) = self.process() {
            processes::kill(id);
            self.failure.take();
            self.cluster.note_end_of_process(self);
        }
    }

    pub fn kill_and_use(&self, folder: PathBuf) {
        self.kill();
        self.use_folder(folder);
    }

    pub fn has_run_for(&self, span: Duration) -> bool {
        self.process().is_some() && now() - self.started_at.get() >= span
    }

    pub fn retire(&self) {
        self.kill();
        self.is_retired.set(true);
    }

    pub fn folder(&self) -> PathBuf {
        self.folder.borrow().clone()
    }

    pub fn folders(&self) -> Vec<PathBuf> {
        self.folders.borrow().clone()
    }

    /// From the next start on.
    pub fn use_folder(&self, folder: PathBuf) {
        self.folder.replace(folder);
    }

    /// An empty one, or one that [`Seat::copy_folder`] has made for this seat.
    pub fn add_folder(&self, copy: Option<Inode>) -> PathBuf {
        let path = PathBuf::from(format!("/folder{}", self.folders.borrow().len() + 1));
        let made = world().disks.with(|disks| match copy {
            Some(copy) => disks.tree.link(self.node, copy, &path),
            None => disks.tree.create(self.node, &path, true).map(drop),
        });
        made.expect("the name is new");
        self.folders.borrow_mut().push_mut(path).clone()
    }

    /// The folder in use, as it is at this moment.
    pub fn copy_folder(&self, to: &Seat) -> Inode {
        let folder = self.folder();
        world().disks.with(|disks| disks.tree.copy(disks.tree.find(self.node, &folder).expect("it is there"), to.node))
    }

    /// The folder in use is gone for good, and an empty one takes its place.
    pub fn lose_folder(&self) {
        let lost = self.folder();
        world().disks.with(|disks| {
            disks
                .tree
                .remove(self.node, &lost)
                .and_then(|()| disks.tree.create(self.node, &lost, true))
                .expect("it is there")
        });
    }

    pub fn identity_in(&self, folder: &Path) -> Option<Identity> {
        world().disks.with(|disks| {
            let file = disks.tree.find(self.node, &folder.join(identity::FILE_NAME)).ok()?;
            serde_json::from_slice(disks.tree.bytes(file)).ok()
        })
    }

    pub fn server_id(&self) -> Option<ServerId> {
        self.identity_in(&self.folder()).map(|identity| identity.server)
    }
}

fn parse<T: Args + FromArgMatches>(args: Vec<String>) -> T {
    let matches = T::augment_args(clap::Command::new("kiloslot").no_binary_name(true)).get_matches_from(args);
    T::from_arg_matches(&matches).expect("the flags have just been parsed")
}
