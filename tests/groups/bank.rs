//! Transfers between accounts in all groups, by MULTI, by WATCH and by script, while readers check the total.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use kiloslot_testkit::{Client, Cluster, Shape, Value, rng, wait_until};

use crate::expect_nothing_left;

const ACCOUNTS: usize = 12;
const OPENING_BALANCE: i64 = 100;
const TRANSFER: &str = "redis.call('decrby', KEYS[1], ARGV[2]) return redis.call('incrby', ARGV[1], ARGV[2])";
const AUDIT: &str = "local all = {} for i = 1, #ARGV do all[i] = redis.call('get', ARGV[i]) end return all";

#[derive(Clone, Copy, Debug)]
enum Clerk {
    Multi,
    Watch,
    Script,
    Mget,
    MultiReader,
    ScriptReader,
    /// A plain command on one contested key, which must get its turn too.
    Plain,
}

fn accounts() -> Vec<String> {
    (0..ACCOUNTS).map(|number| format!("account:{number}")).collect()
}

fn block(client: &mut Client, commands: impl IntoIterator<Item = String>) -> Value {
    client.pipeline(["MULTI".into()].into_iter().chain(commands).chain(["EXEC".into()])).pop().unwrap()
}

impl Clerk {
    /// Gives the last reply, after checking the total if it was read.
    fn work(self, client: &mut Client, rng: &mut fastrand::Rng) -> Value {
        let (accounts, amount) = (accounts(), rng.i64(1..10));
        let first = rng.usize(..ACCOUNTS);
        let (from, to, all) =
            (&accounts[first], &accounts[(first + rng.usize(1..ACCOUNTS)) % ACCOUNTS], accounts.join(" "));
        let reply = match self {
            Clerk::Multi => return block(client, [format!("DECRBY {from} {amount}"), format!("INCRBY {to} {amount}")]),
            Clerk::Script => return client.call_args(&["EVAL", TRANSFER, "1", from, to, &amount.to_string()]),
            Clerk::Plain => return client.call(&format!("INCRBY {from} 0")),
            Clerk::Watch => {
                let replies = client.pipeline([format!("WATCH {from} {to}"), format!("MGET {from} {to}")]);
                if let Some(error) = replies.iter().find(|reply| reply.is_error()) {
                    client.call("UNWATCH");
                    return error.clone();
                }
                let [had, has] = [0, 1].map(|index| replies[1].items()[index].integer());
                return block(client, [format!("SET {from} {}", had - amount), format!("SET {to} {}", has + amount)]);
            }
            Clerk::Mget => client.call(&format!("MGET {all}")),
            Clerk::MultiReader => block(client, accounts.iter().map(|account| format!("GET {account}"))),
            Clerk::ScriptReader => client.call(&format!("EVAL \"{AUDIT}\" 0 {all}")),
        };
        if !reply.is_error() {
            assert_eq!(
                reply.items().iter().map(Value::integer).sum::<i64>(),
                ACCOUNTS as i64 * OPENING_BALANCE,
                "{self:?}: {reply}"
            );
        }
        reply
    }
}

/// Runs the clerks during `disturb`. That is given a function which waits until every clerk has succeeded again.
fn run_bank(mut cluster: Cluster, allows_errors: bool, disturb: impl FnOnce(&mut Cluster, &dyn Fn())) {
    use Clerk::*;
    let opening = String::from_iter(accounts().iter().map(|account| format!(" {account} {OPENING_BALANCE}")));
    cluster.client().expect(&[(&format!("MSET{opening}"), "OK")]);
    let clerks = [Multi, Multi, Multi, Watch, Script, Script, Mget, MultiReader, ScriptReader, Plain];
    let (successes, is_over, mut seeds) = (clerks.map(|_| AtomicUsize::new(0)), AtomicBool::new(false), rng());
    std::thread::scope(|scope| {
        let _closes_the_bank = OnDrop(|| is_over.store(true, Relaxed));
        for (clerk, successes) in clerks.into_iter().zip(&successes) {
            let (mut client, mut rng, is_over) = (cluster.client(), seeds.fork(), &is_over);
            scope.spawn(move || {
                let _stops_the_others = OnDrop(|| is_over.store(true, Relaxed));
                while !is_over.load(Relaxed) {
                    let reply = clerk.work(&mut client, &mut rng);
                    assert!(allows_errors || !reply.is_error(), "{clerk:?}: {reply}");
                    // A voided WATCH is an answer too: under this contention it is the usual one.
                    successes.fetch_add(usize::from(!reply.is_error()), Relaxed);
                }
            });
        }
        let all_succeed = || {
            for (clerk, count) in clerks.iter().zip(&successes) {
                let goal = count.load(Relaxed) + 2;
                wait_until(&format!("{clerk:?} to get its turn"), || {
                    count.load(Relaxed) >= goal || is_over.load(Relaxed)
                });
            }
        };
        all_succeed();
        disturb(&mut cluster, &all_succeed);
    });
    assert!(!Mget.work(&mut cluster.client(), &mut seeds).is_error());
    expect_nothing_left(&mut cluster);
}

struct OnDrop<F: FnMut()>(F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0();
    }
}

#[test]
fn the_total_holds_and_nobody_starves_while_slots_move() {
    run_bank(Shape { groups: 3, ..Shape::default() }.start(), false, |cluster, all_succeed| {
        for (slots, group) in [("0-340", 2), ("200-700", 3), ("0-300", 1), ("600-1023", 2), ("400-800", 1)] {
            cluster.admin(&format!("migrate {slots} --to {group} --wait"));
            all_succeed();
        }
    });
}

#[test]
fn the_total_holds_while_servers_are_killed_and_restart_from_their_files() {
    let shape = Shape { groups: 3, server_args: &["--appendonly", "yes"], ..Shape::default() };
    run_bank(shape.start(), true, |cluster, all_succeed| {
        for group in [1, 2, 3] {
            cluster.primary(group).client().call("BGREWRITEAOF");
            all_succeed();
            cluster.primary(group).restart();
            all_succeed();
        }
    });
}

#[test]
fn the_total_holds_through_failovers_and_planned_ones_cause_no_error() {
    run_bank(Shape { replicas: 1, ..Shape::default() }.start(), false, |cluster, all_succeed| {
        for group in [1, 2] {
            let successor = cluster.replica(group).addr();
            cluster.admin(&format!("promote {successor}"));
            all_succeed();
        }
    });
    run_bank(Shape { replicas: 1, ..Shape::default() }.start(), true, |cluster, all_succeed| {
        for group in [1, 2] {
            cluster.primary(group).kill();
            all_succeed();
        }
    });
}
