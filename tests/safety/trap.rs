//! A transaction over two groups that is held up before one of its messages. Group 1 is its home.

use std::sync::mpsc::{Sender, TryRecvError};
use std::thread::JoinHandle;

use kiloslot_testkit::{Cluster, DEADLINE, Value, wait_for, wait_until};

/// Counts up a key in each group.
pub struct Transfer {
    pub keys: [String; 2],
    lines: Vec<String>,
}

pub struct Held {
    release: Option<Sender<()>>,
    reply: JoinHandle<Value>,
}

impl Transfer {
    pub fn block(cluster: &Cluster) -> Self {
        Self::new(cluster, |a, b| vec!["MULTI".into(), format!("INCR {a}"), format!("INCR {b}"), "EXEC".into()])
    }

    /// It would go on after an error in its second write, if it were allowed to.
    pub fn script(cluster: &Cluster) -> Self {
        let source = "return {redis.call('incr', KEYS[1]), redis.pcall('incr', KEYS[2])}";
        Self::new(cluster, |a, b| vec![format!("EVAL \"{source}\" 2 {a} {b}")])
    }

    fn new(cluster: &Cluster, lines: impl Fn(&str, &str) -> Vec<String>) -> Self {
        let keys = [1, 2].map(|group| cluster.key_in(group, "count"));
        Self { lines: lines(&keys[0], &keys[1]), keys }
    }

    pub fn run(&self, cluster: &Cluster) -> Value {
        cluster.client().pipeline(&self.lines).pop().unwrap()
    }

    /// The keys' common value, once both can be read.
    #[track_caller]
    pub fn count(&self, cluster: &Cluster) -> i64 {
        let (mut client, read) = (cluster.client(), format!("MGET {}", self.keys.join(" ")));
        let values = wait_for("the keys to be served", || Some(client.call(&read)).filter(|reply| !reply.is_error()));
        assert_eq!(values.items()[0], values.items()[1], "a torn transaction");
        if values.items()[0].is_null() { 0 } else { values.items()[0].integer() }
    }

    /// Commits one, which also opens the links, and leaves no message of it under way. Gives the count.
    pub fn settle(&self, cluster: &mut Cluster) -> i64 {
        wait_until("a transaction to commit", || !self.run(cluster).is_error());
        expect_nothing_left(cluster);
        self.count(cluster)
    }

    /// `None` if the transaction has no more than `passing` messages.
    pub fn hold_after(&self, cluster: &Cluster, passing: usize) -> Option<Held> {
        let (trap, mut client, lines) = (cluster.network.hold_after(passing), cluster.client(), self.lines.clone());
        let reply = std::thread::spawn(move || client.pipeline(lines).pop().unwrap());
        let release = wait_for("the trap or the reply", || match trap.try_recv() {
            Err(TryRecvError::Empty) if !reply.is_finished() => None,
            sprung => Some(sprung.ok()),
        });
        release.is_some().then_some(Held { release, reply })
    }

    /// Holds one at the first message before which `is_due`. Gives the count before it too.
    pub fn hold_when(&self, cluster: &mut Cluster, is_due: impl Fn(&mut Cluster) -> bool) -> (i64, Held) {
        let mut passing = 0;
        loop {
            let before = self.settle(cluster);
            let held = self.hold_after(cluster, passing).expect("the transaction never gets there");
            if is_due(cluster) {
                return (before, held);
            }
            passing += 1;
            held.reply();
        }
    }

    /// Calls `strike` before each message in turn. It gives the reply, and leaves the cluster able to recover. The
    /// transaction must have happened whole or not at all, as its reply says. Gives all the replies.
    #[track_caller]
    pub fn at_every_message(&self, cluster: &mut Cluster, strike: impl Fn(&mut Cluster, Held) -> Value) -> String {
        let mut replies = Vec::new();
        loop {
            let before = self.settle(cluster);
            let Some(held) = self.hold_after(cluster, replies.len()) else {
                assert!(replies.len() >= 6, "too few messages: {replies:?}");
                return replies.join("\n");
            };
            let reply = strike(cluster, held);
            expect_nothing_left(cluster);
            self.expect_outcome(cluster, before, &reply);
            replies.push(reply.to_string());
        }
    }

    #[track_caller]
    pub fn expect_outcome(&self, cluster: &Cluster, before: i64, reply: &Value) {
        let allowed = match () {
            () if reply.matches("-ERR outcome unknown...") || reply.matches("-...may be lost") => 0..=1,
            () if reply.is_error() => 0..=0,
            () => 1..=1,
        };
        let added = self.count(cluster) - before;
        assert!(allowed.contains(&added), "it answered {reply}, and ran {added} times");
    }
}

impl Held {
    pub fn release(&mut self) {
        self.release = None;
    }

    pub fn reply(mut self) -> Value {
        self.release();
        self.reply.join().unwrap()
    }
}

/// Until the groups have exchanged so many messages and begin another, as they do while they ask or remind in vain.
#[track_caller]
pub fn wait_for_messages(cluster: &Cluster, count: usize) {
    cluster.network.hold_after(count).recv_timeout(DEADLINE).expect("the groups have nothing more to say");
}

pub fn keeps_a_decision(cluster: &mut Cluster) -> bool {
    cluster.primary(1).client().info_number("cross_group_kept_decisions") > 0
}

/// Waits until no running server holds a lock or keeps a decision.
#[track_caller]
pub fn expect_nothing_left(cluster: &mut Cluster) {
    for server in cluster.groups.values_mut().flatten() {
        let Some(mut client) = server.exit_status().is_none().then(|| server.client()) else { continue };
        for field in ["cross_group_open_branches", "cross_group_kept_decisions"] {
            wait_until(&format!("{field} to be 0"), || client.info_number(field) == 0);
        }
    }
}
