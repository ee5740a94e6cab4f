//! `KS.RUN`: pipelined requests of one client, of which none may overtake another.
//!
//! If all their keys are here, they run one after the other, up to the first that cannot. Otherwise they are one
//! transaction. After a refusal none has run, and the proxy sends them one at a time.

use kiloslot_data::error::Error;
use kiloslot_proto::commands::{self, Command, Control, Flags};
use kiloslot_proto::link::{RUN_REPLY_BYTES, Refusal};
use kiloslot_proto::resp::{Reply, Request};
use kiloslot_proto::session::{Block, scan_frame};
use kiloslot_proto::slot::slot_of;
use kiloslot_proto::topology::Level;

use super::{Host, dispatch, reject};
use crate::session::Session;
use crate::shard::{Shard, Stop};

/// Replies with an array of the replies of those that have run, which is at least the first.
pub fn run_sent(host: &mut impl Host, session: &mut Session, run: Request, out: &mut Reply) -> Result<(), Stop> {
    let (shard, mut spans) = (&mut host.engine().shard, Vec::new());
    if shard.data().level() < Level::SECOND || shard.check_gates(session, Flags::READONLY).is_err() {
        return Err(Refusal::NotPrimary.into());
    }
    for frame in run.skip(1).args() {
        let request = scan_frame(frame, &mut spans).ok_or(Error::SYNTAX)?;
        if !is_owned(shard, command_of(request)?, request) {
            return Err(Stop::Beyond);
        }
    }
    let (mut replies, mut count) = (Vec::new(), 0);
    for frame in run.skip(1).args() {
        let request = scan_frame(frame, &mut spans).ok_or(Error::SYNTAX)?;
        let (command, reply) = (command_of(request)?, &mut Reply::new(&mut replies, session.protocol));
        host.engine().shard.clock_mut().read();
        let outcome = match host.engine().programs.lacks(command, request) {
            true => Err(Refusal::Call.into()),
            false => dispatch(host, session, command, request, None, reply),
        };
        match outcome {
            Ok(()) => {}
            Err(Stop::Error(error)) => reject(host.engine(), session, Some(command), error, reply),
            Err(stop) if count == 0 => return Err(stop),
            Err(_) => break,
        }
        count += 1;
        if replies.len() >= RUN_REPLY_BYTES {
            break;
        }
    }
    out.array(count);
    out.raw(&replies);
    Ok(())
}

/// A run holds blocks, and commands with keys that do not wait.
fn command_of(request: Request) -> Result<&'static Command, Error> {
    let command = commands::resolve(&request).map_err(Error::with_code)?;
    let fits = match command.is(Flags::INTERNAL) {
        true => command.control == Control::Exec,
        false => command.has_keys() && command.timeout_position(&request).is_none(),
    };
    fits.then_some(command).ok_or(Error::SYNTAX)
}

fn is_owned(shard: &Shard, command: &Command, request: Request) -> bool {
    let (is_owned, mut block) = (|key| shard.ownership().owned().contains(slot_of(key)), Block::default());
    match command.control {
        Control::Exec => block.read_exec(request).is_err() || block.keys().all(is_owned),
        _ => command.keys(&request).all(|key| is_owned(request.arg(key.position))),
    }
}
