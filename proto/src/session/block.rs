//! The commands of a MULTI block, and the form in which a proxy sends them.

use std::ops::Range;

use crate::commands::{self, Command, Control, Flags};
use crate::link;
use crate::resp::{Limits, Request, RequestScanner, Scan, Span, write_bulk, write_header};

/// Flags that a block has only if all its commands do.
const PERMISSIONS: Flags = Flags::LOADING.union(Flags::STALE);
const SYNTAX: &str = "ERR syntax error";

/// The requests lie one after the other, so a block that is used again allocates nothing.
#[derive(Clone, Debug)]
pub struct Block {
    frames: Vec<u8>,
    spans: Vec<Span>,
    entries: Vec<Entry>,
    flags: Flags,
}

#[derive(Clone, Debug)]
struct Entry {
    command: &'static Command,
    frame: Range<usize>,
    spans: Range<usize>,
}

impl Default for Block {
    fn default() -> Self {
        Self { frames: Vec::new(), spans: Vec::new(), entries: Vec::new(), flags: PERMISSIONS }
    }
}

impl Block {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// The memory that the commands take.
    pub fn bytes(&self) -> usize {
        self.frames.len() + size_of_val(&self.spans[..]) + size_of_val(&self.entries[..])
    }

    /// What any of its commands demands, and what all of them permit.
    pub fn flags(&self) -> Flags {
        self.flags
    }

    pub fn iter(&self) -> impl Iterator<Item = (&'static Command, Request<'_>)> + Clone {
        let request = |entry: &Entry| Request::new(&self.frames[entry.frame.clone()], &self.spans[entry.spans.clone()]);
        self.entries.iter().map(move |entry| (entry.command, request(entry)))
    }

    /// Those that its commands name.
    pub fn keys(&self) -> impl Iterator<Item = &[u8]> {
        self.iter().flat_map(|(command, request)| command.keys(&request).map(move |key| request.arg(key.position)))
    }

    /// The request's frame must hold exactly its arguments.
    pub fn push(&mut self, command: &'static Command, request: &Request) {
        let demands = command.flags - PERMISSIONS - Flags::ALLOW_BUSY;
        self.flags = (self.flags | demands) - (PERMISSIONS - command.flags);
        let (start, first_span) = (self.frames.len(), self.spans.len());
        self.frames.extend_from_slice(request.frame());
        self.spans.extend_from_slice(request.spans());
        self.entries.push(Entry { command, frame: start..self.frames.len(), spans: first_span..self.spans.len() });
    }

    /// Empties it, and keeps its memory.
    pub fn clear(&mut self) {
        self.frames.clear();
        self.spans.clear();
        self.entries.clear();
        self.flags = PERMISSIONS;
    }

    /// Writes `KS.EXEC count token... frame...`, without the commands that a proxy runs itself.
    pub fn write_exec<'a>(&self, tokens: impl ExactSizeIterator<Item = &'a [u8]>, out: &mut Vec<u8>) {
        let sent = self.iter().filter(|(command, _)| !command.is(Flags::ABOUT_PROCESS));
        write_header(out, b'*', 2 + tokens.len() + sent.clone().count());
        write_bulk(out, link::EXEC);
        write_bulk(out, itoa::Buffer::new().format(tokens.len()).as_bytes());
        tokens.for_each(|token| write_bulk(out, token));
        sent.for_each(|(_, request)| write_bulk(out, request.frame()));
    }

    /// Adds the commands of a `KS.EXEC`, and gives its tokens. The error is the text of the reply.
    pub fn read_exec<'a>(&mut self, request: Request<'a>) -> Result<Vec<&'a [u8]>, Vec<u8>> {
        let count = link::number(request.arg(1)).filter(|&count: &usize| count <= request.len() - 2).ok_or(SYNTAX)?;
        let mut spans = Vec::new();
        for frame in request.skip(2 + count).args() {
            self.push_frame(frame, &mut spans)?;
        }
        Ok(request.skip(2).args().take(count).collect())
    }

    /// Adds the commands of a `KS.RUN`, each of whose arguments is a request or a `KS.EXEC` without tokens. Gives the
    /// commands of each, and whether it is a block.
    pub fn read_run(&mut self, run: Request) -> Option<Vec<(Range<usize>, bool)>> {
        let mut spans = Vec::new();
        let read = |frame| {
            let (request, first) = (scan_frame(frame, &mut spans)?, self.len());
            let command = commands::resolve(&request).ok()?;
            let is_block = command.is(Flags::INTERNAL);
            if !is_block {
                self.push(command, &request);
            } else if command.control != Control::Exec || !self.read_exec(request).ok()?.is_empty() {
                return None;
            }
            Some((first..self.len(), is_block))
        };
        run.args().skip(1).map(read).collect()
    }

    /// Adds the command that is one whole frame. The error is the text of the reply.
    pub fn push_frame(&mut self, frame: &[u8], spans: &mut Vec<Span>) -> Result<(), Vec<u8>> {
        let request = scan_frame(frame, spans).ok_or(SYNTAX)?;
        self.push(commands::resolve_public(&request)?, &request);
        Ok(())
    }
}

/// The request that is this whole frame. `spans` is room for the request's.
pub fn scan_frame<'a>(frame: &'a [u8], spans: &'a mut Vec<Span>) -> Option<Request<'a>> {
    spans.clear();
    let scan = RequestScanner::default().scan(frame, &Limits::new(frame.len()), spans);
    (scan == Ok(Scan::Request { len: frame.len() })).then(|| Request::new(frame, spans))
}
