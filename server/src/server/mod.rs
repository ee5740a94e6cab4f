//! The keyspace thread's loop. It alone knows all the parts, and does no more than pass things between them.
//!
//! ```text
//! poll ─▶ mail ─▶ connections: read, scan a batch, prefetch its keys, run it ─▶ calls ─▶ timers ─▶ log ─▶ write
//! ```
//!
//! After each of these steps and each request, [`Server::settle`] empties the shard's outbox.

mod lifecycle;
mod requests;
mod routes;
mod ticker;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use kiloslot_engine::engine::Engine;
use kiloslot_engine::ids::{ConnectionId, Ticket};
use kiloslot_engine::session::{Detach, Kind};
use kiloslot_engine::shard::{Ending, Event};
use kiloslot_host::time::Instant;
use kiloslot_proto::topology::{RunId, Topology};

pub use self::lifecycle::Stopper;
use self::ticker::Ticker;
use crate::admin::rates::Rates;
use crate::admin::shutdown::Shutdown;
use crate::cluster::settings::OwnSettings;
use crate::disk::{Disk, Loading};
use crate::failover::Failover;
use crate::insight::{Insight, Question};
use crate::links::CallQueue;
use crate::mailbox::{Mailbox, Sender};
use crate::net::{self, Clients, Connection};
use crate::node::{self, Node};
use crate::replication::{self, Replication};

/// Mail that takes longer than this lets the clients have a turn.
const MAIL_TURN: Duration = Duration::from_millis(1);

pub struct Server {
    engine: Engine,
    clients: Clients,
    calls: CallQueue,
    disk: Disk,
    replication: Replication,
    /// `None` outside a cluster.
    node: Option<Node>,
    insight: Insight,
    own_settings: OwnSettings,
    rates: Rates,
    ticker: Ticker,
    mailbox: Mailbox<Mail>,
    mail: Sender<Mail>,
    /// Names this run of the process.
    run: RunId,
    /// The loop ends after this pass, and the process exits with this.
    outcome: Option<anyhow::Result<()>>,
}

pub enum Mail {
    /// One of the disk's threads has finished something.
    Disk,
    Loading(Loading),
    Replication(replication::Event),
    Topology(Arc<Topology>),
    Node(node::Event),
    Question(Question),
    Signal(&'static str, Shutdown),
    /// The server has made way for a successor, and may stop.
    Retired(Stopper, Shutdown),
}

impl Server {
    /// Serves until the server is stopped.
    pub fn serve(&mut self) -> anyhow::Result<()> {
        let mut now = Instant::now();
        loop {
            self.poll(Some(self.idle_time(now)))?;
            self.take_mail();
            self.serve_clients();
            now = Instant::now();
            self.run_timers(now);
            self.end_pass();
            if self.ticker.is_resting() {
                self.ticker.review_rest(self.work(), self.may_rest());
            }
            if let Some(outcome) = self.outcome.take() {
                self.clients.stop_listening();
                crate::daemon::remove_pid_file(self.engine.config());
                return outcome;
            }
        }
    }

    #[inline]
    fn idle_time(&self, now: Instant) -> Duration {
        let shard = &self.engine.shard;
        if self.clients.has_work() || !self.calls.is_empty() || shard.log().has_unread() || self.mailbox.has_mail() {
            return Duration::ZERO;
        }
        let due = [shard.next_due(now), self.replication.next_due(now)].into_iter().flatten();
        due.fold(self.ticker.due(), Instant::min).saturating_duration_since(now)
    }

    #[inline]
    fn poll(&mut self, timeout: Option<Duration>) -> io::Result<()> {
        self.clients.poll(timeout, &mut self.engine)?;
        while let Some((key, has_hung_up)) = self.clients.next_socket() {
            self.replication.socket_ready(&mut self.engine.shard, &self.disk, key, has_hung_up);
            self.settle();
        }
        Ok(())
    }

    #[inline]
    fn take_mail(&mut self) {
        let Some(started) = self.mailbox.open().then(Instant::now) else { return };
        while let Some(mail) = self.mailbox.take() {
            self.handle(mail);
            self.settle();
            if started.elapsed() > MAIL_TURN {
                return self.mailbox.leave_rest();
            }
        }
    }

    fn handle(&mut self, mail: Mail) {
        let Self { engine, clients, disk, replication, node, .. } = self;
        match mail {
            Mail::Disk => self.poll_disk(),
            Mail::Loading(loading) => {
                if let Some(Err(error)) = disk.load(engine, loading).map(|end| self.finish_reading(end?)) {
                    self.outcome.get_or_insert(Err(error));
                }
            }
            Mail::Replication(event) => {
                replication.handle(event, engine, disk, clients);
                self.review_health();
            }
            Mail::Topology(topology) => self.adopt(&topology, false),
            Mail::Node(event) => {
                if let Some(node) = node {
                    node.handle(event, engine, disk, replication, clients.traffic().input_bytes);
                }
            }
            Mail::Question(question) => self.insight.answer(question, engine, clients, &self.own_settings),
            Mail::Signal(name, options) => self.take_signal(name, options),
            Mail::Retired(stopper, options) => self.stop_for(stopper, options),
        }
    }

    #[inline]
    fn serve_clients(&mut self) {
        for _ in 0..self.clients.ready_count() {
            if let Some(connection) = net::serve(self) {
                self.close(connection);
            }
        }
        self.run_calls();
    }

    #[inline]
    fn run_timers(&mut self, now: Instant) {
        let had_diverged = self.replication.has_diverged();
        self.engine.shard.run_timers(now);
        self.replication.run_timers(&mut self.engine, &self.disk, now);
        if self.replication.has_diverged() != had_diverged {
            self.review_health();
        }
        self.settle();
        self.disk.save_if_flushed(&mut self.engine);
        if self.ticker.due() <= now {
            self.tick();
        }
    }

