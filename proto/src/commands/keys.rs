//! Which arguments of a request are keys.

use std::ops::Range;

use super::{Access, Command, Flags, id};
use crate::number::parse_integer;
use crate::resp::Request;

/// One group of a command's keys, as `COMMAND INFO` describes it to clients.
#[derive(Clone, Copy, Debug)]
pub(super) struct KeySpec {
    pub place: Place,
    pub access: Access,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Place {
    /// A negative `last` counts from the end.
    Range {
        first: u8,
        last: i8,
        step: u8,
    },
    Counted {
        position: u8,
        step: u8,
    },
    AfterKeyword {
        keyword: &'static str,
        search_from: i8,
        last: i8,
        share: u8,
    },
    Hidden,
}

/// How we find the keys. Searching for a keyword, as the specs tell clients to, goes wrong when an option's value
/// is spelled like it, so those commands have their options walked.
#[derive(Clone, Copy, Debug)]
pub enum Finder {
    Specs,
    Sort,
    GeoRadius,
    Streams,
    Migrate,
}

/// A key in a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key {
    /// The index of the argument; the command's name is 0.
    pub position: usize,
    /// Whether the command may change this key.
    pub written: bool,
    access: Access,
}

/// The keys of a request, in the order of its arguments. A key given twice comes twice.
#[derive(Clone, Debug, Default)]
pub struct Keys {
    runs: [Run; 2],
}

#[derive(Clone, Debug, Default)]
struct Run {
    positions: Range<usize>,
    /// The arguments between two keys.
    gap: usize,
    written: bool,
    access: Access,
}

impl Run {
    #[inline]
    fn new(positions: Range<usize>, access: Access) -> Self {
        Self { positions, gap: 0, written: !access.contains(Access::RO), access }
    }

    #[inline]
    fn len(&self) -> usize {
        if self.gap == 0 { self.positions.len() } else { self.positions.len().div_ceil(self.gap + 1) }
    }
}

impl Iterator for Keys {
    type Item = Key;

    #[inline]
    fn next(&mut self) -> Option<Key> {
        let run = self.runs.iter_mut().find(|run| !run.positions.is_empty())?;
        let position = run.positions.start;
        run.positions.start += run.gap + 1;
        Some(Key { position, written: run.written, access: run.access })
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        let count = self.runs[0].len() + self.runs[1].len();
        (count, Some(count))
    }
}

impl ExactSizeIterator for Keys {}

impl Command {
    /// The position of the key, if every request for this command has exactly one: the common case, with no search.
    #[inline]
    pub fn only_key(&self) -> Option<usize> {
        (self.only_key != 0).then_some(self.only_key.into())
    }

    /// Whether any request for this command can have keys.
    #[inline]
    pub fn has_keys(&self) -> bool {
        self.spec_count != 0 && !self.specs[0].access.contains(Access::NOT_KEY)
    }

    /// The request's keys. A request so malformed that they cannot be found has none, and its handler says why.
    ///
    /// Shard channels are not keys. Scripts, and SORT with BY or GET, may reach keys besides these.
    #[inline]
    pub fn keys(&self, request: &Request) -> Keys {
        if !self.has_keys() || !self.accepts(request.len()) {
            return Keys::default();
        }
        let runs = match self.finder {
            Finder::Specs => self.runs_by_specs(request),
            Finder::Sort => Some(self.source_and_store(request, 2, &[("limit", 2), ("by", 1), ("get", 1)])),
            Finder::GeoRadius => Some(self.source_and_store(request, self.arity.unsigned_abs() as usize, &[])),
            Finder::Streams => self.streams(request),
            Finder::Migrate => self.migrated(request),
        };
        Keys { runs: runs.unwrap_or_default() }
    }

