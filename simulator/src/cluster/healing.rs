//! Once the faults have stopped, the cluster must become whole with no more help than the manual asks of an operator.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use kiloslot_dashboard::api::status::Status;
use kiloslot_host::time::sleep;
use kiloslot_proto::topology::{Standing, Topology};
use serde_json::{Value, json};

use super::{Cluster, Role, Seat};
use crate::connection::{Connection, text_of};
use crate::say;
use crate::world::{now, world};

const PATIENCE: Duration = Duration::from_secs(60);
const PAUSE: Duration = Duration::from_millis(250);
/// An operator gives the cluster this long before each round of help.
const OPERATOR_PERIOD: Duration = Duration::from_secs(2);
/// Fields of INFO that are 0 on a primary when no client is connected.
const LEFTOVERS: [&str; 3] = ["cross_group_open_branches", "cross_group_kept_decisions", "blocked_clients"];

/// Tries again until `check` passes, and otherwise gives its last error.
pub async fn eventually(what: &str, patience: Duration, check: impl AsyncFn() -> Result<()>) -> Result<()> {
    let deadline = now() + patience;
    loop {
        match check().await {
            Err(error) if now() > deadline => bail!("{what} within {patience:?}: {error:#}"),
            Err(_) => sleep(PAUSE).await,
            Ok(()) => return Ok(()),
        }
    }
}

impl Cluster {
    /// Waits until every slot is served, every server is in sync, and nothing moves.
    pub async fn heal(&'static self) -> Result<()> {
        let helped_at = std::cell::Cell::new(now());
        let check = async || {
            world().network.with(|network| network.probe_all());
            if now() - helped_at.get() > OPERATOR_PERIOD {
                self.help().await;
                helped_at.set(now());
            }
            self.check_topology(&self.topology())?;
            self.check_status(&self.status().await?)
        };
        eventually("the cluster has not healed", PATIENCE, check).await
    }

    fn check_topology(&self, topology: &Topology) -> Result<()> {
        for seat in self.seats() {
            let failure = seat.failure.borrow();
            seat.process().with_context(|| format!("{} is down: {}", seat.name, failure.as_deref().unwrap_or("")))?;
        }
        ensure!(topology.is_assigned(), "the slots have no owners");
        for (&id, group) in &topology.groups {
            ensure!(group.servers.is_empty() || group.serving().is_some(), "group {id} has no primary");
            let behind = group.servers.iter().find(|server| !server.standing.is_in_sync());
            behind.map_or(Ok(()), |server| bail!("{} is not in sync", server.addr))?;
            let seats = self.with_role(Role::Server(id)).count();
            ensure!(group.servers.len() == seats, "group {id} lists {} of its {seats} servers", group.servers.len());
        }
        ensure!(topology.moves.is_empty(), "a move does not end");
        Ok(())
    }

    fn check_status(&self, status: &Status) -> Result<()> {
        let version = self.topology().version;
        ensure!(
            status.topology_version == version,
            "a dashboard has version {}, not {version}",
            status.topology_version
        );
        for server in status.groups.iter().flat_map(|group| &group.servers) {
            let fault = server.error.as_ref().or(server.disk_fault.as_ref()).or(server.doubt.as_ref());
            fault.map_or(Ok(()), |fault| bail!("{}: {fault}", server.addr))?;
            ensure!(server.ready && server.topology_version == version, "{} is not ready", server.addr);
        }
        Ok(())
    }

