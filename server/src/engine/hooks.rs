//! The moments at which the engine calls on the server's other parts. Each part has a line where it needs one.

use super::{Engine, Session};
use crate::admin::Shutdown;
use crate::config::Config;
use crate::db::Journal;
use crate::error::Result;
use crate::rdb::{Aux, Snapshot};
use crate::{disk, failover, replication};

/// The port is bound and no key has been hashed yet. The loop starts when this returns.
pub fn start(engine: &mut Engine) -> anyhow::Result<()> {
    disk::claim_folder(engine)?;
    crate::cluster::start(engine)?;
    crate::transactions::start(engine)?;
    // Last, since it may load at once, and so call `loaded` and `ready`.
    disk::start(engine)
}

/// The aux fields that say where in which replication stream the log ends: short words, with no space in them.
pub fn position(engine: &Engine, fields: &mut Aux) {
    engine.describe_position(fields);
}

/// A snapshot is being taken, for a file or a replica. It has the keys and the position so far.
pub fn capture(engine: &Engine, snapshot: &mut Snapshot) {
    engine.save_scripting(snapshot);
    engine.save_ledger(&mut snapshot.aux);
    engine.receipts.save(&mut snapshot.aux);
}

/// A snapshot's keys are about to replace the server's. An error refuses it.
pub fn install(engine: &mut Engine, snapshot: &Snapshot) -> anyhow::Result<()> {
    engine.load_scripting(snapshot)?;
    engine.invalidate_all();
    engine.receipts.load(&snapshot.aux)?;
    engine.load_ledger(&snapshot.aux)
}

/// The files have been read. `position` holds what [`position`] wrote, if anything, with `repl-offset` and
/// `repl-stream-db` brought up to the end of the AOF.
///
/// Returns whether the AOF may go on from there.
pub fn loaded(engine: &mut Engine, position: &Aux) -> anyhow::Result<bool> {
    let is_own = crate::cluster::files::vet(engine, position)?;
    engine.adopt_position(&if is_own { position.clone() } else { Aux::default() });
    replication::start(engine);
    Ok(is_own)
}

/// Loading is over, and the AOF, if there is one, takes writes.
pub fn ready(engine: &mut Engine) {
    failover::start(engine);
}

/// Whether nothing is under way that needs more than two ticks a second.
pub fn may_rest(engine: &Engine) -> bool {
    let is_settled =
        engine.transactions.is_settled() && !engine.moves.is_sending() && !engine.replication.is_switching();
    is_settled && engine.disk.buffer_bytes() == 0 && !engine.gates.loading && failover::is_steady(engine)
}

/// Between commands, after `ticks` tenths of a second: one, unless the server has been resting.
pub fn tick(engine: &mut Engine, ticks: u32) {
    disk::tick(engine);
    (0..ticks).for_each(|_| replication::tick(engine));
    failover::tick(engine);
    crate::moves::tick(engine);
    engine.tend_transactions();
    crate::receipts::tick(engine);
    crate::cluster::files::tick(engine);
    crate::cluster::publish(engine);
}

pub fn connected(engine: &mut Engine, session: &mut Session) {
    (session.client_id, session.authenticated) = (session.connection.number, engine.is_open_to(session));
}

pub fn disconnected(engine: &mut Engine, session: &mut Session) {
    engine.end_deferred_of(session.connection);
    engine.drop_watches_of(session.connection);
    engine.unsubscribe_all(session);
    if session.is_link() {
        engine.orphan_branches(session.connection);
    }
    engine.tracking.clients.disable(session.connection);
}

/// A command, MULTI block or script has ended, and this is what it did. Its effects have just entered the log.
#[inline]
pub fn committed(engine: &mut Engine, journal: &Journal) {
    crate::moves::committed(engine, journal);
    if journal.emptied {
        engine.save_after_flush();
    }
    if engine.is_tracking() {
        engine.track_changes(journal);
    }
}

/// Whether anything above needs a record of every changed key. Call [`Engine::refresh_listeners`] when that changes.
pub fn wants_changed_keys(engine: &Engine) -> bool {
    engine.moves.is_sending() || engine.is_tracking()
}

/// The end of a pass: the last chance to add to the log before replies are judged by it. `saw_data` says whether any
/// of them reflects the data. It also runs inside a long script, so it must not look at keys.
#[inline]
pub fn before_replies(engine: &mut Engine, saw_data: bool) {
    replication::before_replies(engine);
    failover::before_replies(engine, saw_data);
}

/// A socket that was given to [`Clients::watch_socket`](crate::net::Clients::watch_socket) has had an event. It also
/// runs inside a long script, so it must not look at keys.
pub fn socket_ready(engine: &mut Engine, key: usize, has_hung_up: bool) {
    replication::socket_ready(engine, key, has_hung_up);
}

/// What has entered the log since the last call; it ends at `engine.log.offset()`. No reply that reflects it has left.
/// It also runs inside a long script, so it must not look at keys.
pub fn logged(engine: &mut Engine, bytes: &[u8]) {
    replication::logged(engine, bytes);
    engine.log_to_disk(bytes);
}

/// The disk has failed or recovered, or the AOF has lost or got its base.
pub fn disk_changed(engine: &mut Engine) {
    failover::review_disk(engine);
    crate::cluster::publish(engine);
}

/// The settings have changed from `old`. After an error it is called again, to change them back.
pub fn config_changed(engine: &mut Engine, old: &Config) -> Result<(), String> {
    engine.adopt_access_settings(old)?;
    engine.adopt_config();
    disk::config_changed(engine, old)?;
    crate::cluster::files::config_changed(engine, old);
    engine.review_write_quorum();
    Ok(())
}

/// Memory that `maxmemory` leaves out, because no key should go for it: buffers of the log, queues, and slots that
/// are still on their way here.
pub fn memory_not_counted(engine: &Engine) -> usize {
    let log = engine.log.buffer_bytes() + engine.disk.buffer_bytes() + engine.replication.memory();
    log + engine.moves.memory() + engine.transactions.memory() + engine.receipts.memory()
}

/// SHUTDOWN or a signal. An error keeps the server running.
pub fn shutdown(engine: &mut Engine, options: Shutdown) -> Result<()> {
    engine.hand_out_log();
    if !options.now {
        engine.let_replicas_catch_up();
    }
    let save = options.save.or(crate::cluster::files::is_not_worth_saving(engine).then_some(false));
    // What the disk of a replica outside the in-sync set refuses, the group has elsewhere.
    disk::shutdown(engine, save, options.force || failover::is_dispensable(engine))?;
    crate::cluster::files::close(engine);
    // The files are complete, so no write may be acknowledged in what is left of this pass.
    engine.change_gates(|gates| gates.suspended = true);
    engine.stop(Ok(()));
    Ok(())
}
