//! MULTI, DISCARD and WATCH. EXEC wraps other commands, and is in [`multi`].

use super::prelude::*;
use crate::engine::multi;

pub(super) const HANDLERS: &[(&str, Handler)] =
    &[("multi", begin), ("discard", discard), ("watch", watch), ("unwatch", unwatch), ("ks.watch", watch_for_link)];

fn begin(_: &mut Engine, Call { session, out, .. }: Call) -> Result<()> {
    if session.is_link() {
        return Err(Error::fixed("ERR MULTI calls can not be nested"));
    }
    session.multi.begin().map_err(Error::fixed)?;
    out.ok();
    Ok(())
}

fn discard(engine: &mut Engine, Call { session, out, .. }: Call) -> Result<()> {
    session.multi.discard().map_err(Error::fixed)?;
    multi::discard(engine, session);
    out.ok();
    Ok(())
}

fn watch(engine: &mut Engine, Call { session, origin, args, out }: Call) -> Result<()> {
    session.multi.check_watch().map_err(Error::fixed)?;
    let watch = *session.watch.get_or_insert_with(|| engine.shard.watches_mut().open(session.connection));
    engine.shard.watch(watch, origin, session.db, &args.keys(args.len())?).map(|()| out.ok())
}

fn watch_for_link(engine: &mut Engine, Call { session, origin, args, out }: Call) -> Result<()> {
    let watch = engine.shard.watches_mut().open(session.connection);
    engine.shard.watch(watch, origin, session.db, &args.keys(args.len())?)?;
    out.bulk(engine.shard.watches().token_of(watch));
    Ok(())
}

fn unwatch(engine: &mut Engine, Call { session, origin, out, .. }: Call) -> Result<()> {
    // Inside a block the watch has done its work, and EXEC drops it.
    if !origin.is_nested() {
        multi::discard(engine, session);
    }
    out.ok();
    Ok(())
}