    async fn help(&'static self) {
        self.servers().filter(|seat| !seat.is_claimed()).for_each(|seat| self.put_right(seat));
        let topology = self.topology();
        if topology.moves.iter().any(|m| m.paused || m.max_bytes_per_second.is_some()) {
            _ = self.order("PATCH /moves", json!({"paused": false, "max_bytes_per_second": 0})).await;
        }
        for (&id, group) in &topology.groups {
            let seats = Vec::from_iter(self.with_role(Role::Server(id)));
            let is_gone =
                |entry: &&kiloslot_proto::topology::Server| seats.iter().all(|seat| seat.server_id() != Some(entry.id));
            if seats.is_empty() {
                _ = self.order(&format!("DELETE /groups/{id}"), Value::Null).await;
            } else if self.losses.is_excused() && group.serving().is_none_or(|primary| is_gone(&primary)) {
                _ = self.order(&format!("POST /groups/{id}/promote"), json!({"force": true})).await;
            } else {
                for entry in group.servers.iter().filter(is_gone).filter(|entry| entry.standing == Standing::Behind) {
                    _ = self.order(&format!("DELETE /groups/{id}/servers/{}", entry.id), Value::Null).await;
                }
            }
        }
    }

    /// Has a server run on the folder that the topology counts on, or on an empty one if its own is refused.
    pub fn put_right(&self, seat: &'static Seat) {
        let topology = self.topology();
        let Some(group) = seat.group().and_then(|group| topology.groups.get(&group)) else { return seat.retire() };
        let is_members = |folder: &std::path::PathBuf| {
            let identity = seat.identity_in(folder)?;
            let entry = group.server(identity.server).filter(|entry| entry.standing != Standing::Behind)?;
            entry.folder_run.is_none_or(|run| identity.runs.contains(&run)).then_some(())
        };
        let needed = seat.folders().into_iter().find(|folder| is_members(folder).is_some());
        let failure = seat.failure.borrow().clone().unwrap_or_default();
        let entry = seat.server_id().and_then(|id| group.server(id));
        let is_listed = entry.is_some_and(|entry| entry.addr == seat.addr.get().to_string());
        match needed {
            _ if failure.contains("is a copy") && !is_listed => {
                seat.kill();
                seat.lose_folder();
            }
            Some(folder) if folder != seat.folder() => seat.kill_and_use(folder),
            None if failure.contains(" belongs to ") && !is_listed => seat.kill_and_use(seat.add_folder(None)),
            _ if !is_listed && seat.has_run_for(OPERATOR_PERIOD) => seat.kill(),
            _ => return,
        }
        seat.failure.take();
        say!("operator", "restarts {}", seat.name);
        seat.start();
    }

    /// With no client left, no lock, vote, decision or waiter may remain, and no server may hold other keys than its
    /// group's.
    pub async fn check_leftovers(&self) -> Result<()> {
        let check = async || {
            world().network.with(|network| network.probe_all());
            let mut keys_by_group = BTreeMap::new();
            for seat in self.servers() {
                let info = info(seat).await?;
                for name in LEFTOVERS {
                    let value = field(&info, name).with_context(|| format!("INFO has no {name}"))?;
                    ensure!(value == "0", "{} has {name}:{value}", seat.name);
                }
                let keys = count_keys(&info);
                let others = *keys_by_group.entry(seat.group()).or_insert(keys);
                ensure!(keys == others, "{} has {keys} keys, and another server of its group {others}", seat.name);
            }
            let mut proxy =
                Connection::open(self.with_role(Role::Proxy).next().context("no proxy")?.addr.get()).await?;
            let mut served = 0;
            for database in crate::plan::DATABASES {
                proxy.call(&["SELECT", &database.to_string()]).await?;
                served += text_of(&proxy.call(&["DBSIZE"]).await?).parse::<u64>().context("DBSIZE has failed")?;
            }
            let held: u64 = keys_by_group.values().sum();
            ensure!(held == served, "the groups hold {held} keys, and serve {served}");
            Ok(())
        };
        eventually("the cluster has not come to rest", PATIENCE, check).await
    }
}

/// Leaves out the sections that tell of the real machine.
pub async fn info(seat: &Seat) -> Result<String> {
    Ok(text_of(&Connection::open(seat.addr.get()).await?.call(&["INFO", "clients", "stats", "keyspace"]).await?))
}

pub fn field<'a>(info: &'a str, name: &str) -> Option<&'a str> {
    info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
}

fn count_keys(info: &str) -> u64 {
    info.lines().filter_map(|line| line.split_once(":keys=")?.1.split(',').next()?.parse::<u64>().ok()).sum()
}
