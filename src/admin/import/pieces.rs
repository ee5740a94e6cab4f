//! Sends a big collection in pieces. As one RESTORE it would stall its group, and might pass the limit on an argument.

use anyhow::Result;
use kiloslot_proto::number::format_double;
use kiloslot_store::{Hash, List, Packing, Set, SortedSet, UnixMs, Value};

use super::target::{BATCH_BYTES, BATCH_COMMANDS, Target, shown};

const MAX_WHOLE_ELEMENTS: usize = 20_000;
const MAX_WHOLE_BYTES: usize = 4 << 20;
const PIECE_ARGUMENTS: usize = 4096;

/// For a big collection, one that holds only its first element. Restoring that finds out whether the key is free.
pub fn seed(value: &Value) -> Option<Value> {
    if value.len() <= MAX_WHOLE_ELEMENTS && value.memory_usage() <= MAX_WHOLE_BYTES {
        return None;
    }
    let packing = Packing::default();
    Some(match value {
        Value::List(list) => Value::List(List::from_elements(&[list.iter().next()?])),
        Value::Set(set) => Value::Set(Set::from_members(&[set.iter().next()?], packing.set_integers)),
        Value::Hash(hash) => Value::Hash(Hash::from_pairs(&[hash.iter().next()?], packing.hash)),
        Value::SortedSet(set) => Value::SortedSet(SortedSet::from_pairs(&[set.iter().next()?], packing.sorted_set)),
        _ => return None,
    })
}

/// Adds all but the seed, and then the deadlines: had the key expired on the way, the rest would have stayed for ever.
pub fn send_rest(target: &mut Target, db: usize, key: &[u8], value: &Value, deadline: Option<UnixMs>) -> Result<()> {
    let (command, elements): (&str, Box<dyn Iterator<Item = Vec<Vec<u8>>>>) = match value {
        Value::List(list) => ("RPUSH", Box::new(list.iter().map(|element| vec![element.to_vec()]))),
        Value::Set(set) => ("SADD", Box::new(set.iter().map(|member| vec![member.to_vec()]))),
        Value::Hash(hash) => ("HSET", Box::new(hash.iter().map(|(field, value)| vec![field.to_vec(), value.to_vec()]))),
        Value::SortedSet(set) => (
            "ZADD",
            Box::new(set.iter().map(|(name, score)| vec![format_double(score).as_bytes().into(), name.to_vec()])),
        ),
        _ => return Ok(()),
    };
    let mut elements = elements.skip(1).peekable();
    while elements.peek().is_some() {
        let (mut args, mut bytes) = (vec![command.into(), key.to_vec()], 0);
        while let Some(element) = elements.next_if(|_| args.len() < PIECE_ARGUMENTS && bytes < BATCH_BYTES) {
            bytes += element.iter().map(Vec::len).sum::<usize>();
            args.extend(element);
        }
        target.push(db, &args.iter().map(Vec::as_slice).collect::<Vec<_>>());
        target.run(|| shown(db, key))?;
    }
    if let Value::Hash(hash) = value {
        let mut deadlines = hash.deadlines().peekable();
        while deadlines.peek().is_some() {
            for (field, at) in deadlines.by_ref().take(BATCH_COMMANDS) {
                target.push(db, &[b"HPEXPIREAT", key, at.to_string().as_bytes(), b"FIELDS", b"1", &field]);
            }
            target.run(|| shown(db, key))?;
        }
    }
    if let Some(deadline) = deadline {
        target.push(db, &[b"PEXPIREAT", key, deadline.to_string().as_bytes()]);
        target.run(|| shown(db, key))?;
    }
    Ok(())
}
