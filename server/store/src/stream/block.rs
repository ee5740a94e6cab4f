//! A run of a stream's entries in one packed sequence.
//!
//! ```text
//! count, names...                        the fields of the block's first entry
//! ms - base, sequence, 0, values...      an entry with those same fields
//! ms - base, sequence, count, names..., values...
//! ```

use super::StreamId;
use crate::Element;
use crate::defrag::{Defrag, Pass};
use crate::packed::{Item, Items, Packed};

#[derive(Clone)]
pub struct StreamEntry<'a> {
    pub id: StreamId,
    len: usize,
    names: Items<'a>,
    values: Items<'a>,
    /// The number of items that the entry takes.
    width: usize,
}

impl<'a> StreamEntry<'a> {
    /// Names and values, in the order in which they were given. A name may repeat.
    pub fn fields(&self) -> impl ExactSizeIterator<Item = (Element<'a>, Element<'a>)> + use<'a> {
        let (mut names, mut values) = (self.names.clone(), self.values.clone());
        let next = |items: &mut Items<'a>| items.next().expect("an entry has the fields that it counts").element();
        (0..self.len).map(move |_| (next(&mut names), next(&mut values)))
    }
}

#[derive(Clone)]
pub(super) struct Block {
    items: Packed,
    /// The id of the first entry that was added. It is the block's key, and stays so when that entry is deleted.
    pub base: StreamId,
    /// The id of the last entry that was added.
    pub top: StreamId,
    pub len: usize,
    /// What decides when the block is full. Both count deleted entries too, and the bytes are those of Redis's
    /// encoding, so that blocks end where Redis's do and approximate trimming gives the same result.
    pub added: usize,
    pub redis_bytes: usize,
}

/// The size of an item in a listpack: a tag, a payload and a trailing length.
fn redis_bytes(item: &Item) -> usize {
    let bytes = match *item {
        Item::Integer(0..0x80) => 1,
        Item::Integer(-0x1000..0x1000) => 2,
        Item::Integer(-0x8000..0x8000) => 3,
        Item::Integer(-0x80_0000..0x80_0000) => 4,
        Item::Integer(-0x8000_0000..0x8000_0000) => 5,
        Item::Integer(_) => 9,
        _ => match item.element().len() {
            len @ ..0x40 => len + 1,
            len @ ..0x1000 => len + 2,
            len => len + 5,
        },
    };
    bytes + bytes.ilog2() as usize / 7 + 1
}

fn integer(items: &mut Items) -> Option<u64> {
    if let Item::Integer(integer) = items.next()? { Some(integer as u64) } else { None }
}

impl Block {
    pub fn new(id: StreamId, fields: &[[&[u8]; 2]]) -> Block {
        let names = fields.iter().map(|[name, _]| Item::new(name));
        let header: Vec<_> = std::iter::once(Item::Integer(fields.len() as i64)).chain(names).collect();
        // A listpack's frame, two counts and a terminator.
        let redis_bytes = 13 + header.iter().map(redis_bytes).sum::<usize>();
        let mut block = Block { items: Packed::from_items(&header), base: id, top: id, len: 0, added: 0, redis_bytes };
        block.push(id, fields);
        block
    }

    /// The count of the usual names, the names, and the entries after them.
    fn header(&self) -> (usize, Items<'_>, Items<'_>) {
        let mut names = self.items.items();
        let count = integer(&mut names).expect("a block starts with a count") as usize;
        (count, names, self.items.items_from(1 + count))
    }

    pub fn push(&mut self, id: StreamId, fields: &[[&[u8]; 2]]) {
        let (count, names, _) = self.header();
        let is_usual = count == fields.len() && names.zip(fields).all(|(usual, [name, _])| usual == Item::new(name));
        let own_names = if is_usual { &[] } else { fields };
        let mut items = Vec::with_capacity(3 + own_names.len() + fields.len());
        items.extend([id.ms - self.base.ms, id.sequence, own_names.len() as u64].map(|n| Item::Integer(n as i64)));
        items.extend(own_names.iter().map(|[name, _]| Item::new(name)));
        items.extend(fields.iter().map(|[_, value]| Item::new(value)));
        self.items.push(&items);

        // Redis's sequence is relative, and it adds the entry's width and, beside a count of names, flags.
        items[1] = Item::Integer(id.sequence.wrapping_sub(self.base.sequence) as i64);
        let extra = redis_bytes(&Item::Integer(items.len() as i64)) + if is_usual { 0 } else { 2 };
        self.redis_bytes += items.iter().map(redis_bytes).sum::<usize>() + extra;
        (self.top, self.len, self.added) = (id, self.len + 1, self.added + 1);
    }

    pub fn entries(&self) -> impl Iterator<Item = StreamEntry<'_>> {
        let (usual_len, usual_names, mut rest) = self.header();
        std::iter::from_fn(move || {
            let id = StreamId { ms: self.base.ms + integer(&mut rest)?, sequence: integer(&mut rest)? };
            let own_len = integer(&mut rest)? as usize;
            let (len, names) = if own_len == 0 { (usual_len, usual_names.clone()) } else { (own_len, rest.clone()) };
            rest.advance(own_len);
            let values = rest.clone();
            rest.advance(len);
            Some(StreamEntry { id, len, names, values, width: 3 + own_len + len })
        })
    }

    /// Removes `count` entries after the first `skipped`.
    pub fn remove(&mut self, skipped: usize, count: usize) {
        let mut widths = self.entries().map(|entry| entry.width);
        let start = 1 + self.header().0 + widths.by_ref().take(skipped).sum::<usize>();
        let width = widths.take(count).sum();
        self.items.edit().advance(start).splice(width, &[]);
        self.len -= count;
    }

    pub fn memory_usage(&self) -> usize {
        self.items.memory_usage()
    }
}

impl Defrag for Block {
    fn defrag(&mut self, pass: &mut Pass) {
        self.items.defrag(pass);
    }
}
