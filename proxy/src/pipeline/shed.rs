//! Dropping replies that a client has no room for.
//!
//! A link is shared, so it must be read whether or not a client reads. The window keeps replies in flight to a few
//! megabytes once their size is known, but a full window of requests may meet huge values unwarned.

use kiloslot_proto::commands::Flags;

use super::OpId;
use crate::worker::Worker;

/// With so many bytes of replies kept for a client, more are dropped where they can be asked for again.
const KEPT_REPLY_BYTES: usize = 64 * 1024 * 1024;

impl Worker {
    /// Holds a sent op instead of keeping its big reply, if that is both needed and safe: as under the third rule of
    /// [`pipeline`](super), only reads follow it, and they are repeated with it.
    #[cold]
    pub(super) fn shed(&mut self, op_id: OpId) -> bool {
        let client = &self.clients[op_id.client()];
        let (queue, position) = (&client.pipeline.queue, client.pipeline.position(op_id));
        // Replies behind it do not count, since they cannot leave before it has.
        let ahead = queue.range(..position);
        let is_needed = ahead.clone().any(|op| op.is_shed)
            || client.output.len() + ahead.map(|op| op.reply.len()).sum::<usize>() >= KEPT_REPLY_BYTES;
        let sheds = is_needed && queue.range(position..).all(|op| op.command.is(Flags::READONLY));
        if sheds {
            self.op(op_id).is_shed = true;
            self.hold(op_id);
        }
        sheds
    }
}
