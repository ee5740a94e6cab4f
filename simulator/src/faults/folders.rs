//! Servers that start on the wrong folder, at the wrong address or with the wrong settings.

use std::path::PathBuf;

use super::Storm;
use super::processes::stop_in_good_order;
use crate::cluster::{Claim, Role};
use crate::draw::{self, one_of, percent};
use crate::struck;
use crate::world::world;

/// The server runs on `folder` for a while, and then on whichever folder its group needs.
async fn run_on(storm: &Storm, seat: Claim, folder: PathBuf) -> Option<()> {
    let own = seat.folder();
    seat.kill_and_use(folder);
    storm.stay_down(&seat).await;
    seat.start();
    storm.last().await;
    if seat.process().is_none() {
        seat.use_folder(own);
    }
    if !storm.is_restoring.get() && storm.cluster.may_stop(&[&seat]) {
        storm.cluster.put_right(&seat);
    }
    Some(())
}

/// As when its volume was not mounted.
pub async fn start_empty(storm: &Storm) -> Option<()> {
    let seat = storm.claim(storm.server()?).filter(|_| storm.has_guards().is_some() && !storm.is_restoring.get())?;
    struck!("empty folder", "{}", seat.name);
    let folder = seat.add_folder(None);
    run_on(storm, seat, folder).await
}

pub async fn lose_volume(storm: &Storm) -> Option<()> {
    storm.has_guards()?;
    let seat = storm.claim_to_damage(&[storm.server()?])?.remove(0);
    struck!("lost volume", "{}", seat.name);
    seat.kill();
    storm.cluster.damage(&seat);
    storm.stay_down(&seat).await;
    seat.lose_folder();
    seat.start();
    Some(())
}

/// Its folder keeps only its identity.
pub async fn lose_files(storm: &Storm) -> Option<()> {
    storm.has_guards()?;
    let seat = storm.claim_to_damage(&[storm.server()?])?.remove(0);
    struck!("lost files", "{}", seat.name);
    seat.kill();
    storm.cluster.damage(&seat);
    world().disks.with(|disks| {
        let folder = seat.folder();
        ["appendonlydir", "dump.rdb"]
            .into_iter()
            .for_each(|name| drop(disks.tree.remove(seat.node, &folder.join(name))));
        disks.tree.find(seat.node, &folder).map(|folder| disks.tree.sync(folder, 0)).ok()
    })?;
    storm.stay_down(&seat).await;
    seat.start();
    Some(())
}

/// The copy is taken while it runs, or between two runs.
pub async fn start_on_old_copy(storm: &Storm) -> Option<()> {
    let seat = storm.has_guards().and(storm.server())?;
    let stopped = storm.claim(seat).filter(|_| percent(30));
    if let Some(seat) = &stopped {
        stop_in_good_order(seat).await;
    }
    let copy = seat.add_folder(Some(seat.copy_folder(seat)));
    stopped.into_iter().for_each(|seat| seat.start());
    storm.last().await;
    let seat = storm.claim(seat).filter(|_| !storm.is_restoring.get())?;
    struck!("old copy of a folder", "{}", seat.name);
    run_on(storm, seat, copy).await
}

/// A second server on a copy of a live one's folder.
pub async fn start_twin(storm: &Storm) -> Option<()> {
    let seat = storm.has_guards().and(storm.server()).filter(|seat| storm.cluster.with_role(seat.role).count() < 4)?;
    let twin = storm.cluster.add_seat(seat.role)?.claim()?;
    struck!("copy of a live folder", "{} for {}", seat.name, twin.name);
    twin.use_folder(twin.add_folder(Some(seat.copy_folder(&twin))));
    storm.last().await;
    twin.start();
    Some(())
}

pub async fn start_on_foreign_folder(storm: &Storm) -> Option<()> {
    let seat = storm.claim(storm.server()?).filter(|_| storm.has_guards().is_some() && !storm.is_restoring.get())?;
    let others = storm.cluster.servers().filter(|other| other.role != seat.role);
    let other = draw::any(others.chain(storm.cluster.retired_seats()))?;
    struck!("foreign folder", "{} gets that of {}", seat.name, other.name);
    let folder = seat.add_folder(Some(other.copy_folder(&seat)));
    run_on(storm, seat, folder).await
}

pub async fn start_with_other_settings(storm: &Storm) -> Option<()> {
    // The last server to run decides how many databases there are.
    let seat = storm.claim(storm.server()?).filter(|seat| storm.cluster.with_role(seat.role).count() > 1)?;
    struck!("other settings", "{}", seat.name);
    seat.kill();
    seat.odd_settings.replace(vec![one_of(&[("databases", "1".into()), ("databases", "4".into())])]);
    seat.start();
    storm.last().await;
    seat.odd_settings.take();
    seat.kill();
    Some(())
}

pub async fn swap_addresses(storm: &Storm) -> Option<()> {
    let (one, other) = (storm.claim(storm.server()?)?, storm.claim(draw::any(storm.cluster.servers())?)?);
    storm.has_guards().filter(|()| storm.cluster.may_stop(&[&one, &other]))?;
    struck!("swapped addresses", "{} and {}", one.name, other.name);
    one.addr.swap(&other.addr);
    [&one, &other].iter().for_each(|seat| seat.kill());
    for seat in [one, other] {
        storm.stay_down(&seat).await;
        seat.start();
    }
    Some(())
}

/// A server dies, a new one of another group takes its address, and it comes back at another.
pub async fn lend_address(storm: &Storm) -> Option<()> {
    let seat = storm.claim(storm.server()?).filter(|_| storm.has_guards().is_some() && !storm.is_restoring.get())?;
    let groups = storm.cluster.topology().groups.keys().copied().collect::<Vec<_>>();
    let group = draw::any(groups.into_iter().chain([9]).filter(|&group| Some(group) != seat.group()))?;
    let stranger = storm.cluster.add_seat(Role::Server(group))?;
    struck!("reused address", "{} takes that of {}", stranger.name, seat.name);
    seat.kill();
    seat.addr.swap(&stranger.addr);
    stranger.start();
    storm.last().await;
    seat.start();
    Some(())
}
