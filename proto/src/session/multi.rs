//! From MULTI to EXEC or DISCARD.

use super::Block;
use crate::commands::{Command, Control, Flags};
use crate::resp::Request;

pub const QUEUED: &[u8] = b"+QUEUED\r\n";
/// A bigger block's memory is not kept for the next.
const KEPT_BYTES: usize = 4096;

/// A connection's MULTI block, if one is open. Each error is the text of a reply.
///
/// The caller drops the connection's watches whenever a block ends.
#[derive(Debug, Default)]
pub struct Multi {
    state: State,
    /// The open block, or the memory of an earlier one.
    block: Option<Box<Block>>,
    selected: Option<usize>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum State {
    #[default]
    Closed,
    Open,
    /// A command was rejected, so EXEC will be.
    Doomed,
}

impl Multi {
    #[inline]
    pub fn is_open(&self) -> bool {
        self.state != State::Closed
    }

    pub fn is_doomed(&self) -> bool {
        self.state == State::Doomed
    }

    pub fn block(&self) -> Option<&Block> {
        self.block.as_deref().filter(|_| self.is_open())
    }

    /// The database that the queued commands leave selected, if they change it.
    pub fn selected_database(&self) -> Option<usize> {
        self.selected
    }

    /// MULTI.
    pub fn begin(&mut self) -> Result<(), &'static str> {
        if self.is_open() {
            return Err("ERR MULTI calls can not be nested");
        }
        self.block.get_or_insert_default();
        self.state = State::Open;
        Ok(())
    }

    /// Whether this command is to be queued, and not run.
    #[inline]
    pub fn queues(&self, command: &Command) -> bool {
        use Control::{Discard, Exec, Multi, Quit, Reset, Watch};
        self.is_open() && !matches!(command.control, Multi | Exec | Discard | Watch | Quit | Reset)
    }

    /// Whether a block may hold this command.
    pub fn check_queued(command: &Command) -> Result<(), &'static str> {
        match command.is(Flags::NO_MULTI | Flags::INTERNAL) {
            true => Err("ERR Command not allowed inside a transaction"),
            false => Ok(()),
        }
    }

    /// Queues a command that has passed [`Multi::check_queued`]. Answer with [`QUEUED`], or else [`Multi::reject`] it.
    pub fn queue(
        &mut self,
        command: &'static Command,
        request: &Request,
        most_bytes: usize,
        databases: usize,
    ) -> Result<(), &'static str> {
        let Some(block) = self.block.as_mut().filter(|_| self.state == State::Open) else { return Ok(()) };
        if block.bytes() + request.frame().len() > most_bytes {
            **block = Block::default();
            return Err("ERR the transaction is larger than client-query-buffer-limit");
        }
        block.push(command, request);
        self.selected = command.selected_database(request, databases).or(self.selected);
        Ok(())
    }

    pub fn check_watch(&self) -> Result<(), &'static str> {
        if self.is_open() { Err("ERR WATCH inside MULTI is not allowed") } else { Ok(()) }
    }

    /// A request was not fit to run, which dooms an open block. If it was EXEC, the block ends, and the reply is
    /// the error that this gives.
    pub fn reject(&mut self, command: Option<&Command>, error: &[u8]) -> Option<Vec<u8>> {
        if command.is_some_and(|command| command.control == Control::Exec) {
            self.end();
            return Some(exec_aborted(error));
        } else if self.is_open() {
            self.state = State::Doomed;
        }
        None
    }

    /// DISCARD.
    pub fn discard(&mut self) -> Result<(), &'static str> {
        self.is_open().then(|| self.end()).ok_or("ERR DISCARD without MULTI")
    }

    /// The block that EXEC is to run. It stays open until [`Multi::end`] or [`Multi::take`], since EXEC may have to
    /// wait. After an error, end it too.
    pub fn exec(&self) -> Result<&Block, &'static str> {
        match self.state {
            State::Doomed => Err("EXECABORT Transaction discarded because of previous errors."),
            _ => self.block().ok_or("ERR EXEC without MULTI"),
        }
    }

    /// Ends the block, and gives what [`Multi::exec`] would.
    pub fn take(&mut self) -> Result<Box<Block>, &'static str> {
        let outcome = self.exec().map(drop).map(|()| self.block.take().unwrap_or_default());
        self.end();
        outcome
    }

    /// Undoes [`Multi::take`], for an EXEC that could not run yet.
    pub fn reopen(&mut self, block: Box<Block>) {
        (self.state, self.block) = (State::Open, Some(block));
    }

    /// Keeps the memory of a block that was taken, for the next.
    pub fn recycle(&mut self, block: Box<Block>) {
        self.block = Some(block);
        self.end();
    }

    /// Ends the block, if one is open.
    pub fn end(&mut self) {
        (self.state, self.selected) = (State::Closed, None);
        self.block.take_if(|block| block.bytes() > KEPT_BYTES);
        self.block.iter_mut().for_each(|block| block.clear());
    }
}

