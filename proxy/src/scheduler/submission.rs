//! A request as the scheduler is given it.

use bytes::Bytes;
use kiloslot_proto::commands::{Command, Flags};
use kiloslot_proto::resp::Request;
use kiloslot_proto::session::Block;

pub struct Submission<'a> {
    pub command: &'static Command,
    /// For a block, its `KS.EXEC`, of which only the frame is read.
    pub request: Request<'a>,
    /// The request's frame, if that can be kept without a copy.
    pub shared: Option<&'a Bytes>,
    pub reach: Reach<'a>,
}

/// Which keys a request may touch.
#[derive(Clone, Copy)]
pub enum Reach<'a> {
    NamedKeys,
    /// Those that these commands name.
    Block(&'a Block),
    /// A script that may touch any.
    Unknown,
}

impl<'a> Submission<'a> {
    pub(super) fn keys(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let (request, block) = (self.request, if let Reach::Block(block) = self.reach { Some(block) } else { None });
        let own = self.command.keys(&request).map(move |key| request.arg(key.position));
        own.chain(block.into_iter().flat_map(Block::keys))
    }

    pub(super) fn is_read(&self) -> bool {
        match self.reach {
            Reach::Block(block) => !block.flags().intersects(Flags::MAY_WRITE),
            _ => self.command.is(Flags::READONLY),
        }
    }

    /// Whether it is one command of Redis's own, which a replica could answer if it is a read.
    pub(super) fn is_plain(&self) -> bool {
        matches!(self.reach, Reach::NamedKeys) && !self.command.is_script()
    }
}
