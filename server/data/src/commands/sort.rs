//! SORT and SORT_RO. Strings are compared byte by byte, as Redis does in the C locale.

use std::cmp::Ordering;
use std::ops::Range;

use kiloslot_proto::number::parse_double_leniently;
use kiloslot_store::{Element, Hash, Held, List, Value};

use super::collection::mirrored;
use super::prelude::*;

pub const HANDLERS: &[(&str, Handler)] =
    &[("sort", |db, args, out| sort(db, args, out, true)), ("sort_ro", |db, args, out| sort(db, args, out, false))];

/// What BY and GET look up for an element.
#[derive(Clone, Copy)]
enum Pattern<'a> {
    /// `#`
    Itself,
    /// One with no `*`, which finds nothing.
    Constant,
    /// `prefix*suffix`, or `prefix*suffix->field`.
    Key { prefix: &'a [u8], suffix: &'a [u8], field: Option<&'a [u8]> },
}

impl<'a> Pattern<'a> {
    fn parse(text: &'a [u8]) -> Self {
        // The marks count only before the first NUL.
        let marked = text.split(|&byte| byte == 0).next().unwrap_or_default();
        let Some(star) = marked.iter().position(|&byte| byte == b'*') else {
            return if marked == b"#" { Pattern::Itself } else { Pattern::Constant };
        };
        let (prefix, rest) = (&text[..star], &text[star + 1..]);
        match marked[star + 1..].windows(3).position(|window| window.starts_with(b"->")) {
            Some(arrow) => Pattern::Key { prefix, suffix: &rest[..arrow], field: Some(&rest[arrow + 2..]) },
            None => Pattern::Key { prefix, suffix: rest, field: None },
        }
    }

    fn look_up<'d>(self, db: &'d Db, element: Element<'d>) -> Option<Element<'d>> {
        let Pattern::Key { prefix, suffix, field } = self else {
            return matches!(self, Pattern::Itself).then_some(element);
        };
        let name = [prefix, &element, suffix].concat();
        match field {
            Some(field) => db.field(db.read::<Hash>(Key::new(&name)).ok()??, field),
            None => db.read_string(Key::new(&name)).ok()?.map(Element::from),
        }
    }
}

struct Query<'a> {
    /// `None` leaves the elements in their own order.
    by: Option<Pattern<'a>>,
    gets: Vec<Pattern<'a>>,
    descending: bool,
    alphabetic: bool,
    offset: i64,
    limit: i64,
    target: Option<Key<'a>>,
}

impl<'a> Query<'a> {
    fn parse(db: &Db, args: &mut Args<'a>, may_store: bool) -> Result<Self> {
        let allowed = |option| match db.caller().has_key_limits {
            true => {
                Err(Error::new(format_args!("{option} option of SORT denied due to insufficient ACL permissions.")))
            }
            false => Ok(()),
        };
        let (by, gets) = (Some(Pattern::Itself), Vec::new());
        let mut query = Query { by, gets, descending: false, alphabetic: false, offset: 0, limit: -1, target: None };
        while !args.is_empty() {
            if args.flag("ALPHA") {
                query.alphabetic = true;
            } else if args.option("LIMIT", 2) {
                (query.offset, query.limit) = (args.integer()?, args.integer()?);
            } else if may_store && args.option("STORE", 1) {
                query.target = Some(args.key()?);
            } else if args.option("BY", 1) {
                match Pattern::parse(args.bytes()?) {
                    pattern @ Pattern::Key { .. } => query.by = allowed("BY").map(|()| query.by.and(Some(pattern)))?,
                    _ => query.by = None,
                }
            } else if args.option("GET", 1) {
                allowed("GET")?;
                query.gets.push(Pattern::parse(args.bytes()?));
            } else {
                query.descending = args.choice(&[("ASC", false), ("DESC", true)])?;
            }
        }
        if query.gets.is_empty() {
            query.gets.push(Pattern::Itself);
        }
        Ok(query)
    }

    fn window(&self, len: usize) -> Range<usize> {
        let start = self.offset.clamp(0, len as i64) as usize;
        start..usize::try_from(self.limit).map_or(len, |limit| (start + limit).min(len))
    }

    /// The window of a list or a sorted set in its own order, which is read without touching the rest.
    fn unsorted<'d, I>(&self, len: usize, range: impl Fn(Range<usize>) -> I) -> Vec<Element<'d>>
    where
        I: DoubleEndedIterator<Item = Element<'d>>,
    {
        match self.descending {
            true => range(mirrored(self.window(len), len)).rev().collect(),
            false => range(self.window(len)).collect(),
        }
    }

