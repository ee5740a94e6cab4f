//! What operators do meanwhile, through the dashboards' API.

use std::time::Duration;

use kiloslot_host::time::sleep;
use kiloslot_proto::topology::{GroupId, Level};
use serde_json::{Value, json};

use super::Storm;
use super::processes::stop_in_good_order;
use crate::cluster::healing::eventually;
use crate::cluster::{Role, Seat};
use crate::connection::Connection;
use crate::draw::{self, one_of, percent};
use crate::struck;

const MOST_GROUPS: usize = 4;
const MOST_SERVERS_IN_A_GROUP: usize = 3;
/// How long an operator waits for a step before giving up on the rest.
const PATIENCE: Duration = Duration::from_secs(6);

impl Storm {
    /// `None` unless it is known to have been done.
    async fn order(&self, route: &str, body: Value) -> Option<Value> {
        self.may_operate()?;
        self.cluster.order(route, body).await.ok()?.ok()
    }

    fn may_operate(&self) -> Option<()> {
        (!self.is_restoring.get()).then_some(())
    }

    async fn wait_for(&self, condition: impl Fn() -> bool) -> Option<()> {
        eventually("", PATIENCE, async || condition().then_some(()).ok_or_else(|| anyhow::anyhow!(""))).await.ok()
    }

    fn is_whole(&self, group: GroupId) -> bool {
        let (topology, seats) = (self.cluster.topology(), self.cluster.with_role(Role::Server(group)).count());
        let in_sync =
            topology.groups.get(&group).map(|it| it.servers.iter().filter(|it| it.standing.is_in_sync()).count());
        in_sync == Some(seats)
    }
}

fn rate() -> Option<u64> {
    percent(20).then(|| draw::scale(2000, 1_000_000))
}

/// To or from the group in focus.
pub async fn migrate(storm: &Storm) -> Option<()> {
    let (topology, near) = (storm.cluster.topology(), storm.server()?.group()?);
    let other = draw::any(topology.groups.keys().copied().filter(|&id| id != near))?;
    let (from, to) = if topology.slots_of(near).is_empty() || percent(40) { (other, near) } else { (near, other) };
    let owned = topology.slots_of(from);
    let slots = owned
        .iter()
        .skip(fastrand::usize(..=owned.len() / 2) * usize::from(percent(60)))
        .take(one_of(&[60, 250, 1024]));
    let slots = Some(slots.collect::<kiloslot_proto::slot::SlotSet>()).filter(|slots| !slots.is_empty())?;
    struck!("move");
    storm.order("POST /moves", json!({"slots": slots.to_string(), "to": to, "max_bytes_per_second": rate()})).await?;
    storm.rush();
    Some(())
}

pub async fn steer_moves(storm: &Storm) -> Option<()> {
    if storm.cluster.topology().moves.is_empty() {
        migrate(storm).await?;
        sleep(draw::millis(1, 200)).await;
    }
    if percent(60) {
        struck!("move cancelled");
        return storm.order("DELETE /moves", Value::Null).await.map(drop);
    }
    struck!("move paused");
    storm.order("PATCH /moves", json!({"paused": true})).await?;
    storm.last().await;
    storm.order("PATCH /moves", json!({"paused": false})).await.map(drop)
}

pub async fn rebalance(storm: &Storm) -> Option<()> {
    struck!("rebalance");
    storm.order("POST /rebalance", json!({"by": one_of(&["slots", "memory", "load"])})).await.map(drop)
}

pub async fn promote(storm: &Storm) -> Option<()> {
    let seat = storm.server().filter(|seat| storm.cluster.with_role(seat.role).count() > 1)?;
    let server =
        draw::any(storm.cluster.with_role(seat.role)).filter(|_| percent(30)).map(|it| it.addr.get().to_string());
    struck!("planned switch");
    storm.order(&format!("POST /groups/{}/promote", seat.group()?), json!({"server": server})).await.map(drop)
}

/// Of a replica that is in sync, which loses nothing. The dashboard may know better, and then says so.
pub async fn force_promotion(storm: &Storm) -> Option<()> {
    let (id, topology) = (storm.may_operate().and(storm.server())?.group()?, storm.cluster.topology());
    let replica = draw::any(topology.groups.get(&id)?.replicas().filter(|server| server.standing.is_in_sync()))?;
    struck!("forced promotion", "of {}", replica.addr);
    let body = json!({"server": replica.id.to_string(), "force": true});
    match storm.cluster.order(&format!("POST /groups/{id}/promote"), body).await {
        Ok(Ok(answer)) if answer["loss"].is_null() => {}
        Ok(Err(_)) => {}
        Ok(Ok(_)) | Err(_) => storm.cluster.losses.excuse("a forced promotion may have accepted a loss"),
    }
    Some(())
}

