//! Transfers between accounts in all groups, whose total is zero at every moment.

use kiloslot_testkit::{Client, Cluster, Load, Value, rng};

const ACCOUNTS: usize = 16;

pub fn start(cluster: &Cluster) -> Vec<Load> {
    let mut seeds = rng();
    let clerk = |_| {
        let mut rng = seeds.fork();
        Load::start(cluster.addr(), move |client, round| {
            let (from, to, amount) = (rng.usize(..ACCOUNTS), rng.usize(..ACCOUNTS), rng.u32(1..1000));
            let (debit, credit) = (format!("DECRBY account:{from} {amount}"), format!("INCRBY account:{to} {amount}"));
            client.pipeline(["MULTI", &debit, &credit, "EXEC", &format!("INCR tally:{}", round % 32)]);
        })
    };
    (0..3).map(clerk).collect()
}

pub fn go_on(clerks: &[Load]) {
    clerks.iter().for_each(Load::wait_for_a_round);
}

pub fn stop(clerks: Vec<Load>) {
    clerks.into_iter().for_each(|clerk| _ = clerk.finish());
}

#[track_caller]
pub fn audit(client: &mut Client) {
    let balances = client.call(&format!("MGET{}", String::from_iter((0..ACCOUNTS).map(|it| format!(" account:{it}")))));
    let known = Vec::from_iter(balances.items().iter().filter(|it| **it != Value::Null).map(Value::integer));
    assert!(!known.is_empty() && known.iter().sum::<i64>() == 0, "half of a transfer is missing: {balances}");
}
