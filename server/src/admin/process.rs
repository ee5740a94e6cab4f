//! The process itself: its clock, and ending it.

use crate::engine::hooks;
use crate::engine::prelude::*;

pub const HANDLERS: &[(&str, Handler)] = &[("time", time), ("shutdown", shutdown)];

/// How to end.
#[derive(Clone, Copy, Debug, Default)]
pub struct Shutdown {
    /// `None` saves if there are `save` rules.
    pub save: Option<bool>,
    /// Waits for no replica, and hands nothing over.
    pub now: bool,
    /// Ends even if the files cannot be written.
    pub force: bool,
}

fn time(engine: &mut Engine, _: &mut Session, _: &mut Args, out: &mut Reply) -> Result<()> {
    let micros = engine.clock.read() / 1000;
    out.array(2);
    out.bulk_integer(micros / 1_000_000);
    out.bulk_integer(micros % 1_000_000);
    Ok(())
}

fn shutdown(engine: &mut Engine, session: &mut Session, args: &mut Args, _: &mut Reply) -> Result<()> {
    if args.len() == 1 && args.flag("ABORT") {
        return Err(Error::fixed("ERR No shutdown in progress."));
    }
    let (mut options, mut is_careful) = (Shutdown::default(), false);
    while !args.is_empty() {
        match () {
            () if options.save != Some(false) && args.flag("SAVE") => options.save = Some(true),
            () if options.save != Some(true) && args.flag("NOSAVE") => options.save = Some(false),
            () if args.flag("NOW") => options.now = true,
            () if args.flag("FORCE") => options.force = true,
            () if args.flag("SAFE") => is_careful = true,
            // In a cluster, a primary hands over before it stops whether or not it is asked to.
            () if args.flag("FAILOVER") => {}
            () => return Err(Error::SYNTAX),
        }
    }
    if session.is_link() {
        return Err(Error::fixed("ERR a server cannot be stopped through a proxy"));
    }
    let serves_slots = engine.is_grouped() && engine.gates.leads() && !engine.ownership.owned().is_empty();
    if is_careful && serves_slots && !options.force {
        return Err(Error::fixed(
            "ERR this server is the primary of some slots: promote a replica first, or add FORCE",
        ));
    }
    // A script that is half done must not be saved.
    if let Some(busy) = engine.gates.busy.as_ref().filter(|_| options.save != Some(false)) {
        return Err(busy.clone());
    }
    let agent = engine.failover.as_ref().map(|failover| failover.agent.clone());
    if let Some(agent) = agent.filter(|_| !options.now && engine.gates.busy.is_none() && session.may_wait()) {
        let (ticket, handle) = (engine.defer(session, |_, _, _| {}), engine.handle.clone());
        engine.runtime.spawn(async move {
            if let Err(error) = agent.retire(options).await {
                handle.run(move |engine| engine.answer_as(ticket, false, |out| out.error(error.text())));
            }
        });
        return Ok(());
    }
    hooks::shutdown(engine, options)?;
    // The reply is the end of the connection.
    engine.defer(session, |_, _, _| {});
    Ok(())
}
