//! A shorter way for the usual request: small, with one key, from a client in no special state, to a healthy link.
//!
//! It does what [`Worker::dispatch`] and [`Worker::forward`] would, but asks about the client once for a whole run of
//! such requests. Whatever it is unsure of, it leaves to them.

use kiloslot_proto::buffer::BY_REFERENCE_BYTES;
use kiloslot_proto::commands::{self, Command, Flags};
use kiloslot_proto::resp::{Keyed, scan_keyed};
use kiloslot_proto::slot::slot_of;

use super::op::{Kept, Op};
use super::{Lane, WINDOW_BYTES};
use crate::client::{ClientId, Replies};
use crate::commands::Plan;
use crate::config::{Ordering, ReadFrom};
use crate::worker::Worker;

impl Worker {
    /// Forwards the usual requests at the start of `input`, and gives their length. The client's pipeline has room.
    pub fn forward_run(&mut self, id: ClientId, input: &[u8]) -> usize {
        let lane = Lane { routes_generation: self.routes.generation, ..Lane::default() };
        if !self.is_usual(id, lane) {
            return 0;
        }
        let speaker = self.speaker_of(id, false);
        let client = &mut self.clients[id];
        let (pipeline, written) = (&mut client.pipeline, &mut client.session.written);
        let longest =
            (BY_REFERENCE_BYTES - 1).min(self.view.limits.bulk_bytes).min(WINDOW_BYTES - pipeline.request_bytes);
        let (input, plans) = (&input[..input.len().min(longest)], &self.plans[..]);
        let (queued_before, stashed_before, mut taken) = (pipeline.queue.len(), pipeline.stash.len(), 0);

        for position in queued_before..pipeline.window {
            let identify = |name: &[u8], count| commands::lookup(name).filter(|it| goes_by_first_key(it, count, plans));
            let Some(Keyed { command, key, len }) = scan_keyed(&input[taken..], identify) else { break };
            let slot = slot_of(key);
            let Some(link_id) = self.routes.shared_link(slot) else { break };
            let link = &mut self.links[link_id];
            if !link.is_ready_for(speaker) {
                break;
            }
            link.output.extend(&input[taken..taken + len]);
            link.expect_reply(pipeline.id_at(id, position), 0, self.now);
            if link.mark_unflushed() {
                self.unflushed_links.push(link_id);
            }
            if !command.is(Flags::READONLY) {
                written.insert(slot);
            }
            // Filled in where it lies: copying an op that was only just made would take a third of this loop's time.
            let op = pipeline.queue.push_back_mut(Op::BLANK);
            (op.command, op.slot, op.taken_at) = (command, slot, self.now);
            op.request = Kept::Copied { start: (stashed_before + taken) as u32, len: len as u32 };
            taken += len;
        }

        if taken > 0 {
            pipeline.stash.keep(&input[..taken], None);
            pipeline.lane = lane;
            pipeline.sent += pipeline.queue.len() - queued_before;
            pipeline.request_bytes += taken;
            client.session.last_command = pipeline.queue.back().map(|op| op.command);
            self.pace.busy_clients += usize::from(queued_before == 0);
        }
        taken
    }

    #[inline]
    fn is_usual(&self, id: ClientId, lane: Lane) -> bool {
        let (config, client) = (&self.shared.config, &self.clients[id]);
        let (session, pipeline) = (&client.session, &client.pipeline);
        (pipeline.sent == 0 || (pipeline.lane == lane && pipeline.split_reads == 0))
            && session.login.is_trusted
            && session.replies == Replies::On
            && !session.is_tracking
            && !self.may_intercept(session)
            && config.ordering != Ordering::Strict
            && config.read_from == ReadFrom::Primary
    }
}

#[inline(always)]
fn goes_by_first_key(command: &Command, arguments: usize, plans: &[Plan]) -> bool {
    command.only_key() == Some(1)
        && command.accepts(arguments)
        && !command.is(Flags::INTERNAL)
        && matches!(plans[command.id], Plan::Pipelined)
}
