//! Reads one value, in any of the layouts that Redis has written.

use kiloslot_proto::number::scan_double;
use kiloslot_store::{Entry, MAX_INLINE_BYTES, UnixMs, Value};

use super::builder::{Builder, Shape};
use super::error::{Fault, Result, ensure};
use super::format::{FIRST_VALKEY_VERSION, kind, module_name, node};
use super::input::Input;
use super::listpack::{Cell, Cells};
use super::old_blobs::{Visit, intset, ziplist, zipmap};
use super::{ReadOptions, bloom, expiring, stream, unknown};

const ARRAY: &str = "a value of the type array";

/// Walks a blob's cells.
type Walk = fn(&[u8], Visit) -> Result<()>;

/// Serves one value after another, keeping its buffers.
pub struct Decoder {
    options: ReadOptions,
    is_valkeys: bool,
    builder: Builder,
    scratch: Vec<u8>,
}

impl Decoder {
    pub fn new(options: ReadOptions, version: u16) -> Self {
        let is_valkeys = version >= FIRST_VALKEY_VERSION;
        Decoder { options, is_valkeys, builder: Builder::new(options.packing), scratch: Vec::new() }
    }

    /// Gives `None` for a collection with no element, which old versions of Redis could leave behind.
    #[inline]
    pub fn entry(
        &mut self,
        input: &mut Input,
        kind: u8,
        key: &[u8],
        deadline: Option<UnixMs>,
    ) -> Result<Option<Entry>> {
        if kind != kind::STRING {
            return Ok(self.collection(input, kind)?.map(|value| Entry::collection(key, value, deadline)));
        }
        self.scratch.clear();
        input.append_string(&mut self.scratch)?;
        if self.scratch.len() <= MAX_INLINE_BYTES {
            return Ok(Some(Entry::string(key, &self.scratch, deadline)));
        }
        let mut string = std::mem::take(&mut self.scratch);
        string.shrink_to_fit();
        Ok(Some(Entry::from_vec(key, string, deadline)))
    }

    fn collection(&mut self, input: &mut Input, kind: u8) -> Result<Option<Value>> {
        let (limit, filled) = (self.options.packing.hash, |hash| Some(Value::Hash(hash)).filter(|it| !it.is_empty()));
        match kind {
            kind::VALKEY_EXPIRING_HASH if self.is_valkeys => expiring::read_valkeys(input, limit).map(filled),
            kind::VALKEY_EXPIRING_HASH.. if self.is_valkeys => {
                Err(Fault::Unsupported(format!("a value of Valkey's unknown type {kind}")))
            }
            kind::EXPIRING_HASH_1..=kind::EXPIRING_HASH_LISTPACK => expiring::read(input, kind, limit).map(filled),
            kind::LIST => self.counted(input, Shape::List, Self::string),
            kind::SET => self.counted(input, Shape::Set, Self::string),
            kind::HASH => self.counted(input, Shape::Hash, |this, input| {
                this.string(input)?;
                this.string(input)
            }),
            kind::SORTED_SET => self.counted(input, Shape::SortedSet, |this, input| {
                this.string(input)?;
                this.builder.score(input.double()?)
            }),
            kind::SORTED_SET_TEXT_SCORES => self.counted(input, Shape::SortedSet, |this, input| {
                this.string(input)?;
                this.builder.score(text_score(input)?)
            }),
            kind::LIST_OF_ZIPLISTS => self.counted(input, Shape::List, |this, input| this.blob(input, ziplist)),
            kind::LIST_OF_NODES => self.counted(input, Shape::List, |this, input| match input.length()? {
                node::ONE_ELEMENT => this.string(input),
                node::LISTPACK => this.blob(input, listpack),
                _ => Err(Fault::Corrupt("a list has a node of an unknown kind")),
            }),
            kind::LIST_ZIPLIST => self.packed(input, Shape::List, ziplist),
            kind::SET_INTSET => self.packed(input, Shape::Set, intset),
            kind::SET_LISTPACK => self.packed(input, Shape::Set, listpack),
            kind::HASH_ZIPMAP => self.packed(input, Shape::Hash, zipmap),
            kind::HASH_ZIPLIST => self.packed(input, Shape::Hash, ziplist),
            kind::HASH_LISTPACK => self.packed(input, Shape::Hash, listpack),
            kind::SORTED_SET_ZIPLIST => self.packed(input, Shape::SortedSet, ziplist),
            kind::SORTED_SET_LISTPACK => self.packed(input, Shape::SortedSet, listpack),
            kind::STREAM_1 | kind::STREAM_2 | kind::STREAM_3 | kind::STREAM_4 | kind::STREAM_5 => {
                Ok(Some(Value::Stream(stream::read(input, kind, self.options)?)))
            }
            kind::MODULE_1 | kind::MODULE => match input.length()? {
                bloom::MODULE_ID => Ok(Some(Value::Bloom(bloom::read(input)?))),
                id => {
                    let what = format!("a value of the module type {}", module_name(id));
                    // The first layout has no tags, so only its module knows where it ends.
                    match self.options.skips_unknown && kind == kind::MODULE {
                        true => unknown::skip_module_data(input).and(Err(Fault::Skipped(what))),
                        false => Err(Fault::Unsupported(what)),
                    }
                }
            },
            kind::ARRAY if self.options.skips_unknown => {
                unknown::skip_array(input).and(Err(Fault::Skipped(ARRAY.into())))
            }
            kind::ARRAY => Err(Fault::Unsupported(ARRAY.into())),
            _ => Err(Fault::Unsupported(format!("a value of the unknown type {kind}"))),
        }
    }

