//! SAVE, BGSAVE, LASTSAVE, BGREWRITEAOF, and DEBUG's ways to load again.

use super::read::Plan;
use crate::engine::Ending;
use crate::engine::prelude::*;

pub const HANDLERS: &[(&str, Handler)] =
    &[("save", save), ("bgsave", bgsave), ("lastsave", lastsave), ("bgrewriteaof", bgrewriteaof)];

const ALREADY_SAVING: Error = Error::fixed("ERR Background save already in progress");

pub(super) fn cannot_save(error: &std::io::Error) -> Error {
    Error::new(format_args!("cannot save: {error}"))
}

/// Unlike Redis's, it keeps only its sender waiting.
fn save(engine: &mut Engine, session: &mut Session, _: &mut Args, out: &mut Reply) -> Result<()> {
    if engine.disk.saver.is_running_in_background() {
        return Err(ALREADY_SAVING);
    } else if !session.may_wait() {
        return engine.save_now().map(|()| out.ok()).map_err(|error| cannot_save(&error));
    }
    let ticket = engine.defer(session, |engine, ticket, ending| {
        if ending != Ending::Disconnected {
            engine.answer_as(ticket, false, |out| out.error("UNBLOCKED the save goes on in the background"));
        }
    });
    engine.disk.saver.queued.push(ticket);
    engine.disk.saver.is_wanted = true;
    (engine.disk.wake)();
    Ok(())
}

fn bgsave(engine: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    if args.len() == 1 && args.flag("cancel") {
        return cancel_save(engine).map(|outcome| out.simple(outcome));
    }
    args.flag("schedule");
    args.finish()?;
    if engine.disk.saver.is_running_in_background() {
        return Err(ALREADY_SAVING);
    } else if session.nested || engine.disk.saver.is_running() || engine.disk.saver.is_wanted {
        engine.disk.saver.is_wanted = true;
        (engine.disk.wake)();
        out.simple("Background saving scheduled");
    } else {
        engine.start_save().map_err(|error| cannot_save(&error))?;
        out.simple("Background saving started");
    }
    Ok(())
}

/// A save that a client waits for goes on.
fn cancel_save(engine: &mut Engine) -> Result<&'static str> {
    if engine.disk.saver.is_running_in_background() {
        engine.abort_save();
        Ok("Background saving cancelled")
    } else if engine.disk.saver.queued.is_empty() && std::mem::take(&mut engine.disk.saver.is_wanted) {
        Ok("Scheduled background saving cancelled")
    } else {
        Err(Error::fixed("ERR Background saving is currently not in progress or scheduled"))
    }
}

fn lastsave(engine: &mut Engine, _: &mut Session, _: &mut Args, out: &mut Reply) -> Result<()> {
    out.integer(engine.disk.saver.last_save() as i64);
    Ok(())
}

fn bgrewriteaof(engine: &mut Engine, session: &mut Session, _: &mut Args, out: &mut Reply) -> Result<()> {
    if engine.disk.aof.rewriting_since().is_some() {
        return Err(Error::fixed("ERR Background append only file rewriting already in progress"));
    } else if session.nested {
        engine.disk.rewrite_wanted = true;
        (engine.disk.wake)();
        out.simple("Background append only file rewriting scheduled");
        return Ok(());
    }
    engine.start_rewrite();
    if engine.disk.aof.rewriting_since().is_none() {
        return Err(Error::fixed(
            "ERR Can't execute an AOF background rewriting. Please check the server logs for more information.",
        ));
    }
    out.simple("Background append only file rewriting started");
    Ok(())
}

/// `DEBUG RELOAD [NOSAVE]`, after its first two words.
pub fn debug_reload(engine: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    let saves = !args.flag("nosave");
    if !args.is_empty() {
        return Err(Error::fixed("ERR DEBUG RELOAD only supports the NOSAVE option."));
    }
    check_may_load(engine, session)?;
    if saves {
        engine.save_now().map_err(|error| cannot_save(&error))?;
    } else if engine.is_grouped() {
        return Err(Error::fixed("ERR DEBUG RELOAD NOSAVE would leave this server with other data than its group"));
    }
    Plan::snapshot(engine.config()).and_then(|plan| engine.load_now(&plan)).map_err(cannot_load)?;
    if !saves {
        engine.restart_aof();
    }
    out.ok();
    Ok(())
}

pub fn debug_loadaof(engine: &mut Engine, session: &mut Session, _: &mut Args, out: &mut Reply) -> Result<()> {
    check_may_load(engine, session)?;
    engine.complete_aof().map_err(|error| cannot_load(error.into()))?;
    engine.disk.aof.wait_for_rewrite();
    let mut config = (**engine.config()).clone();
    config.appendonly = true;
    Plan::at_start(&config).and_then(|plan| engine.load_now(&plan)).map_err(cannot_load)?;
    out.ok();
    Ok(())
}

fn check_may_load(engine: &Engine, session: &Session) -> Result<()> {
    if engine.gates.loading {
        return Err(Error::LOADING);
    }
    if session.nested { Err(Error::fixed("ERR Command not allowed inside a transaction")) } else { Ok(()) }
}

fn cannot_load(error: anyhow::Error) -> Error {
    Error::new(format_args!("{error:#}"))
}
