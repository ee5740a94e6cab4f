//! Libraries of functions. The owner of slot 0 has the cluster's, and every other group keeps a copy of its.
//!
//! A change is judged there, and then the whole set is copied. So a copy that missed one change is mended by the next,
//! and two changes at once cannot leave groups that disagree. A move gives a new group its first copy.

use bytes::Bytes;
use kiloslot_proto::resp::OwnedRequest;
use kiloslot_proto::topology::GroupId;

use crate::errand::{Errand, Target, Terms, value};
use crate::failure::Result;

const KEEPER: Target = Target::Slot(0);

/// FUNCTION LIST and FUNCTION DUMP.
pub async fn read(errand: Errand) -> Result<Bytes> {
    errand.call(KEEPER, &errand.request, Terms::REPEATABLE).await
}

/// FUNCTION LOAD, DELETE, FLUSH and RESTORE.
pub async fn change(errand: Errand) -> Result<Bytes> {
    let reply = value::checked(errand.call(KEEPER, &errand.request, Terms::ONCE).await?)?;
    if matches!(errand.command.own_name(), "delete" | "flush") {
        // A server that is out of memory takes these, and would refuse a copy.
        let others = others(&errand).map(|group| errand.try_briefly(Target::Group(group), &errand.request));
        futures_util::future::join_all(others).await;
    }
    copy_to_all(&errand).await?;
    Ok(reply)
}

fn others(errand: &Errand) -> impl Iterator<Item = GroupId> + use<> {
    let keeper = errand.worker().routes.of_slot(0).group;
    errand.groups().into_iter().filter(move |&group| group != keeper)
}

/// Returns once every group has what the keeper has.
pub async fn copy_to_all(errand: &Errand) -> Result<()> {
    let dump = OwnedRequest::from_args(["FUNCTION", "DUMP"]);
    loop {
        let wanted = value::checked(errand.call(KEEPER, &dump, Terms::REPEATABLE).await?)?;
        let restore = OwnedRequest::from_args([b"FUNCTION", &b"RESTORE"[..], value::text(&wanted), b"FLUSH"]);
        let copies = others(errand).map(async |group| {
            let target = Target::Group(group);
            let serves = errand.worker().routes.of_group(group).is_some_and(|route| !route.slots.is_empty());
            if !serves {
                // It may be stopped at any time, and gets a copy with its first slots.
                errand.try_briefly(target, &restore).await;
            } else if errand.call(target, &dump, Terms::REPEATABLE).await? != wanted {
                return value::checked(errand.call(target, &restore, Terms::REPEATABLE).await?).map(|_| true);
            }
            Ok(false)
        });
        // Only a pass that finds nothing to do shows that no older copy has landed on top of a newer.
        if !futures_util::future::try_join_all(copies).await?.contains(&true) {
            return Ok(());
        }
    }
}
