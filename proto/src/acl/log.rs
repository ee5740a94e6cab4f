//! ACL LOG: what was refused lately.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::Denial;
use crate::commands::Command;
use crate::resp::{Reply, Request};

/// A refusal is counted in one of the latest few entries if it is the same and comes this soon.
const SAME_WITHIN: Duration = Duration::from_secs(60);
const ENTRIES_COMPARED: usize = 10;
/// Of a name that a client chose.
const MOST_NAME_BYTES: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    TopLevel,
    Multi,
    Script,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refused {
    reason: &'static str,
    place: Place,
    object: Vec<u8>,
    user: Vec<u8>,
}

impl Refused {
    pub fn request(user: &str, denial: Denial, command: &Command, request: &Request, place: Place) -> Self {
        let (reason, object) = match denial {
            Denial::Command => ("command", command.name.as_bytes()),
            Denial::Database(0) => ("database", command.name.as_bytes()),
            Denial::Database(position) => ("database", request.arg(position)),
            Denial::Key(position) => ("key", request.arg(position)),
            Denial::Channel(position) => ("channel", request.arg(position)),
        };
        Self { reason, place, object: clipped(object), user: user.into() }
    }

    /// A wrong password in `request`, which is AUTH or HELLO.
    pub fn login(user: &[u8], request: &Request, place: Place) -> Self {
        Self { reason: "auth", place, object: clipped(request.arg(0)), user: clipped(user) }
    }
}

fn clipped(name: &[u8]) -> Vec<u8> {
    name[..name.len().min(MOST_NAME_BYTES)].to_vec()
}

struct Entry {
    refused: Refused,
    count: usize,
    last_at: Instant,
    client_info: String,
}

/// Newest first.
#[derive(Default)]
pub struct Log(VecDeque<Entry>);

impl Log {
    /// `client_info` is the client's line in CLIENT LIST.
    pub fn record(&mut self, refused: Refused, client_info: String, most_entries: usize, now: Instant) {
        let is_same = |entry: &Entry| entry.refused == refused && now - entry.last_at <= SAME_WITHIN;
        let earlier = self.0.iter().take(ENTRIES_COMPARED).position(is_same).and_then(|index| self.0.remove(index));
        let count = earlier.map_or(0, |entry| entry.count) + 1;
        self.0.push_front(Entry { refused, count, last_at: now, client_info });
        self.0.truncate(most_entries);
    }

    pub(super) fn clear(&mut self) {
        self.0.clear();
    }

    pub(super) fn write_to(&self, most: usize, now: Instant, out: &mut Reply) {
        out.array(self.0.len().min(most));
        for Entry { refused, count, last_at, client_info } in self.0.iter().take(most) {
            let place = ["toplevel", "multi", "lua"][refused.place as usize];
            out.map(7);
            out.bulk("count");
            out.count(*count);
            ["reason", refused.reason, "context", place, "object"].iter().for_each(|text| out.bulk(text));
            [&refused.object, &b"username"[..], &refused.user, b"age-seconds"].iter().for_each(|text| out.bulk(text));
            out.double((now - *last_at).as_millis() as f64 / 1000.0);
            ["client-info", client_info].iter().for_each(|text| out.bulk(text));
        }
    }
}
