//! Writes one value, in the layout that the oldest Redis from 7.0 on that can hold it would choose.

use kiloslot_proto::number::{format_double, parse_integer};
use kiloslot_store::{Hash, Held, List, Set, SortedSet, Value};

use super::format::{kind, node, version};
use super::listpack::Listpack;
use super::output::Output;

/// Redis's default size for a node of a list.
const NODE_BYTES: usize = 8 * 1024;
/// The most that a listpack adds to an element, and to the node as a whole.
const CELL_OVERHEAD_BYTES: usize = 4;
const NODE_OVERHEAD_BYTES: usize = 7;
/// Redis puts no more than a gigabyte in one listpack. This stays well below.
const MAX_LISTPACK_BYTES: usize = 1 << 28;

/// The lowest version of the format that holds the value.
#[inline]
pub fn version_for(held: Held) -> u16 {
    match held {
        Held::Collection(Value::Hash(hash)) if hash.has_deadlines() => version::FIELD_DEADLINES,
        Held::Collection(Value::Stream(stream)) if stream.has_released_entries() => version::RELEASED_ENTRIES,
        Held::Collection(Value::Stream(stream)) if stream.idempotence.is_some() => version::IDEMPOTENT_IDS,
        _ => version::PLAIN,
    }
}

/// Writes the value's kind, then its key if it has one, then the value.
#[inline]
pub fn write(out: &mut Output, key: Option<&[u8]>, held: Held) {
    let mut start = |kind: u8| {
        out.byte(kind);
        key.inspect(|key| out.string(key));
    };
    let value = match held {
        Held::String(string) => {
            start(kind::STRING);
            return out.string(string);
        }
        Held::Collection(value) => value,
    };
    let packed =
        matches!(value.encoding(), "listpack" | "listpackex" | "intset") && value.memory_usage() < MAX_LISTPACK_BYTES;
    match value {
        Value::List(list) => {
            start(kind::LIST_OF_NODES);
            write_list(out, list);
        }
        Value::Set(set) => {
            start(if packed { kind::SET_INTSET } else { kind::SET });
            write_set(out, set, packed);
        }
        Value::Hash(hash) if hash.has_deadlines() => {
            start(if packed { kind::EXPIRING_HASH_LISTPACK } else { kind::EXPIRING_HASH });
            super::expiring::write(out, hash, packed);
        }
        Value::Hash(hash) => {
            start(if packed { kind::HASH_LISTPACK } else { kind::HASH });
            write_hash(out, hash, packed);
        }
        Value::SortedSet(set) => {
            start(if packed { kind::SORTED_SET_LISTPACK } else { kind::SORTED_SET });
            write_sorted_set(out, set, packed);
        }
        Value::Stream(stream) => {
            let layout = match version_for(held) {
                version::RELEASED_ENTRIES => kind::STREAM_5,
                version::IDEMPOTENT_IDS => kind::STREAM_4,
                _ => kind::STREAM_2,
            };
            start(layout);
            super::stream::write(out, stream, layout);
        }
        Value::Bloom(filter) => {
            start(kind::MODULE);
            super::bloom::write(out, filter);
        }
    }
}

fn write_list(out: &mut Output, list: &List) {
    // The count of nodes comes first, so one pass finds how many elements each takes.
    let (mut nodes, mut room) = (Vec::new(), 0_usize);
    for element in list.iter() {
        let bytes = element.len() + CELL_OVERHEAD_BYTES;
        match nodes.last_mut() {
            Some(elements) if bytes <= room => *elements += 1,
            _ => {
                nodes.push(1);
                room = NODE_BYTES - NODE_OVERHEAD_BYTES;
            }
        }
        room = room.saturating_sub(bytes);
    }
    out.count(nodes.len());
    let (mut elements, mut listpack) = (list.iter().peekable(), Listpack::new());
    for count in nodes {
        // In a listpack, Redis 7.0 and Redis 8 would disagree on how some of these lengths are spelled.
        if let Some(huge) = elements.next_if(|element| element.len() >= NODE_BYTES) {
            out.length(node::ONE_ELEMENT);
            out.string(&huge);
        } else {
            elements.by_ref().take(count).for_each(|element| listpack.string(&element));
            out.length(node::LISTPACK);
            listpack.write_to(out);
        }
    }
}

fn write_set(out: &mut Output, set: &Set, packed: bool) {
    if !packed {
        out.count(set.len());
        return set.iter().for_each(|member| out.string(&member));
    }
    let integers: Vec<i64> = set.iter().filter_map(|member| parse_integer(&member)).collect();
    let width_of = |&integer: &i64| match integer {
        -0x8000..0x8000 => 2,
        -0x8000_0000..0x8000_0000 => 4,
        _ => 8,
    };
    let width = integers.iter().map(width_of).max().unwrap_or(2);
    let mut blob = [width as u32, integers.len() as u32].map(u32::to_le_bytes).concat();
    integers.iter().for_each(|integer| blob.extend_from_slice(&integer.to_le_bytes()[..width]));
    out.string(&blob);
}

fn write_hash(out: &mut Output, hash: &Hash, packed: bool) {
    if packed {
        let mut listpack = Listpack::new();
        for (field, value) in hash.iter() {
            listpack.string(&field);
            listpack.string(&value);
        }
        return listpack.write_to(out);
    }
    out.count(hash.len());
    for (field, value) in hash.iter() {
        out.string(&field);
        out.string(&value);
    }
}

fn write_sorted_set(out: &mut Output, set: &SortedSet, packed: bool) {
    if packed {
        let mut listpack = Listpack::new();
        for (member, score) in set.iter() {
            listpack.string(&member);
            match score as i64 {
                whole if (whole as f64).to_bits() == score.to_bits() && whole != i64::MAX => listpack.integer(whole),
                _ => listpack.string(format_double(score).as_bytes()),
            }
        }
        return listpack.write_to(out);
    }
    // From the highest down, since Redis then inserts each at the head of its skip list.
    out.count(set.len());
    for (member, score) in set.iter().rev() {
        out.string(&member);
        out.double(score);
    }
}
