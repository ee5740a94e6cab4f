//! Hashes whose fields have deadlines.
//!
//! ```text
//! Redis, compact:  earliest deadline | listpack of field, value, deadline or 0; the earliest first, 0 last
//! Redis, table:    earliest deadline | count | for each field: 1 + deadline - earliest, or 0 | field | value
//! Valkey:          count | for each field: field | value | deadline or -1
//! ```
//! The release candidates of Redis 7.4 had no earliest deadline, and gave a table's deadlines whole.

use kiloslot_store::{Hash, PackLimit, UnixMs};

use super::error::{Fault, Result, ensure};
use super::format::kind;
use super::input::Input;
use super::listpack::{Cell, Cells, Listpack};
use super::output::Output;

const BAD_DEADLINE: &str = "a field's deadline is out of range";

pub fn write(out: &mut Output, hash: &Hash, packed: bool) {
    let earliest = hash.earliest_deadline().unwrap_or(0);
    out.millis(earliest);
    if packed {
        let mut listpack = Listpack::new();
        let lasting = hash.iter().filter(|(field, _)| hash.deadline(field).is_none()).map(|(field, _)| (field, 0));
        for (field, deadline) in hash.deadlines().chain(lasting) {
            listpack.string(&field);
            listpack.string(hash.get(&field).as_deref().unwrap_or_default());
            listpack.integer(deadline);
        }
        return listpack.write_to(out);
    }
    out.count(hash.len());
    for (field, value) in hash.iter() {
        out.length(hash.deadline(&field).map_or(0, |deadline| (deadline - earliest) as u64 + 1));
        out.string(&field);
        out.string(&value);
    }
}

fn add(hash: &mut Hash, field: &[u8], value: &[u8], deadline: Option<UnixMs>, limit: PackLimit) -> Result<()> {
    ensure(hash.insert(field, value, limit), "a member or field occurs twice")?;
    ensure(deadline.is_none_or(|deadline| deadline >= 0), BAD_DEADLINE)?;
    deadline.inspect(|&deadline| hash.set_deadline(field, deadline));
    Ok(())
}

pub fn read(input: &mut Input, layout: u8, limit: PackLimit) -> Result<Hash> {
    let is_candidates = matches!(layout, kind::EXPIRING_HASH_1 | kind::EXPIRING_HASH_LISTPACK_1);
    let (mut hash, earliest) = (Hash::default(), if is_candidates { 1 } else { input.millis()? });
    if matches!(layout, kind::EXPIRING_HASH | kind::EXPIRING_HASH_1) {
        for _ in 0..input.length()? {
            let after = input.length()?.checked_sub(1);
            let deadline = after.map(|after| earliest.checked_add_unsigned(after).ok_or(Fault::Corrupt(BAD_DEADLINE)));
            add(&mut hash, &input.string()?, &input.string()?, deadline.transpose()?, limit)?;
        }
        return Ok(hash);
    }
    let blob = input.string()?;
    let mut cells = Cells::new(&blob)?;
    while let Some(field) = cells.read()? {
        let (Some(value), Some(Cell::Integer(deadline))) = (cells.read()?, cells.read()?) else {
            return Err(Fault::Corrupt("a field has no value or no deadline"));
        };
        add(&mut hash, &field.element(), &value.element(), Some(deadline).filter(|&at| at != 0), limit)?;
    }
    Ok(hash)
}

pub fn read_valkeys(input: &mut Input, limit: PackLimit) -> Result<Hash> {
    let mut hash = Hash::default();
    for _ in 0..input.length()? {
        add(&mut hash, &input.string()?, &input.string()?, Some(input.millis()?).filter(|&at| at != -1), limit)?;
    }
    Ok(hash)
}
