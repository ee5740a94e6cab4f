//! The cluster under test, as its operator sees it: seats that a supervisor keeps filled, the topology, and the API.

mod api;
pub mod healing;
pub mod losses;
mod seat;
mod watch;

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::time::Duration;

use kiloslot_host::task::spawn_local;
use kiloslot_host::time::sleep;
use kiloslot_proto::topology::{ClusterId, GroupId, HashKey, Secret, Topology};

use self::losses::Losses;
pub use self::seat::{Claim, Role, Seat};
pub use self::watch::Timeline;
use crate::plan::Plan;
use crate::world::{COORDINATOR, MOST_NODES, world};

const SUPERVISOR_PERIOD: Duration = Duration::from_millis(300);

pub struct Cluster {
    pub plan: Plan,
    pub losses: Losses,
    pub timeline: Timeline,
    /// Whether the operator keeps every process from starting, as while the coordinator is being restored.
    pub holds_starts: Cell<bool>,
    seats: RefCell<Vec<&'static Seat>>,
}

impl Cluster {
    /// Starts every process.
    pub fn start(plan: Plan) -> &'static Self {
        let (losses, timeline, holds_starts, seats) = Default::default();
        let cluster: &Self = Box::leak(Box::new(Self { plan, losses, timeline, holds_starts, seats }));
        spawn_local(cluster.follow_topology(world().coordinator.with(|store| store.observe())));
        if cluster.plan.starts_at_first_level {
            world().coordinator.with(|store| store.replace(Some(topology_of_first_level().into())));
        }
        let Plan { groups, spare_groups, replicas, proxies, dashboards, .. } = cluster.plan;
        let servers = (1..=groups + spare_groups).flat_map(|group| vec![Role::Server(group); 1 + replicas]);
        for role in vec![Role::Dashboard; dashboards].into_iter().chain(servers).chain(vec![Role::Proxy; proxies]) {
            cluster.add_seat(role).inspect(|seat| seat.start());
        }
        spawn_local(cluster.supervise());
        cluster
    }

    /// It has a node of its own, while there are any.
    pub fn add_seat(&'static self, role: Role) -> Option<&'static Seat> {
        let mut seats = self.seats.borrow_mut();
        let node = Some(COORDINATOR + 1 + seats.len()).filter(|&node| node < MOST_NODES)?;
        Some(*seats.push_mut(Box::leak(Box::new(Seat::new(self, role, node)))))
    }

    async fn supervise(&self) {
        loop {
            sleep(SUPERVISOR_PERIOD).await;
            self.seats().filter(|seat| !seat.is_claimed()).for_each(Seat::start);
        }
    }

    /// Those that are in use.
    pub fn seats(&self) -> impl Iterator<Item = &'static Seat> + use<> {
        self.seats.borrow().clone().into_iter().filter(|seat| !seat.is_retired.get())
    }

    pub fn retired_seats(&self) -> impl Iterator<Item = &'static Seat> + use<> {
        self.seats.borrow().clone().into_iter().filter(|seat| seat.is_retired.get())
    }

    pub fn with_role(&self, role: Role) -> impl Iterator<Item = &'static Seat> + use<> {
        self.seats().filter(move |seat| seat.role == role)
    }

    pub fn servers(&self) -> impl Iterator<Item = &'static Seat> + use<> {
        self.seats().filter(|seat| matches!(seat.role, Role::Server(_)))
    }

    pub fn primary(&self, group: GroupId) -> Option<&'static Seat> {
        let id = self.topology().groups.get(&group)?.primary?;
        self.with_role(Role::Server(group)).find(|seat| seat.server_id() == Some(id))
    }

    /// The last one that the coordinator stored.
    pub fn topology(&self) -> Arc<Topology> {
        self.timeline.newest().unwrap_or_else(|| Topology::new(<_>::default(), <_>::default(), <_>::default()).into())
    }
}

fn topology_of_first_level() -> Topology {
    use kiloslot_host::process::random;
    let topology = Topology::new(ClusterId(random()), HashKey(random()), Secret(random()));
    let mut json = serde_json::to_value(topology).expect("a topology is JSON");
    (json["format"], json["version"]) = (1.into(), 1.into());
    Topology::decode(json.to_string().as_bytes()).expect("an empty topology fits any level")
}
