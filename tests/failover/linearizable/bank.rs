//! Transfers between accounts in both groups. Whatever becomes of one, the balances add up to 0.

use std::io;

use kiloslot_testkit::{Client, Value};

const ACCOUNTS: usize = 16;
const TRANSFER: &str = "redis.call('decrby', KEYS[1], ARGV[1]) return redis.call('incrby', KEYS[2], ARGV[1])";

fn account(number: usize) -> String {
    format!("account{number}")
}

/// A transfer by MULTI, one by script, or an audit. Says whether the total was checked.
pub fn work(client: &mut Client, rng: &mut fastrand::Rng) -> io::Result<bool> {
    let (from, to, amount) = (account(rng.usize(..ACCOUNTS)), account(rng.usize(..ACCOUNTS)), rng.u32(1..).to_string());
    match rng.u8(..3) {
        0 => return audit(client),
        1 => check(&client.try_call_args(&["EVAL", TRANSFER, "2", &from, &to, &amount])?),
        _ => {
            for line in ["MULTI", &format!("DECRBY {from} {amount}"), &format!("INCRBY {to} {amount}"), "EXEC"] {
                check(&client.try_call(line)?);
            }
        }
    }
    Ok(false)
}

pub fn audit(client: &mut Client) -> io::Result<bool> {
    let reply = client.try_call_args(&Vec::from_iter(["MGET".into()].into_iter().chain((0..ACCOUNTS).map(account))))?;
    check(&reply);
    let Value::Array(balances) = &reply else { return Ok(false) };
    assert_eq!(balances.iter().filter(|balance| !balance.is_null()).map(Value::integer).sum::<i64>(), 0, "{reply}");
    Ok(true)
}

/// Without transfers, any audit would pass.
pub fn has_been_used(client: &mut Client) -> bool {
    (0..ACCOUNTS).any(|number| client.call_args(&["INCRBY", &account(number), "0"]).integer() != 0)
}

/// A fault excuses only two errors.
fn check(reply: &Value) {
    let is_excused = reply.matches("-ERR unavailable...") || reply.matches("-ERR outcome unknown...");
    assert!(is_excused || !reply.to_string().contains("-ERR") && !reply.is_error(), "{reply}");
}
