//! Telling subscribers and client-side caches what has been committed.

use kiloslot_data::db::{Events, Record};
use kiloslot_proto::client::monitor::AS_SENT;
use kiloslot_proto::link::Topic;

use super::Engine;
use crate::audience::Audience;
use crate::shard::{Commit, News};
use crate::tracking::Invalidation;

impl Engine {
    pub fn announce(&mut self, news: News, audience: &mut impl Audience) {
        match news {
            News::Committed(commit) => {
                self.publish(&commit, audience);
                if !self.trackers.is_empty() || self.subscriptions.names(Topic::Changes) > 0 {
                    self.invalidation(commit.is_announced, audience).of_journal(&commit.journal, commit.writer);
                }
                self.shard.reuse(commit);
            }
            News::Untracked(keys) => self.invalidation(false, audience).of_keys(keys.iter().map(|key| (&key[..], 0))),
            News::Failed(command, error) => self.stats.counts.count_failure(command, Some(error.text())),
        }
    }

    /// Passes on a line that a proxy has made for MONITOR.
    pub fn show_as_sent(&self, line: &[u8], audience: &mut impl Audience) {
        self.subscriptions.deliver(Topic::Monitor, AS_SENT, line, audience);
    }

    /// Any key may have changed.
    pub fn invalidate_all(&mut self, audience: &mut impl Audience) {
        self.invalidation(true, audience).of_all();
    }

    fn invalidation<'a, A>(&'a mut self, tells_proxies: bool, audience: &'a mut A) -> Invalidation<'a, A> {
        let proxies = if tells_proxies { self.subscriptions.listeners(Topic::Changes, b"") } else { Vec::new() };
        Invalidation { trackers: &mut self.trackers, proxies, audience }
    }

    fn publish(&self, Commit { journal, events, .. }: &Commit, audience: &mut impl Audience) {
        let mut deliver =
            |topic, channel: &[u8], payload: &[u8]| self.subscriptions.deliver(topic, channel, payload, audience);
        for record in journal.records() {
            match record {
                Record::Key { db, key, class, event, .. } if events.intersects(class) => {
                    if events.contains(Events::KEYSPACE) {
                        let channel = [format!("__keyspace@{db}__:").as_bytes(), key.name].concat();
                        deliver(Topic::Channel, &channel, event.as_bytes());
                    }
                    if events.contains(Events::KEYEVENT) {
                        deliver(Topic::Channel, format!("__keyevent@{db}__:{event}").as_bytes(), key.name);
                    }
                }
                Record::Message { topic, channel, payload } => deliver(topic, channel, payload),
                _ => {}
            }
        }
    }
}
