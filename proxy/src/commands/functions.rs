//! Libraries of functions. The owner of slot 0 has the cluster's, and every other group keeps a copy of its.
//!
//! A change is judged there, and then the whole set is copied. So a copy that missed one change is mended by the next,
//! and two changes at once cannot leave groups that disagree. A move gives a new group its first copy.

use bytes::Bytes;
use kiloslot_proto::resp::OwnedRequest;
use kiloslot_proto::topology::GroupId;

use crate::failure::Result;
use crate::routes::Target;
use crate::tasks::{CallOptions, Task};
use crate::value;

const KEEPER: Target = Target::Slot(0);

/// FUNCTION LIST and FUNCTION DUMP.
pub async fn read(task: Task) -> Result<Bytes> {
    task.call(KEEPER, &task.request, CallOptions::REPEATABLE).await
}

/// FUNCTION LOAD and RESTORE.
pub async fn add(task: Task) -> Result<Bytes> {
    let reply = value::checked(task.call(KEEPER, &task.request, CallOptions::ONCE).await?)?;
    copy_to_all(&task).await.map(|()| reply)
}

/// FUNCTION DELETE and FLUSH.
pub async fn remove(task: Task) -> Result<Bytes> {
    let reply = value::checked(task.call(KEEPER, &task.request, CallOptions::ONCE).await?)?;
    // A server that is out of memory takes these, and would refuse a copy.
    futures_util::future::join_all(others(&task).map(|group| task.try_briefly(Target::Group(group), &task.request)))
        .await;
    copy_to_all(&task).await.map(|()| reply)
}
fn others(task: &Task) -> impl Iterator<Item = GroupId> + use<> {
    let keeper = task.routes().of_slot(0).group;
    task.groups().into_iter().filter(move |&group| group != keeper)
}

/// Returns once every group has what the keeper has.
pub async fn copy_to_all(task: &Task) -> Result<()> {
    let dump = OwnedRequest::from_args(["FUNCTION", "DUMP"]);
    loop {
        let wanted = value::checked(task.call(KEEPER, &dump, CallOptions::REPEATABLE).await?)?;
        let restore = OwnedRequest::from_args([b"FUNCTION", &b"RESTORE"[..], value::text(&wanted), b"FLUSH"]);
        let copies = others(task).map(async |group| {
            let target = Target::Group(group);
            if !task.routes().owns_slots(group) {
                // It may be stopped at any time, and gets a copy with its first slots.
                task.try_briefly(target, &restore).await;
            } else if task.call(target, &dump, CallOptions::REPEATABLE).await? != wanted {
                return value::checked(task.call(target, &restore, CallOptions::REPEATABLE).await?).map(|_| true);
            }
            Ok(false)
        });
        // Only a pass that finds nothing to do shows that no older copy has landed on top of a newer.
        if !futures_util::future::try_join_all(copies).await?.contains(&true) {
            return Ok(());
        }
    }
}
