//! The questions and reminders that follow a fault.

use std::cell::RefCell;
use std::collections::HashSet;
use std::rc::Rc;

use kiloslot_host::task;
use kiloslot_host::time::timeout;
use kiloslot_proto::topology::GroupId;

use super::home::{Event, FINISH_TIMEOUT, Home};
use crate::transactions::wire::{Answer, Ask, TxId};

pub struct Recovery {
    home: Rc<Home>,
    /// The transactions about which a question is under way, and those about which a reminder is.
    asking: Rc<RefCell<HashSet<TxId>>>,
    reminding: Rc<RefCell<HashSet<TxId>>>,
}

impl Recovery {
    pub fn new(home: Rc<Home>) -> Self {
        Recovery { home, asking: Rc::default(), reminding: Rc::default() }
    }

    /// Asks a branch's home what became of it, and has it finished accordingly.
    pub fn inquire(&self, tx: TxId) {
        let home = self.home.clone();
        spawn_once(&self.asking, tx, async move { inquire(&home, tx).await });
    }

    /// Tells these groups again that it committed.
    pub fn remind(&self, tx: TxId, voters: Vec<GroupId>) {
        let home = self.home.clone();
        spawn_once(&self.reminding, tx, async move { home.announce_commit(tx, &voters).await });
    }
}

fn spawn_once(under_way: &Rc<RefCell<HashSet<TxId>>>, tx: TxId, work: impl Future<Output = ()> + 'static) {
    if under_way.borrow_mut().insert(tx) {
        let under_way = under_way.clone();
        task::spawn_local(async move {
            work.await;
            under_way.borrow_mut().remove(&tx);
        });
    }
}

async fn inquire(home: &Home, tx: TxId) {
    let answer = match home.has_group(tx.home) {
        true => timeout(FINISH_TIMEOUT, home.links.ask(tx.home, &Ask::Inquire(tx))).await.ok().and_then(Result::ok),
        // A group is removed only when it keeps no decision.
        false => is_removed(home, tx.home).await.then_some(Answer::Done(false)),
    };
    if let Some(Answer::Done(commits)) = answer {
        home.events.ask(|reply_to| Event::Learnt { tx, commits, reply_to }).await;
    }
}

/// This server's topology may be from before the group was added, so only the coordinator's present one can tell.
async fn is_removed(home: &Home, group: GroupId) -> bool {
    let (coordinator, runtime) = (home.cluster.coordinator.clone(), &home.cluster.runtime);
    let read =
        runtime.spawn(async move { coordinator.read().await.ok().filter(|_| coordinator.check_history().is_ok()) });
    let newest = read.await.ok().flatten().flatten();
    newest.is_some_and(|newest| newest.descends_from(&home.topology()) && !newest.groups.contains_key(&group))
}
