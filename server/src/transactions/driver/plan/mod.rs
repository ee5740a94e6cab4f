//! How a command becomes steps at the groups.
//!
//! A command goes to its keys wherever that can be done: whole if they share a group, or else in pieces. Only a command
//! that must see several values at once has them [fetched](fetched).

mod elements;
mod fetched;
mod split;

use kiloslot_proto::commands::{Across, Command, Flags, Join, Touches};
use kiloslot_proto::resp::Request;
use kiloslot_proto::topology::GroupId;

use self::elements::Known;
pub use self::elements::narrowed;
use super::attempt::{Abort, Attempt};
use super::pending::{Merge, Pending};
use crate::transactions::wire::{Part, Setting};

/// Plans the commands of one attempt, in their order.
#[derive(Default)]
pub struct Planner {
    known: Known,
    /// Room for the owner of each key of a command.
    owners: Vec<GroupId>,
}

impl Planner {
    /// Queues the command's last steps, after running those that they depend on. It is no script. With
    /// [`Part::Piece`], statistics and monitors do not see it.
    pub async fn plan(
        &mut self,
        attempt: &mut Attempt<'_>,
        setting: &mut Setting,
        command: &'static Command,
        request: Request<'_>,
        part: Part,
    ) -> Result<Pending, Abort> {
        let Self { known, owners } = self;
        let keys = command.keys(&request).map(|key| request.arg(key.position));
        owners.clear();
        owners.extend(keys.clone().map(|key| attempt.owner(key)));
        let group = owners.first().copied().unwrap_or(attempt.own_group());
        let has_patterns = || (2..request.len()).any(|at| request.arg_is(at, "by") || request.arg_is(at, "get"));
        let is_local =
            owners.iter().all(|&owner| owner == group) && !(command.touches == Touches::AnyKey && has_patterns());
        if command.is(Flags::READONLY) {
            attempt.requester.unread_for.set(None);
        }
        // These two keep what is known up to date, and a pop that finds nothing writes nothing.
        if command.is(Flags::MAY_WRITE)
            && (is_local || !matches!(command.across, Across::PopFirst | Across::ReadStreams))
        {
            attempt.writes = true;
            known.forget();
        }
        if command.touches == Touches::WholeKeyspace {
            return split::over_all_groups(attempt, *setting, command, request);
        } else if is_local {
            let place = attempt.queue_command(group, *setting, request, part);
            setting.db = command.selected_database(&request, attempt.requester.config.databases).unwrap_or(setting.db);
            return Ok(Pending::at(place));
        }
        let setting = *setting;
        if part == Part::Whole {
            attempt.queue_command(group, setting, request, Part::Shown);
        }
        match command.across {
            Across::Split(_) | Across::SetIfNone if !(request.len() - 1).is_multiple_of(command.key_step()) => {
                Ok(Pending::of(format!("-{}\r\n", command.arity_error())))
            }
            Across::Split(Join::ByKey) => {
                let first = attempt.next_step();
                keys.for_each(|key| _ = attempt.queue_piece(key, setting, &[request.arg(0), key]));
                Ok(Pending::Joined(first..attempt.next_step(), Merge::Concatenate))
            }
            Across::Split(join) => {
                let places = split::split(attempt, setting, request.arg(0), request, command.key_step(), owners);
                Ok(Pending::Joined(places, join.into()))
            }
            Across::SetIfNone => split::set_if_none(attempt, setting, request, owners).await,
            Across::SetWithOptions => split::set_with_options(attempt, setting, command, request).await,
            Across::MoveElement { .. } => elements::move_element(attempt, setting, command, request).await,
            Across::MoveMember => elements::move_member(attempt, setting, request).await,
            Across::ReadStreams => elements::read_streams(attempt, known, setting, command, request).await,
            Across::PopFirst => elements::pop_first(attempt, known, setting, command, request).await,
            Across::Fetch | Across::AtCursor | Across::AtSlot => {
                Box::pin(fetched::on_fetched_keys(attempt, setting, command, request)).await
            }
        }
    }
}
