//! Making known what a command, a MULTI block or a script has done.

use kiloslot_data::db::{Caller, Db, Events, Journal, Listeners, Record, View};
use kiloslot_data::error::Result;
use kiloslot_proto::link;
use kiloslot_proto::resp::{Limits, Request, RequestScanner};
use kiloslot_proto::slot::SlotSet;

use super::receipts::PopId;
use super::{Commit, Event, Mark, News, Note, Origin, Receipt, Shard, Source, Within};

impl Shard {
    /// The circumstances of a client's command, as of the clock's last reading.
    #[inline]
    pub fn origin(&self) -> Origin<'static> {
        Origin {
            source: Source::Client,
            within: Within::Nothing,
            now: self.clock.unix_ms(),
            expiry: self.gates.expiry(),
            scope: None,
            is_out_of_memory: false,
            has_passed_gates: false,
        }
    }

    /// One database, for one command. What that does is kept in the journal until the next commit.
    #[inline]
    pub fn open<'a>(&'a mut self, origin: Origin<'a>, index: usize, caller: Caller) -> Db<'a> {
        let Origin { source, now, expiry, .. } = origin;
        let is_branch = source == Source::Branch;
        let listeners = Listeners {
            keys: is_branch
                | self.is_tracked
                | !self.watches.is_empty()
                | !self.waiters.is_empty()
                | self.tail.is_some(),
            effects: is_branch | (self.is_logging() & !matches!(source, Source::File | Source::Primary)),
            events: self.events_of(source),
        };
        let caller =
            Caller { is_script: origin.is_in_script(), is_unlogged: origin.within == Within::UnloggedScript, ..caller };
        let scope = origin.scope.unwrap_or(self.ownership.scope());
        self.data.open(View { index, now, expiry, scope, listeners, caller })
    }

    /// A replica's log is its primary's, byte for byte.
    #[inline]
    fn is_logging(&self) -> bool {
        self.log.is_read() & !self.gates.replica
    }

    #[inline]
    pub(super) fn events_of(&self, source: Source) -> Events {
        let events = self.config().notify_keyspace_events;
        if events.intersects(Events::CHANNELS) && self.announces(source) { events } else { Events::empty() }
    }

    /// Whether changes cause events and messages. In a cluster, only the server that first makes a change tells of it.
    pub(crate) fn announces(&self, source: Source) -> bool {
        match source {
            Source::Client | Source::Branch | Source::Vote => true,
            Source::Primary => !self.is_grouped(),
            Source::File | Source::Move => false,
        }
    }

    /// What has been done since the last commit.
    #[inline]
    pub(crate) fn journal(&mut self) -> &mut Journal {
        &mut self.data.journal
    }

    /// Empties the journal into the log, the watches and the outbox, and serves the clients that it unblocks.
    #[inline]
    pub fn commit(&mut self) {
        self.commit_as(Source::Client, 0);
    }

    /// `writer` is the id of a client, which client-side caching may not want to tell of its own changes.
    #[inline]
    pub(crate) fn commit_as(&mut self, source: Source, writer: u64) {
        self.commit_journal(source, writer);
        if self.waiters.has_ready() {
            self.serve_waiters();
        }
    }

    #[inline]
    pub(super) fn commit_journal(&mut self, source: Source, writer: u64) {
        self.changes += std::mem::take(&mut self.data.journal.changes);
        if self.data.journal.has_records() {
            self.commit_records(source, writer);
        }
    }

    fn commit_records(&mut self, source: Source, writer: u64) {
        let is_only_logged = self.is_logging() && !self.is_tracked && self.tail.is_none() && !self.data.journal.emptied;
        if let Some((db, frame)) = self.data.journal.lone_effect().filter(|_| is_only_logged) {
            self.log.select(db);
            self.log.append(|batch| batch.extend_from_slice(frame));
            return self.data.journal.clear();
        }
        let (mut journal, events) = (std::mem::take(&mut self.data.journal), self.events_of(source));
        if self.is_logging() {
            self.log_effects(&journal);
        }
        let mut is_news = self.is_tracked;
        for record in journal.records() {
            match record {
                Record::Key { db, key, class, changed, .. } => {
                    if changed {
                        self.watches.void_key(db, key);
                        self.waiters.signal((db, key.hash));
                    }
                    is_news |= events.intersects(class);
                }
                Record::Slots { db, slots } => self.slots_replaced(db, slots),
                Record::Message { .. } => is_news = true,
                Record::Audited { audit, message } => {
                    self.outbox.push(Event::Audited(audit, String::from_utf8_lossy(message).into()))
                }
                Record::Effect { .. } => {}
            }
        }
        if let Some(tail) = &mut self.tail {
            tail.tap(&journal, &self.data.keyspace);
            self.review_throttle();
        }
        if journal.emptied {
            self.outbox.push(Event::Emptied);
        }
        if is_news {
            let mut commit = self.spare_commit.take().unwrap_or_default();
            std::mem::swap(&mut commit.journal, &mut journal);
            (commit.events, commit.is_announced, commit.writer) = (events, self.announces(source), writer);
            self.outbox.push(Event::Told(News::Committed(commit)));
        }
        journal.clear();
        self.data.journal = journal;
    }

    /// Takes back a commit that has been told of, so that the next needs no allocation.
    pub(crate) fn reuse(&mut self, mut commit: Box<Commit>) {
        commit.journal.clear();
        self.spare_commit = Some(commit);
    }

    /// Any key of these slots may have changed, as by FLUSHDB or a full sync.
    pub(super) fn slots_replaced(&mut self, db: usize, slots: &SlotSet) {
        self.watches.void_replaced(db, slots, &self.data.keyspace[db]);
        self.waiters.signal_all(db);
    }

    fn log_effects(&mut self, journal: &Journal) {
        if self.marks.are_on && journal.effects().next().is_some() {
            // A flush is what operators look for in an archive, so it gets a time of its own.
            self.mark_time(journal.records().any(|record| matches!(record, Record::Slots { .. })));
        }
        let is_block = journal.effects().nth(1).is_some();
        if let Some((db, _)) = journal.effects().next().filter(|_| is_block) {
            self.log.select(db);
            self.log.append_command(&[b"MULTI"]);
        }
        for (db, frame, scope) in journal.scoped_effects() {
            self.log.select(db);
            // Stock Redis can follow, unless a move has put keys here that the command must spare.
            // A backup must also tell a move's flush of staged slots from a client's.
            match scope.filter(|scope| self.marks.are_staged(scope) || self.has_keys_outside(scope)) {
                Some(scope) => self.log.append(|batch| write_scoped(batch, scope, frame)),
                None => self.log.append(|batch| batch.extend_from_slice(frame)),
            }
        }
        if is_block {
            self.log.append_command(&[b"EXEC"]);
        }
    }

    fn has_keys_outside(&self, scope: &SlotSet) -> bool {
        self.data
            .keyspace
            .databases()
            .iter()
            .flat_map(|database| database.slots())
            .any(|(slot, _)| !scope.contains(slot))
    }

    /// Enters a note in the ledger, and adds it to what the next commit logs.
    pub fn note(&mut self, note: Note) {
        self.log_note(|| note.encode());
        self.ledger.enter(note);
    }

    /// Keeps a receipt, and adds it to what the next commit logs.
    pub fn issue(&mut self, receipt: Receipt) {
        let note = self.receipts.issue(receipt);
        self.log_note(|| note);
    }

    /// A blocking pop has given this reply, and is about to commit.
    pub(crate) fn keep_receipt(&mut self, id: PopId, reply: &[u8]) {
        if self.data.journal.changes > 0 {
            self.issue(Receipt::new(id, reply));
        }
    }

    pub(super) fn log_note(&mut self, note: impl FnOnce() -> Vec<u8>) {
        if self.log.is_read() {
            self.data.journal.push_command(self.log.selected().unwrap_or(0), &[b"PING", &note()]);
        }
    }

    /// Takes the argument of a PING in a log that is being applied.
    pub(crate) fn replay_note(&mut self, note: &[u8]) -> Result<()> {
        Mark::decode(note)?.into_iter().for_each(|mark| mark.apply_to(&mut self.marks.share));
        self.ledger.replay(note).and_then(|()| self.receipts.replay(note))
    }
}
/// Writes an effect on the whole keyspace so that it applies to these slots alone.
pub(super) fn write_scoped(out: &mut Vec<u8>, scope: &SlotSet, frame: &[u8]) {
    let mut spans = Vec::new();
    if RequestScanner::default().scan(frame, &Limits::DEFAULT, &mut spans).is_ok() {
        link::write_part(out, scope, &Request::new(frame, &spans));
    }
}