    /// A count, and so many parts.
    fn counted(
        &mut self,
        input: &mut Input,
        shape: Shape,
        part: impl Fn(&mut Self, &mut Input) -> Result<()>,
    ) -> Result<Option<Value>> {
        self.builder.start(shape);
        (0..input.length()?).try_for_each(|_| part(self, input))?;
        self.builder.finish()
    }

    /// A single blob.
    fn packed(&mut self, input: &mut Input, shape: Shape, walk: Walk) -> Result<Option<Value>> {
        self.builder.start(shape);
        self.blob(input, walk)?;
        self.builder.finish()
    }

    fn string(&mut self, input: &mut Input) -> Result<()> {
        self.builder.string(|bytes| input.append_string(bytes))
    }

    fn blob(&mut self, input: &mut Input, walk: Walk) -> Result<()> {
        self.scratch.clear();
        input.append_string(&mut self.scratch)?;
        walk(&self.scratch, &mut |cell| match cell {
            Cell::Integer(score) if self.builder.wants_score() => self.builder.score(score as f64),
            Cell::Bytes(score) if self.builder.wants_score() => self.builder.score(parse_score(score)?),
            _ => self.builder.string(|bytes| {
                bytes.extend_from_slice(&cell.element());
                Ok(())
            }),
        })
    }
}

fn listpack(blob: &[u8], visit: Visit) -> Result<()> {
    let mut cells = Cells::new(blob)?;
    while let Some(cell) = cells.read()? {
        visit(cell)?;
    }
    Ok(())
}

/// A length byte and digits; the three highest lengths stand for numbers that have none.
fn text_score(input: &mut Input) -> Result<f64> {
    match input.byte()? {
        253 => Ok(f64::NAN),
        254 => Ok(f64::INFINITY),
        255 => Ok(f64::NEG_INFINITY),
        len => parse_score(input.take(len.into())?),
    }
}

fn parse_score(text: &[u8]) -> Result<f64> {
    let (score, used) = scan_double(&text[..text.len().min(255)]);
    ensure(used == text.len() && used > 0, "a score is not a number").map(|()| score)
}
