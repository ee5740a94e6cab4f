//! Finds a row by name in a hash table that is built while compiling: one multiplication and, as a rule, one probe.

use super::Command;
use super::table::{ALL, COUNT};

const BITS: u32 = 10;
const PLACES: usize = 1 << BITS;
/// The bit in which the two cases of a letter differ, in every byte.
const CASE_BITS: u64 = u64::from_ne_bytes([0x20; 8]);

#[derive(Clone, Copy)]
struct Entry {
    word: u64,
    /// [`CASE_BITS`] in those bytes of `word` that are letters.
    letters: u64,
    /// 0 in an empty place.
    length: u16,
    id: u16,
}

static INDEX: [Entry; PLACES] = {
    let mut index = [Entry { word: 0, letters: 0, length: 0, id: 0 }; PLACES];
    let mut id = 0;
    while id < COUNT {
        if !ALL[id].is_subcommand() {
            let name = ALL[id].name.as_bytes();
            let word = word_of(name);
            let mut capitals = word.to_le_bytes();
            capitals.make_ascii_uppercase();
            let mut place = place_of(word, name.len());
            while index[place].length != 0 {
                place = (place + 1) % PLACES;
            }
            let letters = word ^ u64::from_le_bytes(capitals);
            index[place] = Entry { word, letters, length: name.len() as u16, id: id as u16 };
        }
        id += 1;
    }
    index
};

/// Eight bytes that, with its length, determine a name of up to eight bytes; of a longer name, the first eight.
#[inline]
const fn word_of(name: &[u8]) -> u64 {
    if let Some(head) = name.first_chunk() {
        u64::from_le_bytes(*head)
    } else if let (Some(head), Some(tail)) = (name.first_chunk(), name.last_chunk()) {
        (u32::from_le_bytes(*tail) as u64) << 32 | u32::from_le_bytes(*head) as u64
    } else if let (Some(head), Some(tail)) = (name.first_chunk(), name.last()) {
        (*tail as u64) << 16 | u16::from_le_bytes(*head) as u64
    } else {
        0
    }
}

#[inline]
const fn place_of(word: u64, length: usize) -> usize {
    ((word | CASE_BITS).wrapping_add(length as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - BITS)) as usize
}

/// The top-level command of this name, in any case.
#[inline(always)]
pub const fn lookup(name: &[u8]) -> Option<&'static Command> {
    let word = word_of(name);
    let mut place = place_of(word, name.len());
    while INDEX[place].length != 0 {
        let entry = &INDEX[place];
        if word | entry.letters == entry.word && name.len() == entry.length as usize {
            let command = &ALL[entry.id as usize];
            if name.len() <= 8 || name.eq_ignore_ascii_case(command.name.as_bytes()) {
                return Some(command);
            }
        }
        place = (place + 1) % PLACES;
    }
    None
}

/// The row of this full name, such as `get` or `config|set`, in any case.
pub const fn find(name: &[u8]) -> Option<&'static Command> {
    let mut bar = 0;
    while bar < name.len() && name[bar] != b'|' {
        bar += 1;
    }
    let (container, rest) = name.split_at(bar);
    match (lookup(container), rest) {
        (Some(container), [_, subcommand @ ..]) => container.subcommand(subcommand),
        (found, _) => found,
    }
}

/// The id of a row, for constants to `match` on: `const CONFIG_SET: usize = id("config|set");`.
///
/// # Panics
/// If there is no such row; in a constant, while compiling.
pub const fn id(name: &str) -> usize {
    find(name.as_bytes()).expect("the command table has no row of this name").id
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_row_is_found_in_either_case() {
        for command in &ALL {
            assert_eq!(id(command.name), command.id);
            assert_eq!(id(&command.name.to_uppercase()), command.id);
        }
    }

    #[test]
    fn a_name_with_one_bit_changed_is_not_taken_for_it() {
        for command in ALL.iter().filter(|command| !command.is_subcommand()) {
            for bit in 0..command.name.len() * 8 {
                let mut name = command.name.as_bytes().to_vec();
                name[bit / 8] ^= 1 << (bit % 8);
                assert!(lookup(&name).is_none_or(|found| name.eq_ignore_ascii_case(found.name.as_bytes())), "{name:?}");
            }
        }
        for name in ["", "g", "ge", "get\0", "config|get"] {
            assert!(lookup(name.as_bytes()).is_none(), "{name:?}");
        }
    }
}
