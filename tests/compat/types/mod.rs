//! What the differential test cannot compare: waiting, chance, the clock, and the types that Redis lacks.

mod bloom;
mod collections;
mod streams;

use kiloslot_testkit::{Client, wait_until};

use crate::target::Target;

/// A new client that has sent a command and is blocked in it.
fn blocked(target: &Target, command: &str) -> Client {
    let (mut observer, mut client) = (target.client(), target.client());
    let before = observer.info_number("blocked_clients");
    client.send(command);
    wait_until("the client to block", || observer.info_number("blocked_clients") > before);
    client
}
