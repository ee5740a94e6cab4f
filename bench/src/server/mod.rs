//! One storage server beside one Redis and one Valkey.

pub mod churn;
pub mod cost;
pub mod eviction;
pub mod expiry;
pub mod families;
pub mod memory;
pub mod stalls;

use std::fmt::Write;

use anyhow::{Result, ensure};
use kiloslot_testkit::{Client, Server};

use crate::frame::{Core, OURS, PEERS, SERVERS, Table};

/// A fresh server of each kind, in turn, on the measured core.
fn each_server(args: &[&str]) -> impl Iterator<Item = Result<(&'static str, Server)>> {
    SERVERS.into_iter().map(|(name, start)| {
        let server = start(args);
        Core::Measured.pin(server.id()).map(|()| (name, server))
    })
}

/// Sends commands, whose words hold no spaces, as one pipeline. Gives which of the replies are null.
fn pipeline(client: &mut Client, lines: impl Iterator<Item = String>) -> Result<Vec<bool>> {
    let (mut requests, mut count) = (String::new(), 0);
    for line in lines {
        write!(requests, "*{}\r\n", line.split(' ').count())?;
        line.split(' ').try_for_each(|word| write!(requests, "${}\r\n{word}\r\n", word.len()))?;
        count += 1;
    }
    client.send_raw(requests);
    let is_null = |_| {
        let reply = client.read();
        ensure!(!reply.is_error(), "a command failed: {reply}");
        Ok(reply.is_null())
    };
    (0..count).map(is_null).collect()
}

/// For figures where less is better.
fn print_with_ratio(mut table: Table) {
    table.add_ratio_to_better(OURS, &PEERS, f64::min);
    println!("{}", table.transposed());
}