    /// Nothing has been written to any client until here, so the replicas and the disk get the pass's writes first.
    #[inline]
    fn end_pass(&mut self) {
        let (shard, saw_data) = (&mut self.engine.shard, self.clients.take_saw_data());
        self.replication.before_replies(shard, &mut self.disk);
        if let Some(node) = &mut self.node {
            node.before_replies(shard, saw_data);
        }
        if shard.log().has_unread() {
            self.replication.read_log(shard);
            self.disk.read_log(shard);
            shard.log_mut().trim();
        }
        if self.replication.has_backups() {
            let replicated = self.node.as_ref().and_then(Node::failover).map_or(0, Failover::replicated);
            self.replication.feed_backups(shard, replicated.min(shard.log().safe()));
        }
        self.settle();
        // What closing a connection causes goes out in the next pass, after the log.
        self.clients.flush(&self.engine.shard).into_iter().for_each(|connection| self.close(connection));
        self.clients.over_memory_limit(self.engine.config()).into_iter().for_each(|id| self.kill(id));
        self.settle();
        self.node.iter_mut().for_each(|node| node.transactions_mut().end_pass());
    }

    /// Does what the last step has left in the outbox, and runs the rounds of transactions that can run now. No handler
    /// calls this, since it may run commands itself.
    #[inline]
    fn settle(&mut self) {
        loop {
            while let Some(event) = self.engine.shard.outbox_mut().pop() {
                self.route(event);
            }
            let (shard, node) = (&mut self.engine.shard, self.node.as_mut());
            match node.and_then(|node| node.transactions_mut().next_turn(shard)) {
                Some(mut turn) => {
                    turn.run(self);
                    if let Some(node) = &mut self.node {
                        node.transactions_mut().end_turn(&mut self.engine.shard, turn);
                    }
                }
                None if shard.outbox().is_empty() => break,
                None => {}
            }
        }
        let exempt = self.disk.buffer_bytes() + self.replication.memory() + self.node.as_ref().map_or(0, Node::memory);
        self.engine.shard.set_exempt_elsewhere(exempt);
    }

    fn route(&mut self, event: Event) {
        let Self { engine, clients, disk, replication, node, .. } = self;
        match event {
            Event::Answered { ticket, reply, saw_data } => clients.answer(ticket, reply, saw_data),
            Event::Told(news) => engine.announce(news, clients),
            Event::Unblocked => clients.wake_parked(),
            Event::GatesChanged => node.iter().for_each(|node| node.review_gates(engine, disk, replication)),
            Event::RoleChanged { leads } => {
                node.iter_mut().for_each(|node| node.transactions_mut().reset(&mut engine.shard, leads))
            }
            Event::Replaced => {
                engine.invalidate_all(clients);
                let leads = engine.shard.gates().leads();
                node.iter_mut().for_each(|node| node.transactions_mut().reset(&mut engine.shard, leads));
            }
            Event::Emptied => disk.note_flush(&engine.shard),
            Event::Audited(audit, message) => _ = node.as_ref().map(|node| node.auditor().tell(audit, message)),
            Event::UsersChanged { logs_out } => {
                let ousted = clients.find(|it| {
                    it.kind == Kind::Client && ((logs_out && it.user.is_some()) || !engine.access().may_stay(it))
                });
                ousted.into_iter().for_each(|id| self.kill(id));
            }
            Event::HeldRepliesLost => clients.drop_held_replies(),
            Event::HeldRepliesFailed(error) => clients.fail_held_replies(&error),
        }
    }

    /// Closes another connection than the one whose request is running. What it waits for is dropped at once.
    fn kill(&mut self, id: ConnectionId) {
        self.clients.kill(id);
        self.end_waits_of(id);
    }

    /// A connection has ended, or has asked to leave the loop.
    fn close(&mut self, mut connection: Box<Connection>) {
        let (id, detach) = (connection.session.connection, connection.session.detach.take());
        self.end_waits_of(id);
        self.engine.close_session(&mut connection.session);
        self.node.iter().filter(|_| connection.session.is_link()).for_each(|node| node.transactions().link_closed(id));
        let applicant = self.replication.take_applicant(id);
        match (detach, detach.and_then(|_| connection.detach()), applicant, &self.node) {
            (Some(Detach::Replica), Some(it), Some(applicant), _) => {
                self.replication.attach(&mut self.engine, &self.clients, it, applicant)
            }
            (Some(Detach::Peer(purpose, level)), Some(it), _, Some(node)) => {
                node.peers().attach(purpose, level, it.stream)
            }
            _ => {}
        }
        self.settle();
    }

    fn end_waits_of(&mut self, id: ConnectionId) {
        for ticket in self.engine.shard.outbox().deferred_of(id) {
            self.end_wait(ticket, Ending::Disconnected);
        }
    }

    /// Tells whichever part has deferred a request that its sender has given up. Returns whether it was waiting.
    fn end_wait(&mut self, ticket: Ticket, ending: Ending) -> bool {
        let shard = &mut self.engine.shard;
        let was_waiting = shard.outbox_mut().end(ticket, ending);
        if was_waiting {
            shard.end_wait(ticket, ending);
            self.disk.end_wait(shard, ticket, ending);
            self.replication.end_wait(shard, &self.disk, ticket, ending);
            self.node.iter_mut().for_each(|node| node.transactions_mut().end_wait(shard, ticket, ending));
        }
        was_waiting
    }
}