    /// How this request uses one of its keys, in the detail that ACLs need.
    pub fn access(&self, request: &Request, key: Key) -> Access {
        const SET: usize = id("set");
        const BITFIELD: usize = id("bitfield");
        const DELEX: usize = id("delex");
        let access = key.access - Access::VARIABLE - Access::INCOMPLETE;
        let has = |word: &str| (3..request.len()).any(|at| request.arg_is(at, word));
        match self.id {
            SET if has("get") => access,
            SET if ["ifeq", "ifne", "ifdeq", "ifdne"].into_iter().any(has) => Access::RW | Access::UPDATE,
            SET => Access::OW | Access::UPDATE,
            DELEX if request.len() == 2 => Access::RM | Access::DELETE,
            BITFIELD if skip_options(request, 2, &[("get", 2), ("overflow", 1)]) == request.len() => {
                Access::RO | Access::ACCESS
            }
            _ => access,
        }
    }

    pub(super) fn specs(&self) -> &[KeySpec] {
        &self.specs[..self.spec_count.into()]
    }

    #[inline]
    fn runs_by_specs(&self, request: &Request) -> Option<[Run; 2]> {
        let mut runs = <[Run; 2]>::default();
        for (run, spec) in runs.iter_mut().zip(self.specs()) {
            *run = match spec.place {
                Place::Range { first, last, step } => {
                    let end =
                        if last < 0 { request.len() + 1 - usize::from(last.unsigned_abs()) } else { last as usize + 1 };
                    Run { gap: usize::from(step) - 1, ..Run::new(first.into()..end, spec.access) }
                }
                Place::Counted { position, step } => {
                    let (first, step) = (usize::from(position) + 1, usize::from(step));
                    let count = usize::try_from(parse_integer(request.arg(first - 1))?).ok();
                    let count = count.filter(|count| (1..=(request.len() - first) / step).contains(count))?;
                    Run { gap: step - 1, ..Run::new(first..first + count * step, spec.access) }
                }
                Place::AfterKeyword { .. } | Place::Hidden => return None,
            };
        }
        Some(runs)
    }

    /// The first argument, and the key after the last STORE or STOREDIST among the options.
    fn source_and_store(&self, request: &Request, mut at: usize, others: &[(&str, usize)]) -> [Run; 2] {
        let mut store = Run::default();
        while self.flags.contains(Flags::WRITE) && at < request.len() {
            at = skip_options(request, at, others);
            if at + 1 < request.len() && (request.arg_is(at, "store") || request.arg_is(at, "storedist")) {
                at += 1;
                store = Run::new(at..at + 1, Access::OW | Access::UPDATE);
            }
            at += 1;
        }
        [Run::new(1..2, self.specs[0].access), store]
    }

    fn streams(&self, request: &Request) -> Option<[Run; 2]> {
        let options = [("count", 1), ("block", 1), ("group", 2), ("claim", 1), ("noack", 0)];
        let first = skip_options(request, 1, &options) + 1;
        let keys_and_ids = request.len().checked_sub(first).filter(|count| count.is_multiple_of(2))?;
        // XREADGROUP changes the consumer group, though ACLs count it as a read of the key.
        let written = self.flags.contains(Flags::WRITE);
        let run = Run { written, ..Run::new(first..first + keys_and_ids / 2, self.specs[0].access) };
        request.arg_is(first - 1, "streams").then(|| [run, Run::default()])
    }

    fn migrated(&self, request: &Request) -> Option<[Run; 2]> {
        let at = skip_options(request, 6, &[("copy", 0), ("replace", 0), ("auth", 1), ("auth2", 2)]);
        let positions =
            if request.arg_is(at, "keys") { request.arg(3).is_empty().then(|| at + 1..request.len())? } else { 3..4 };
        Some([Run::new(positions, self.specs[0].access), Run::default()])
    }
}

/// The first position from `at` on that is neither one of `options` nor among its values.
fn skip_options(request: &Request, mut at: usize, options: &[(&str, usize)]) -> usize {
    while let Some((_, values)) = options.iter().find(|(option, _)| request.arg_is(at, option)) {
        at += 1 + values;
    }
    at
}