/// One step of a rolling restart.
pub async fn restart(storm: &Storm) -> Option<()> {
    let seat = storm.server().filter(|seat| storm.cluster.with_role(seat.role).count() > 1)?;
    let (group, seat) = (seat.group().filter(|&group| storm.is_whole(group))?, storm.claim(seat)?);
    struck!("rolling restart", "{}", seat.name);
    stop_in_good_order(&seat).await;
    seat.start();
    sleep(Duration::from_millis(200)).await;
    storm.wait_for(|| storm.is_whole(group)).await
}

pub async fn add_replica(storm: &Storm) -> Option<()> {
    let role = storm.may_operate().and(storm.server())?.role;
    let seat =
        (storm.cluster.with_role(role).count() < MOST_SERVERS_IN_A_GROUP).then(|| storm.cluster.add_seat(role))??;
    struck!("replica added", "{}", seat.name);
    seat.start();
    Some(())
}

/// It may be started again on its folder.
pub async fn remove_replica(storm: &Storm) -> Option<()> {
    let seat = storm.server().filter(|seat| storm.cluster.may_damage(&[seat]))?.claim()?;
    let route = format!("DELETE /groups/{}/servers/{}", seat.group()?, seat.server_id()?);
    let (topology, id) = (storm.cluster.topology(), seat.server_id());
    topology.groups.get(&seat.group()?).filter(|group| group.primary != id)?;
    struck!("replica removed", "{}", seat.name);
    storm.order(&route, Value::Null).await?;
    storm.last().await;
    if storm.cluster.with_role(seat.role).count() > storm.cluster.plan.min_in_sync
        && percent(50)
        && !storm.is_restoring.get()
    {
        seat.retire();
    } else {
        seat.kill();
    }
    Some(())
}

/// It takes the lowest free number, which may be that of a group that was removed.
pub async fn add_group(storm: &Storm) -> Option<()> {
    let cluster = storm.cluster;
    let is_free = |&id: &GroupId| {
        !cluster.topology().groups.contains_key(&id) && cluster.with_role(Role::Server(id)).count() == 0
    };
    let id = storm.may_operate().and((1..=MOST_GROUPS as GroupId).find(is_free))?;
    struck!("group added", "{id}");
    (0..=cluster.plan.replicas).filter_map(|_| cluster.add_seat(Role::Server(id))).for_each(Seat::start);
    storm.wait_for(|| cluster.topology().groups.get(&id).is_some_and(|group| group.serving().is_some())).await?;
    let first = fastrand::u16(..600);
    storm.order("POST /moves", json!({"slots": format!("{first}-{}", first + 400), "to": id})).await.map(drop)
}

pub async fn remove_group(storm: &Storm) -> Option<()> {
    let (cluster, id) = (storm.cluster, storm.server()?.group()?);
    (cluster.topology().groups.len() > 1).then_some(())?;
    struck!("group drained", "{id}");
    storm.order(&format!("POST /groups/{id}/drain"), json!({})).await?;
    storm.wait_for(|| cluster.topology().holds_nothing(id)).await?;
    let seats = cluster.with_role(Role::Server(id)).map(Seat::claim).collect::<Option<Vec<_>>>()?;
    storm.order(&format!("DELETE /groups/{id}"), Value::Null).await?;
    struck!("group removed", "{id}");
    sleep(draw::millis(if cluster.plan.allows_errors() { 1 } else { 500 }, 1000)).await;
    storm.may_operate()?;
    seats.into_iter().for_each(|seat| seat.retire());
    if percent(60) { add_group(storm).await } else { Some(()) }
}

pub async fn rewrite_files(storm: &Storm) -> Option<()> {
    let (seat, command) = (storm.server()?, one_of(&["BGREWRITEAOF", "BGREWRITEAOF", "BGSAVE"]));
    (storm.cluster.plan.has_aof()).then_some(())?;
    struck!("files rewritten", "{command} at {}", seat.name);
    Connection::open(seat.addr.get()).await.ok()?.call(&[command]).await.ok().map(drop)
}

pub async fn restore_intact_topology(storm: &Storm) -> Option<()> {
    let export = draw::any(storm.cluster.timeline.all())?.export();
    struck!("needless restore", "of version {}", export.version);
    storm.order("PUT /topology", json!(export)).await.map(drop)
}

pub async fn finish_upgrade(storm: &Storm) {
    let plan = &storm.cluster.plan;
    for _ in 0..if plan.starts_at_first_level && percent(80) { 3 } else { 0 } {
        sleep(draw::up_to(plan.length / 2)).await;
        if storm.cluster.topology().level() < Level::TOP {
            struck!("upgrade finish");
            storm.rush();
            storm.order("POST /upgrade/finish", json!({})).await;
        }
    }
}
