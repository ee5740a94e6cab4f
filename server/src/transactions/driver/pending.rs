//! A command's reply, or how to make it from the outcomes of its steps.

use std::ops::Range;

use kiloslot_engine::codec::parse_frame;
use kiloslot_proto::commands;
use kiloslot_proto::number::parse_integer;
use kiloslot_proto::resp::{OwnedRequest, Request, write_header};

use crate::transactions::wire::{Outcome, Waiting};

pub enum Pending {
    Ready(Outcome),
    Joined(Range<usize>, Merge),
}

/// An error among the replies is the reply.
pub enum Merge {
    First,
    Sum,
    /// The elements of arrays, in one array.
    Concatenate,
    /// Any reply that is not null.
    Any,
    /// The streams that have entries. With none, the request waits with its ids as they stand now.
    Streams(OwnedRequest),
}

impl From<commands::Join> for Merge {
    fn from(join: commands::Join) -> Self {
        match join {
            commands::Join::First => Merge::First,
            commands::Join::Sum => Merge::Sum,
            commands::Join::ByKey | commands::Join::Concatenate => Merge::Concatenate,
            commands::Join::Any => Merge::Any,
        }
    }
}

impl Pending {
    pub fn of(reply: impl Into<Vec<u8>>) -> Self {
        Pending::Ready(Outcome { reply: reply.into().into(), ..Outcome::default() })
    }

    pub fn at(place: usize) -> Self {
        Pending::Joined(place..place + 1, Merge::First)
    }

    /// Appends the reply, once all its steps have run. Gives what a blocking command would wait for.
    pub fn resolve(&self, outcomes: &[Outcome], out: &mut Vec<u8>) -> Option<Waiting> {
        let (outcomes, merge) = match self {
            Pending::Ready(outcome) => (std::slice::from_ref(outcome), &Merge::First),
            Pending::Joined(places, merge) => (&outcomes[places.clone()], merge),
        };
        let mut replies = outcomes.iter().map(|outcome| outcome.reply.as_slice());
        let found = replies.clone().filter(|reply| !is_null(reply) && !matches!(merge, Merge::First));
        if let Some(error) = replies.find(|reply| is_error(reply)) {
            out.extend_from_slice(error);
        } else if let Some(first) = found.clone().next() {
            if matches!(merge, Merge::Any) {
                out.extend_from_slice(fastrand::choice(Vec::from_iter(found))?);
            } else {
                let heads = found.filter_map(head_of);
                write_header(out, first[0], heads.clone().map(|(count, _)| count as usize).sum());
                heads.for_each(|(_, elements)| out.extend_from_slice(elements));
            }
        } else {
            let first = outcomes.first()?;
            out.extend_from_slice(&first.reply);
            return match merge {
                Merge::Streams(request) => pin_ids(request.request(), outcomes),
                _ => first.wait.clone(),
            };
        }
        None
    }
}

/// The wait of an XREAD whose streams were read one by one, each of which has said what its `$` stands for.
fn pin_ids(request: Request, outcomes: &[Outcome]) -> Option<Waiting> {
    let id_of = |outcome: &Outcome| {
        let retry = parse_frame(outcome.wait.as_ref()?.retry.as_ref()?)?;
        retry.request().args().next_back().map(<[u8]>::to_vec)
    };
    let retry = outcomes.iter().map(id_of).collect::<Option<Vec<_>>>().map(|ids| {
        let args = request.args().take(request.len() - ids.len()).chain(ids.iter().map(Vec::as_slice));
        OwnedRequest::from_args(Vec::from_iter(args)).frame().to_vec().into()
    });
    outcomes.first()?.wait.as_ref().map(|wait| Waiting { timeout_ms: wait.timeout_ms, retry })
}

/// The number in a reply's first line, and what follows that line.
pub fn head_of(reply: &[u8]) -> Option<(i64, &[u8])> {
    let end = reply.iter().position(|&byte| byte == b'\r')?;
    Some((parse_integer(reply.get(1..end)?)?, reply.get(end + 2..)?))
}

pub fn bulk_of(reply: &[u8]) -> Option<&[u8]> {
    let (len, rest) = head_of(reply).filter(|_| reply.starts_with(b"$"))?;
    rest.get(..usize::try_from(len).ok()?)
}

pub fn is_error(reply: &[u8]) -> bool {
    reply.starts_with(b"-")
}

fn is_null(reply: &[u8]) -> bool {
    matches!(reply, b"_\r\n" | b"$-1\r\n" | b"*-1\r\n")
}
