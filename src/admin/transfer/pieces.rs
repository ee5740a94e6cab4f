//! Sends a big collection in pieces.

use anyhow::Result;
use kiloslot_server::pieces;
use kiloslot_store::{UnixMs, Value};

use super::target::{BATCH_BYTES, BATCH_COMMANDS, Target, shown};

const MAX_WHOLE_ELEMENTS: usize = 20_000;
const MAX_WHOLE_BYTES: usize = 4 << 20;

/// For a big collection, the small one that it starts from. Restoring that finds out whether the key is free.
///
/// Redis and Valkey store the deadlines of fields in different ways. With `is_portable`, these go as commands.
pub fn seed(value: &Value, is_portable: bool) -> Option<Value> {
    let is_big = value.len() > MAX_WHOLE_ELEMENTS || value.memory_usage() > MAX_WHOLE_BYTES;
    (is_big || (is_portable && matches!(value, Value::Hash(hash) if hash.has_deadlines())))
        .then(|| pieces::seed(value))?
}
/// Adds all but the seed, and then the deadline.
pub fn send_rest(target: &mut Target, db: usize, key: &[u8], value: &Value, deadline: Option<UnixMs>) -> Result<()> {
    let (mut commands, mut bytes) = (0, 0);
    pieces::fill(key, value, &mut |args| {
        target.push(db, args);
        (commands, bytes) = (commands + 1, bytes + args.iter().map(|arg| arg.len()).sum::<usize>());
        if commands < BATCH_COMMANDS && bytes < BATCH_BYTES {
            return Ok(());
        }
        (commands, bytes) = (0, 0);
        target.run(|| shown(db, key)).map(drop)
    })?;
    if let Some(deadline) = deadline {
        target.push(db, &[b"PEXPIREAT", key, deadline.to_string().as_bytes()]);
    }
    target.run(|| shown(db, key)).map(drop)
}
