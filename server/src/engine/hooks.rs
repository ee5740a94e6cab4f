//! The moments at which the engine calls on the server's other parts. Each part has a line where it needs one.

use super::{Engine, Session};
use crate::admin::Shutdown;
use crate::config::Config;
use crate::db::Journal;
use crate::error::Result;

/// The port is bound and no key has been hashed yet. The loop starts when this returns.
pub fn start(engine: &mut Engine) -> anyhow::Result<()> {
    crate::cluster::start(engine)?;
    Ok(())
}

/// Ten times a second, between commands.
pub fn tick(engine: &mut Engine) {
    crate::moves::tick(engine);
    crate::cluster::publish(engine);
}

pub fn connected(engine: &mut Engine, session: &mut Session) {
    session.authenticated = engine.config().requirepass.is_none();
}

pub fn disconnected(engine: &mut Engine, session: &mut Session) {
    engine.end_deferred_of(session.connection);
    engine.drop_watches_of(session.connection);
    engine.unsubscribe_all(session);
}

/// A command, MULTI block or script has ended, and this is what it did. Its effects have just entered the log.
#[inline]
pub fn committed(engine: &mut Engine, journal: &Journal) {
    crate::moves::committed(engine, journal);
}

/// Whether anything above needs a record of every changed key. Call [`Engine::refresh_listeners`] when that changes.
pub fn wants_changed_keys(engine: &Engine) -> bool {
    engine.moves.is_sending()
}

/// The end of a pass: the last chance to add to the log before replies are judged by it. `saw_data` says whether any
/// of them reflects the data. It also runs inside a long script, so it must not look at keys.
#[inline]
pub fn before_replies(_engine: &mut Engine, _saw_data: bool) {}

/// What has entered the log since the last call; it ends at `engine.log.offset()`. No reply that reflects it has left.
/// It also runs inside a long script, so it must not look at keys.
pub fn logged(_engine: &mut Engine, _bytes: &[u8]) {}

/// A log that is being applied held `PING <note>`.
pub fn note(_engine: &mut Engine, _note: &[u8]) {}

/// The settings have changed from `old`. After an error it is called again, to change them back.
pub fn config_changed(engine: &mut Engine, _old: &Config) -> Result<(), String> {
    engine.adopt_config();
    Ok(())
}

/// Memory that `maxmemory` leaves out, because evicting keys would make it grow: buffers of the log.
pub fn memory_not_counted(engine: &Engine) -> usize {
    engine.log.buffer_bytes()
}

/// SHUTDOWN or a signal. An error keeps the server running.
pub fn shutdown(engine: &mut Engine, _options: Shutdown) -> Result<()> {
    engine.hand_out_log();
    engine.stop(Ok(()));
    Ok(())
}
