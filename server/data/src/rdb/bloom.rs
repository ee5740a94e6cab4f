//! Bloom filters, as values of the module type `KSbloom--`, version 1.
//!
//! ```text
//! error rate | capacity | expansion | layers: capacity, items, probes, bytes, pages (an empty one is all zeros) | end
//! ```
//! Each part has the tag that modules give it, so tools that do not know the type can step over the value.

use kiloslot_store::{BLOOM_PAGE_BYTES, Bloom, BloomLayer, BloomOptions};

use super::error::{Fault, Result, ensure};
use super::input::Input;
use super::output::Output;

pub const MODULE_ID: u64 = 0x2926_e5a2_89be_f801;

const END: u64 = 0;
const INTEGER: u64 = 2;
const DOUBLE: u64 = 4;
const STRING: u64 = 5;
const MALFORMED: &str = "a Bloom filter is malformed";

fn write_integers<const N: usize>(out: &mut Output, integers: [u64; N]) {
    for integer in integers {
        out.length(INTEGER);
        out.length(integer);
    }
}

pub fn write(out: &mut Output, filter: &Bloom) {
    let BloomOptions { error_rate, capacity, expansion } = filter.options();
    out.length(MODULE_ID);
    out.length(DOUBLE);
    out.double(error_rate);
    write_integers(out, [capacity, expansion, filter.layers().len() as u64]);
    for layer in filter.layers() {
        write_integers(out, [layer.capacity, layer.items, layer.probes.into(), layer.bytes as u64]);
        for page in &layer.pages {
            out.length(STRING);
            out.string(page.as_deref().unwrap_or_default());
        }
    }
    out.length(END);
}

fn tagged<'i, 'a>(input: &'i mut Input<'a>, tag: u64) -> Result<&'i mut Input<'a>> {
    ensure(input.length()? == tag, MALFORMED).map(|()| input)
}

fn integer<T: TryFrom<u64>>(input: &mut Input) -> Result<T> {
    tagged(input, INTEGER)?.length()?.try_into().map_err(|_| Fault::Corrupt(MALFORMED))
}

fn read_layer(input: &mut Input) -> Result<BloomLayer> {
    let (capacity, items, probes, bytes) = (integer(input)?, integer(input)?, integer(input)?, integer(input)?);
    let page = |_| tagged(input, STRING)?.string().map(|page| (!page.is_empty()).then(|| page.into()));
    let pages = (0..usize::div_ceil(bytes, BLOOM_PAGE_BYTES)).map(page).collect::<Result<_>>()?;
    Ok(BloomLayer { capacity, items, probes, bytes, pages })
}

/// Starts after the module's id.
pub fn read(input: &mut Input) -> Result<Bloom> {
    let error_rate = tagged(input, DOUBLE)?.double()?;
    let options = BloomOptions { error_rate, capacity: integer(input)?, expansion: integer(input)? };
    let layers = (0..integer::<u64>(input)?).map(|_| read_layer(input)).collect::<Result<_>>()?;
    tagged(input, END)?;
    Bloom::from_layers(options, layers).ok_or(Fault::Corrupt(MALFORMED))
}
