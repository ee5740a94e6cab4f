//! A bank on three real engines and their real drivers, in one thread, with the network and the clock played by a seed.
//!
//! Messages are delayed, cut short and lost with their links. Replication lags. Primaries die, and are followed by a
//! server that has some prefix of their log. Only scripts, which have threads, keep a seed from replaying exactly.

mod world;

use kiloslot_proto::resp::write_command;

use self::world::{GROUPS, World};
use super::plan::head_of;

const ACCOUNTS: usize = 6;
const OPENING_BALANCE: i64 = 100;
const CLIENTS: usize = 5;
const TRANSFER: &str = "redis.call('decr', KEYS[1]) redis.call('incr', ARGV[2]) return {redis.call('incr', ARGV[1])}";

#[derive(Clone, Copy, PartialEq)]
enum Order {
    Transfer,
    Audit,
}

#[derive(Default)]
struct Books {
    confirmed: i64,
    in_doubt: i64,
    audits: i64,
}

/// Two accounts are in each group.
fn account(number: usize) -> String {
    let mut names = (0..).map(|suffix| format!("account{number}.{suffix}"));
    names.find(|name| world::owner(name) == number % GROUPS).unwrap()
}

/// Counts the transfers.
const COUNTER: &str = "counter";

fn frame(line: &str) -> Vec<u8> {
    let mut frame = Vec::new();
    write_command(&mut frame, &Vec::from_iter(line.split(' ').map(str::as_bytes)));
    frame
}

/// Sends an order to the home of its first key.
fn place(world: &mut World, order: Order, with_scripts: bool) -> usize {
    let first = world.rng.usize(..ACCOUNTS);
    let accounts = Vec::from_iter((0..ACCOUNTS).map(|offset| account((first + offset) % ACCOUNTS)));
    let (from, to) = (&accounts[0], &accounts[world.rng.usize(1..ACCOUNTS)]);
    let words = |words: &[&str]| Vec::from_iter(words.iter().map(|word| word.as_bytes().to_vec()));
    let block =
        |lines: Vec<String>| [words(&["KS.EXEC", "0"]), lines.iter().map(|line| frame(line)).collect()].concat();
    let args = match (order, world.rng.bool()) {
        (Order::Transfer, true) if with_scripts => words(&["EVAL", TRANSFER, "1", from, to, COUNTER]),
        (Order::Transfer, _) => block(vec![format!("DECR {from}"), format!("INCR {to}"), format!("INCR {COUNTER}")]),
        (Order::Audit, true) => block(accounts.iter().map(|account| format!("GET {account}")).collect()),
        (Order::Audit, false) => {
            words(&Vec::from_iter(["MGET"].into_iter().chain(accounts.iter().map(String::as_str))))
        }
    };
    world.call(world::owner(from), &args)
}

/// The sum of an array of numbers, of which a null is 0.
fn sum(reply: &[u8]) -> i64 {
    let lines = reply
        .split(|&byte| byte == b'\n')
        .filter_map(|line| std::str::from_utf8(line).ok()?.trim().parse::<i64>().ok());
    lines.sum()
}

impl Books {
    /// An empty reply is that of a link that broke.
    fn enter(&mut self, order: Order, reply: &[u8]) -> Result<(), String> {
        let is_done = reply.starts_with(b"*") && head_of(reply).is_some_and(|(len, _)| len > 0);
        match order {
            Order::Audit if is_done && sum(reply) != ACCOUNTS as i64 * OPENING_BALANCE => {
                return Err(format!("an audit saw {}", reply.escape_ascii()));
            }
            Order::Audit if is_done => self.audits += 1,
            Order::Transfer if is_done => self.confirmed += 1,
            _ if reply.starts_with(b"@refused") => {}
            _ if reply.is_empty() || reply.starts_with(b"-ERR outcome unknown") => {
                self.in_doubt += i64::from(order == Order::Transfer)
            }
            _ => return Err(format!("a client was told {}", reply.escape_ascii())),
        }
        Ok(())
    }
}

async fn run(seed: u64, loses_writes: bool) -> Result<Books, String> {
    let (mut world, mut books, mut open) = (World::new(seed), Books::default(), Vec::new());
    for account in (0..ACCOUNTS).map(account) {
        let call = world.call(world::owner(&account), &["SET", &account, &OPENING_BALANCE.to_string()]);
        assert_eq!(world.reply_to(call).await, b"+OK\r\n");
    }
    for _ in 0..4000 {
        if open.len() < CLIENTS {
            let order = if world.rng.u8(..4) == 0 { Order::Audit } else { Order::Transfer };
            open.push((order, place(&mut world, order, seed.is_multiple_of(2))));
        }
        match world.rng.usize(..600) {
            0 | 1 => world.replace_primary(loses_writes),
            2..5 => world.cut_a_link(),
            _ => {}
        }
        world.step().await;
        for (order, call) in std::mem::take(&mut open) {
            match world.take_reply(call) {
                Some(reply) => books.enter(order, &reply)?,
                None => open.push((order, call)),
            }
        }
    }
    for (order, call) in open {
        books.enter(order, &world.reply_to(call).await)?;
    }
    world.come_to_rest().await;
    let audits = books.audits;
    let last_audit = place(&mut world, Order::Audit, false);
    books.enter(Order::Audit, &world.reply_to(last_audit).await)?;
    assert_eq!(books.audits, audits + 1, "a cluster at rest must answer");
    let call = world.call(world::owner(COUNTER), &["GET", COUNTER]);
    match sum(&world.reply_to(call).await) - books.confirmed {
        extra if (0..=books.in_doubt).contains(&extra) => Ok(books),
        extra => Err(format!("{extra} transfers beyond those confirmed, with {} in doubt", books.in_doubt)),
    }
}

#[tokio::test(start_paused = true)]
async fn every_transfer_is_whole_or_absent_and_no_lock_is_left() {
    let seeds = std::env::var("KILOSLOT_SIMULATIONS").map_or(10, |count| count.parse().unwrap());
    let mut total = Books::default();
    for seed in 0..seeds {
        println!("seed {seed}");
        let books = run(seed, false).await.unwrap();
        total.confirmed += books.confirmed;
        total.in_doubt += books.in_doubt;
        total.audits += books.audits;
    }
    println!("{} transfers, {} in doubt, {} audits", total.confirmed, total.in_doubt, total.audits);
    assert!(total.confirmed > 100 && total.in_doubt > 10 && total.audits > 10);
}

#[tokio::test(start_paused = true)]
async fn the_checks_fail_when_a_failover_loses_acknowledged_writes() {
    assert!(run(1, true).await.is_err());
}