    fn select<'d>(&self, db: &'d Db, value: &'d Value) -> Result<Vec<Element<'d>>> {
        let (mut by, mut alphabetic) = (self.by, self.alphabetic);
        // A set has no order of its own, so one that is stored or seen by a script is given a repeatable one.
        if by.is_none() && (self.target.is_some() || db.caller().is_script) && matches!(value, Value::Set(_)) {
            (by, alphabetic) = (Some(Pattern::Itself), true);
        }
        match (value, by) {
            (Value::List(list), Some(by)) => self.sorted(db, list.iter(), by, alphabetic),
            (Value::Set(set), Some(by)) => self.sorted(db, set.iter(), by, alphabetic),
            (Value::SortedSet(set), Some(by)) => self.sorted(db, set.iter().map(|pair| pair.0), by, alphabetic),
            (Value::List(list), None) => Ok(self.unsorted(list.len(), |range| list.range(range))),
            (Value::SortedSet(set), None) => Ok(self.unsorted(set.len(), |range| set.range(range).map(|pair| pair.0))),
            (Value::Set(set), None) => {
                let window = self.window(set.len());
                Ok(set.iter().skip(window.start).take(window.len()).collect())
            }
            _ => Err(Error::WRONG_TYPE),
        }
    }

    fn sorted<'d>(
        &self,
        db: &'d Db,
        elements: impl Iterator<Item = Element<'d>>,
        by: Pattern,
        alphabetic: bool,
    ) -> Result<Vec<Element<'d>>> {
        // Every weight is looked up before any error, so that a transaction learns all of its keys in one attempt.
        let weighted = elements.map(|element| (by.look_up(db, element), element));
        if alphabetic {
            return Ok(self.pick(weighted.collect(), |a, b| a.0.cmp(&b.0)));
        }
        let numbered: Vec<_> = weighted.map(|(weight, element)| Some((number(weight)?, element))).collect();
        let numbered = numbered.into_iter().collect::<Option<_>>();
        let numbered = numbered.ok_or(Error::fixed("ERR One or more scores can't be converted into double"))?;
        Ok(self.pick(numbered, |a, b| a.0.total_cmp(&b.0).then_with(|| a.1.cmp(&b.1))))
    }

    /// The window of the sorted elements. Those that tie keep their order. Only the window is fully sorted.
    fn pick<'d, W>(
        &self,
        weighted: Vec<(W, Element<'d>)>,
        compare: impl Fn(&(W, Element), &(W, Element)) -> Ordering,
    ) -> Vec<Element<'d>> {
        let compare = |&a: &usize, &b: &usize| {
            let order = compare(&weighted[a], &weighted[b]);
            if self.descending { order.reverse() } else { order }.then(a.cmp(&b))
        };
        let (window, mut order) = (self.window(weighted.len()), Vec::from_iter(0..weighted.len()));
        if window.end < order.len() {
            order.select_nth_unstable_by(window.end, compare);
            order.truncate(window.end);
        }
        order.sort_unstable_by(compare);
        order[window].iter().map(|&index| weighted[index].1).collect()
    }
}

/// A weight as a number. One that is absent counts as zero, and one too big for a double is no number.
fn number(weight: Option<Element>) -> Option<f64> {
    let Some(text) = weight else { return Some(0.0) };
    let number = parse_double_leniently(&text)?;
    // Adding zero makes -0 equal to 0.
    (number.is_finite() || !text.iter().any(u8::is_ascii_digit)).then_some(number + 0.0)
}

fn sort(db: &mut Db, args: &mut Args, out: &mut Reply, may_store: bool) -> Result<()> {
    let (key, query) = (args.key()?, Query::parse(db, args, may_store)?);
    let elements = match db.lookup(key).map(Entry::held) {
        Some(Held::Collection(value)) => query.select(db, value)?,
        Some(Held::String(_)) => return Err(Error::WRONG_TYPE),
        None => Vec::new(),
    };
    let (reading, mut bytes): (&Db, _) = (db, 0);
    let results = elements.iter().flat_map(|&element| query.gets.iter().map(move |get| get.look_up(reading, element)));
    let mut results = results.map(|result| {
        // Without GET, the result is no bigger than the collection.
        if !matches!(query.gets[..], [Pattern::Itself]) {
            bytes += size_of::<Element>() + result.map_or(0, |result| result.len());
        }
        reading.check_reply_length(bytes).map(|()| result)
    });
    let Some(target) = query.target else {
        out.array(elements.len() * query.gets.len());
        return results.try_for_each(|result| result.map(|result| out.bulk_or_null(result)));
    };
    let results = results.map(|result| Ok(result?.unwrap_or(b""[..].into())));
    let list = List::from_elements(&results.collect::<Result<Vec<_>>>()?);
    out.count(list.len());
    db.store(target, list.clone(), Events::LIST, "sortstore");
    // A copy may lack the keys that BY and GET read, or order a set's ties otherwise, so the result itself is logged.
    if db.wants_effects() && !list.is_empty() {
        db.emit(&[b"DEL", target.name]);
        for elements in list.iter().collect::<Vec<_>>().chunks(1024) {
            db.emit(&[b"RPUSH", target.name].into_iter().chain(elements.iter().map(|e| &**e)).collect::<Vec<_>>());
        }
    }
    Ok(())
}
