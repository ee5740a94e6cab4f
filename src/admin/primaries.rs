//! The groups' primaries, as the dashboard knows them, and one moment of them all.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use kiloslot_backup::link::{self, Link, Moment, Refused, Wanted};
use kiloslot_dashboard::api::status::{GroupStatus, Status};
use kiloslot_proto::topology::{GroupId, RunId};

use tokio::runtime::Handle;

use super::Admin;
use super::client::Dashboard;
use super::login::{Login, Url};
use super::remote::Remote;

/// Long enough for a failover.
const PATIENCE: Duration = Duration::from_secs(30);
/// Each try may make clients wait, so tries are far enough apart that they mostly do not.
const RETRY_PAUSE: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub struct Access {
    /// How long a primary may stand still for the others, in each try at a snapshot
    #[arg(long, value_name = "MS", default_value_t = 40, value_parser = clap::value_parser!(u64).range(1..=1000))]
    max_pause: u64,
    #[command(flatten)]
    pub login: Login,
}

/// For threads beside that of the runtime.
#[derive(Clone)]
pub struct Primaries {
    dashboard: Arc<Dashboard>,
    runtime: Handle,
    login: Url,
    hold: Duration,
}

#[derive(Clone, PartialEq)]
pub struct Primary {
    addr: String,
    run: RunId,
}

/// What the dashboard says of a group.
pub struct Seat {
    pub primary: Option<Primary>,
    pub has_slots: bool,
}

impl Primaries {
    pub fn new(admin: &Admin, access: &Access) -> Result<Self> {
        let (login, hold) = (access.login.at("", &admin.certificates)?, Duration::from_millis(access.max_pause));
        Ok(Primaries { dashboard: admin.dashboard.clone(), runtime: Handle::current(), login, hold })
    }

    pub fn seats(&self) -> Result<BTreeMap<GroupId, Seat>> {
        let status: Status = self.runtime.block_on(self.dashboard.get("/status"))?;
        let seat = |group: &GroupStatus| {
            let primary = group.servers.first().filter(|server| server.ready);
            let primary = primary.map(|server| Primary { addr: server.addr.clone(), run: server.run });
            (group.id, Seat { primary, has_slots: group.slot_count > 0 })
        };
        Ok(status.groups.iter().map(seat).collect())
    }

    pub fn connect(&self, primary: &Primary) -> Result<Link> {
        Ok(Link::new(Remote::connect(&self.login.at(&primary.addr))?.stream, primary.run, None))
    }

    /// Tries until the cluster has a moment to give.
    pub fn take_moment(&self, keys: bool, log: bool) -> Result<Moment> {
        let (started, wanted) = (Instant::now(), Wanted { keys, log, hold: self.hold });
        let mut seats = self.seats()?;
        loop {
            match self.try_moment(&seats, wanted) {
                Err(error) if is_lasting(&error) => return Err(error),
                Err(error) if started.elapsed() > PATIENCE => return Err(error.context("cannot take a snapshot")),
                Err(_) => std::thread::sleep(RETRY_PAUSE),
                moment => return moment,
            }
            seats = self.seats().unwrap_or(seats);
        }
    }

    fn try_moment(&self, seats: &BTreeMap<GroupId, Seat>, wanted: Wanted) -> Result<Moment> {
        let mut serving = Vec::new();
        for (group, seat) in seats {
            match &seat.primary {
                // One with no slots may be stopped at any time. If it is needed after all, the try fails.
                Some(primary) if seat.has_slots || self.connect(primary).and_then(|mut it| it.state()).is_ok() => {
                    serving.push(primary)
                }
                None if seat.has_slots => bail!("group {group} has no primary that serves"),
                _ => {}
            }
        }
        link::take_moment(&|| serving.iter().map(|primary| self.connect(primary)).collect(), wanted)
    }
}

fn is_lasting(error: &anyhow::Error) -> bool {
    let is_login = |text: String| ["NOAUTH", "WRONGPASS", "DENIED", "answered AUTH"].iter().any(|it| text.contains(it));
    error.downcast_ref::<Refused>().is_some() || is_login(error.to_string())
}