/// EXEC's reply when the block as a whole may not run, for the reason that this error gives.
pub fn exec_aborted(error: &[u8]) -> Vec<u8> {
    [b"EXECABORT Transaction discarded because of: ", error.strip_prefix(b"ERR ").unwrap_or(error)].concat()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::commands::{find, resolve};
    use crate::resp::{Limits, OwnedRequest, RequestScanner};

    fn queue(multi: &mut Multi, line: &str) -> Result<(), &'static str> {
        let request = OwnedRequest::from_args(Vec::from_iter(line.split(' ')));
        multi.queue(resolve(&request.request()).unwrap(), &request.request(), 1000, 16)
    }

    #[test]
    fn a_block_travels_without_the_commands_about_the_process() {
        let mut multi = Multi::default();
        multi.begin().unwrap();
        ["SELECT 3", "CLIENT ID", "SET a 1", "SELECT 16"].iter().for_each(|line| queue(&mut multi, line).unwrap());
        assert_eq!(multi.selected_database(), Some(3));
        let (mut frame, mut spans, mut arrived) = (Vec::new(), Vec::new(), Block::default());
        multi.take().unwrap().write_exec([&b"token"[..]].into_iter(), &mut frame);
        RequestScanner::default().scan(&frame, &Limits::new(1000), &mut spans).unwrap();
        assert_eq!(arrived.read_exec(Request::new(&frame, &spans)).unwrap(), [b"token"]);
        let requests = Vec::from_iter(arrived.iter().map(|(_, request)| format!("{request:?}")));
        assert_eq!(requests, [r#"["SELECT", "3"]"#, r#"["SET", "a", "1"]"#, r#"["SELECT", "16"]"#]);
        assert!(arrived.flags().contains(Flags::WRITE) && !arrived.flags().contains(Flags::LOADING));
        assert!(!multi.is_open() && multi.selected_database().is_none());
    }

    #[test]
    fn a_rejected_command_dooms_the_block_and_a_rejected_exec_ends_it() {
        let mut multi = Multi::default();
        assert!(multi.discard().is_err() && multi.exec().is_err() && !multi.queues(find(b"get").unwrap()));
        multi.begin().unwrap();
        assert!(multi.begin().is_err() && multi.check_watch().is_err());
        assert!(multi.queues(find(b"unwatch").unwrap()) && !multi.queues(find(b"reset").unwrap()));
        assert!(queue(&mut multi, &format!("GET {}", "x".repeat(1000))).is_err());
        assert_eq!(multi.reject(find(b"get"), b"ERR big"), None);
        assert!(multi.exec().unwrap_err().starts_with("EXECABORT"));
        assert_eq!(multi.reject(find(b"exec"), b"ERR no").unwrap(), b"EXECABORT Transaction discarded because of: no");
        assert!(!multi.is_open());
    }
}
