//! SHUTDOWN's arguments, and when it is refused.

use kiloslot_data::error::{Error, Result};
use kiloslot_engine::engine::Call;
use kiloslot_engine::shard::Shard;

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

pub fn parse(shard: &Shard, Call { session, args, .. }: &mut Call) -> Result<Shutdown> {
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
    let serves_slots = shard.is_grouped() && shard.gates().leads() && !shard.ownership().owned().is_empty();
    if is_careful && serves_slots && !options.force {
        return Err(Error::fixed(
            "ERR this server is the primary of some slots: promote a replica first, or add FORCE",
        ));
    }
    // A script that is half done must not be saved.
    if let Some(busy) = shard.gates().busy.as_ref().filter(|_| options.save != Some(false)) {
        return Err(busy.clone());
    }
    Ok(options)
}
