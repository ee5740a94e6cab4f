//! The rows, a file for each family, joined into one array while compiling.

mod bitmap;
mod bloom;
mod cluster;
mod connection;
mod geo;
mod hash;
mod hyperloglog;
mod internal;
mod keys;
mod list;
mod pubsub;
mod scripting;
mod server;
mod set;
mod slots;
mod sorted_set;
mod stream;
mod string;
mod transaction;

use super::Command;
use super::builder::{Family, NO_CATEGORY, command};

/// Strings come first so that the commands sent most often get the first pick of places in the index of names.
const FAMILIES: &[Family] = &[
    string::FAMILY,
    hash::FAMILY,
    list::FAMILY,
    set::FAMILY,
    sorted_set::FAMILY,
    keys::FAMILY,
    internal::FAMILY,
    transaction::FAMILY,
    scripting::FAMILY,
    pubsub::FAMILY,
    stream::FAMILY,
    bitmap::FAMILY,
    hyperloglog::FAMILY,
    geo::FAMILY,
    bloom::FAMILY,
    connection::FAMILY,
    server::FAMILY,
    slots::FAMILY,
    cluster::FAMILY,
];

/// The number of rows, subcommands included. Every [`Command::id`] is below it.
pub const COUNT: usize = {
    let (mut count, mut family) = (0, 0);
    while family < FAMILIES.len() {
        count += FAMILIES[family].rows.len();
        family += 1;
    }
    count
};

/// Every row, at the index that is its id. A container's subcommands follow it directly.
pub static ALL: [Command; COUNT] = {
    let mut table = [command("", 0).0; COUNT];
    let (mut id, mut families, mut container) = (0, FAMILIES, 0);
    while let [family, later_families @ ..] = families {
        let mut rows = family.rows;
        while let [row, later_rows @ ..] = rows {
            let is_container = !row.0.is_subcommand() && matches!(later_rows, [next, ..] if next.0.is_subcommand());
            let row = row.inherit(family.flags, table[container].flags);
            let row = row.finish(if is_container { NO_CATEGORY } else { family.category });
            table[id] = Command { id, family: family.name, ..row };
            if row.is_subcommand() {
                table[container].subcommand_count += 1;
            } else {
                container = id;
            }
            (id, rows) = (id + 1, later_rows);
        }
        families = later_families;
    }
    table
};
