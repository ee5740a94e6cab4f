//! Every log that any server has held, as one tree, and the check of replies against it.

use kiloslot_proto::failover::Position;

/// A log, named by its last entry. The default is the empty one.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Log {
    entry: usize,
    pub position: Position,
}

/// A reply that has not left yet.
pub struct Reply {
    pub reflects: Log,
    /// What clients had been shown when its command ran.
    shown_before: Log,
}

#[derive(Debug, PartialEq)]
pub enum Violation {
    /// Two replies reflect logs that part ways, so one of them shows a write that did not last.
    LostWrite,
    /// A reply lacks a write that another had shown before its command began.
    StaleRead,
}

#[derive(Default)]
pub struct History {
    /// For each entry, the log before it.
    parents: Vec<Log>,
    /// The longest log that a reply has reflected.
    pub shown: Log,
    pub violations: Vec<Violation>,
}

impl History {
    pub fn append(&mut self, log: Log, epoch: u64) -> Log {
        self.parents.push(log);
        Log { entry: self.parents.len(), position: Position { epoch, offset: log.position.offset + 1 } }
    }

    pub fn answer(&self, reflects: Log) -> Reply {
        Reply { reflects, shown_before: self.shown }
    }

    pub fn show(&mut self, reply: Reply) {
        if self.extends(reply.reflects, self.shown) {
            self.shown = reply.reflects;
        } else if !self.extends(self.shown, reply.reflects) {
            self.violations.push(Violation::LostWrite);
        } else if !self.extends(reply.reflects, reply.shown_before) {
            self.violations.push(Violation::StaleRead);
        }
    }

    fn extends(&self, mut log: Log, prefix: Log) -> bool {
        while log.position.offset > prefix.position.offset {
            log = self.parents[log.entry - 1];
        }
        log == prefix
    }
}
