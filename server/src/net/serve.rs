//! One connection's turn: read, scan a batch of requests, start loading their keys, run them.

use std::io::{self, Read};
use std::ops::Range;

use kiloslot_proto::commands::{self, Categories, Command, Flags};
use kiloslot_proto::resp::{Limits, OwnedRequest, ProtocolError, Reply, Request, RequestScanner, Scan, Span};
use kiloslot_store::{Database, Entry, Held, Key};

use kiloslot_engine::engine::{Engine, Flow};
use kiloslot_engine::session::Session;
use kiloslot_engine::shard::Shard;

use super::{Clients, Connection};
const READ_BYTES: usize = 64 * 1024;
/// A connection with more input than this goes to the back of the line.
const TURN_BYTES: usize = 64 * 1024;
/// The processor has about this many loads under way at once, over the two steps to a key.
const BATCH_REQUESTS: usize = 32;
/// In a longer request, hashing an element twice could cost more than loading it ahead saves.
const PREFETCHED_REQUEST_BYTES: usize = 512;
const KEPT_SPANS: usize = 16 * 1024;

/// What the requests go to.
pub trait Requests {
    fn clients(&mut self) -> &mut Clients;

    fn engine(&mut self) -> &mut Engine;

    /// `command` is the row that it names, and `key` its only key, if known.
    fn take(
        &mut self,
        session: &mut Session,
        command: Option<&'static Command>,
        request: Request,
        key: Option<Key>,
        out: &mut Reply,
    ) -> Flow;
}

/// What serving any connection needs, so that an idle one holds no buffer.
#[derive(Default)]
pub(super) struct Scratch {
    input: Vec<u8>,
    spans: Vec<Span>,
    batch: Vec<Scanned>,
}

struct Scanned {
    frame: Range<usize>,
    spans: Range<usize>,
    rewritten: Option<Box<OwnedRequest>>,
    command: Option<&'static Command>,
    /// The slot and hash of argument 1, where that is the only key.
    key: Option<(u16, u64)>,
    /// The request before had the same key.
    is_repeat: bool,
}

/// Why a turn ended.
#[derive(PartialEq, Eq)]
enum End {
    NeedsInput,
    /// The connection waits for something that will wake it.
    Waits,
    HasMore,
}

/// Gives the next ready connection its turn. Returns it if it has ended, or has asked to leave the loop.
#[inline]
pub fn serve(server: &mut impl Requests) -> Option<Box<Connection>> {
    let clients = server.clients();
    let index = clients.ready.pop_front()?;
    let place = clients.places.get_mut(index)?;
    place.in_ready = false;
    let mut connection = place.connection.take_if(|_| !place.killed)?;
    place.recipient = connection.session.recipient();
    let mut scratch = clients.scratch.take().unwrap_or_default();
    let end = read_and_run(server, index, &mut connection, &mut scratch);
    scratch.spans.shrink_to(KEPT_SPANS);

    let has_flooded =
        connection.input.len() > server.engine().config().client_query_buffer_limit && !connection.session.is_link();
    let (clients, mut is_lost) = (server.clients(), end.is_err() || has_flooded);
    clients.scratch = Some(scratch);
    if has_flooded {
        let addr = connection.session.addr.escape_ascii();
        tracing::warn!("closing the client at {addr}: its waiting input is above client-query-buffer-limit");
    }
    let end = end.unwrap_or(End::Waits);
    if end == End::NeedsInput && !clients.places[index].readable {
        connection.session.backed_up_bytes = 0;
    }
    if connection.input_ended {
        is_lost |= connection.session.waiting;
        connection.session.closing |= end == End::NeedsInput;
    }
    let (id, has_output) = (connection.session.connection, !connection.output.is_empty() || connection.session.closing);
    clients.saw_data |= connection.session.saw_data;
    if !has_output {
        clients.memory.note(&mut connection);
    }
    let place = &mut clients.places[index];
    is_lost |= place.killed;
    connection.session.detach.take_if(|_| is_lost);
    let (has_more, leaves) = (end == End::HasMore || place.readable, is_lost || connection.session.detach.is_some());
    place.connection = Some(connection);
    if leaves {
        // At once if it is blocked, so that no element is taken for it.
        return clients.close(index);
    }
    if has_more {
        clients.wake(id);
    }
    if has_output {
        clients.mark_unsent(index);
    }
    None
}
fn read_and_run(
    server: &mut impl Requests,
    index: usize,
    connection: &mut Connection,
    scratch: &mut Scratch,
) -> io::Result<End> {
    if connection.input.is_empty() {
        let mut input = std::mem::take(&mut scratch.input);
        input.resize(READ_BYTES, 0);
        let count = read(server.clients(), index, connection, |connection| {
            connection.socket.read(&mut input).map(|count| (count, count == READ_BYTES))
        });
        let end = count.map(|count| {
            let (used, end) = run_requests(server, connection, &input[..count], scratch);
            connection.input.extend(&input[used..count]);
            end
        });
        scratch.input = input;
        return end;
    }
    read(server.clients(), index, connection, |connection| {
        let count = connection.input.read_from(&mut connection.socket, READ_BYTES)?;
        Ok((count, connection.input.room() == 0))
    })?;
    let mut input = std::mem::take(&mut connection.input);
    let (used, end) = run_requests(server, connection, input.bytes(), scratch);
    input.consume(used);
    connection.input = input;
    Ok(end)
}

/// Reads once, if there is anything to read. `read` gives the count, and whether it filled its buffer.
fn read(
    clients: &mut Clients,
    index: usize,
    connection: &mut Connection,
    read: impl FnOnce(&mut Connection) -> io::Result<(usize, bool)>,
) -> io::Result<usize> {
    let place = &mut clients.places[index];
    if !std::mem::take(&mut place.readable) || connection.input_ended || connection.session.closing {
        return Ok(0);
    }
    let (count, has_more) = match read(connection) {
        Ok((count, is_full)) => {
            connection.input_ended = count == 0;
            (count, count > 0 && (is_full || place.hung_up))
        }
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => (0, false),
        Err(error) if error.kind() == io::ErrorKind::Interrupted => (0, true),
        Err(error) => return Err(error),
    };
    place.readable = has_more;
    clients.traffic.input_bytes += count as u64;
    clients.traffic.reads += 1;
    connection.session.usage.input_bytes += count as u64;
    Ok(count)
}

/// Gives the number of bytes used up.
fn run_requests(
    server: &mut impl Requests,
    connection: &mut Connection,
    input: &[u8],
    scratch: &mut Scratch,
) -> (usize, End) {
    let mut used = 0;
    loop {
        if connection.session.is_stopped() || connection.is_backed_up() {
            return (used, End::Waits);
        } else if used == input.len() {
            return (used, End::NeedsInput);
        } else if used >= TURN_BYTES {
            return (used, End::HasMore);
        }
        let rest = &input[used..];
        match scan_batch(&server.engine().shard, connection, rest, scratch) {
            Ok(0) => return (used, End::NeedsInput),
            Ok(len) => {
                used += run_batch(server, connection, rest, scratch).unwrap_or(len);
                server.engine().shard.clock_mut().expect_alike(false, 0);
            }
            Err(error) => {
                server.engine().stats_mut().counts.count_rejection(None, b"ERR");
                Reply::queued(&mut connection.output, connection.session.protocol).error(format!("ERR {error}"));
                connection.session.closing = true;
            }
        }
    }
}

/// Gives the number of bytes scanned. Anything unusual ends a batch, and is met again at the start of the next.
#[inline]
fn scan_batch(
    shard: &Shard,
    connection: &mut Connection,
    input: &[u8],
    scratch: &mut Scratch,
) -> Result<usize, ProtocolError> {
    let (limits, most) = match connection.session.authenticated {
        // A proxy has applied the limits, and a whole MULTI block or a message of a transaction is one request.
        true if connection.session.is_link() => (Limits::new(u32::MAX as usize), BATCH_REQUESTS),
        true => (Limits::new(shard.config().proto_max_bulk_len), BATCH_REQUESTS),
        false => (Limits::UNAUTHENTICATED, 1),
    };
    let (database, mut scanner) = (&shard.keyspace()[connection.session.db], std::mem::take(&mut connection.scanner));
    scratch.spans.clear();
    scratch.batch.clear();
    let mut at = 0;
    while at < input.len() && scratch.batch.len() < most {
        let first_span = scratch.spans.len();
        let (len, rewritten) = match scanner.scan(&input[at..], &limits, &mut scratch.spans) {
            Ok(Scan::Request { len }) => (len, None),
            Ok(Scan::Rewritten { len, request }) => (len, Some(request)),
            _ if at > 0 => break,
            Ok(Scan::Empty { len }) => return Ok(len),
            Ok(Scan::Partial) => {
                connection.scanner = scanner;
                break;
            }
            Err(error) => return Err(error),
        };
        let (frame, spans) = (at..at + len, first_span..scratch.spans.len());
        let request = match &rewritten {
            Some(request) => request.request(),
            None => Request::new(&input[frame.clone()], &scratch.spans[spans.clone()]),
        };
        let (command, mut key, mut is_repeat) = (commands::identify(&request), None, false);
        if let Some(name) = request.get(1).filter(|_| command.is_some_and(|it| it.only_key() == Some(1))) {
            // A queue or a counter is often named many times in a row.
            key =
                scratch.batch.last().and_then(|last| last.key.filter(|_| last.request(input, scratch).arg(1) == name));
            is_repeat = key.is_some();
            if !is_repeat {
                let Key { slot, hash, .. } = Key::new(name);
                key = Some((slot, hash));
            }
        }
        scratch.batch.push(Scanned { frame, spans, rewritten, command, key, is_repeat });
        (at, scanner) = (at + len, RequestScanner::default());
    }
    if scratch.batch.len() > 1 {
        let keys = scratch.batch.iter().filter(|scanned| !scanned.is_repeat).filter_map(|scanned| scanned.key);
        // Each step has a short loop of its own, so that the processor waits for many keys at once.
        keys.clone().for_each(|(slot, hash)| database.slot(slot).entries().prefetch(hash));
        keys.for_each(|(slot, hash)| database.slot(slot).prefetch_entry(hash));
        scratch.batch.iter().for_each(|scanned| scanned.prefetch_element(database, input, scratch));
    }
    Ok(at)
}

/// Gives the number of bytes used up, if it stopped early.
#[inline]
fn run_batch(
    server: &mut impl Requests,
    connection: &mut Connection,
    input: &[u8],
    scratch: &Scratch,
) -> Option<usize> {
    let slow_micros = server.engine().stats().slow_micros() as i64;
    let shard = &mut server.engine().shard;
    shard.clock_mut().read();
    connection.session.active_at = shard.clock().unix_ms();

    for (index, scanned) in scratch.batch.iter().enumerate() {
        let quick = scanned.command.filter(|command| command.is(Flags::FAST));
        let next = scratch.batch.get(index + 1).and_then(|next| next.command);
        let is_within_run = quick.zip(next).is_some_and(|(this, next)| std::ptr::eq(this, next));
        server.engine().shard.clock_mut().expect_alike(is_within_run, slow_micros);
        let request = scanned.request(input, scratch);
        let key = scanned.key.map(|(slot, hash)| Key { name: request.arg(1), slot, hash });
        let mut out = Reply::queued(&mut connection.output, connection.session.protocol);
        if server.take(&mut connection.session, scanned.command, request, key, &mut out) == Flow::Park {
            connection.session.parked = true;
            server.clients().parked.push(connection.session.connection);
            return Some(scanned.frame.start);
        }
        connection.session.usage.commands += 1;
        if !server.clients().outbox.is_empty() {
            let id = connection.session.connection;
            for (_, message) in server.clients().outbox.extract_if(.., |(to, _)| *to == id) {
                connection.output.push(message);
            }
        }
        if connection.session.is_stopped() || connection.is_backed_up() {
            connection.session.backed_up_bytes =
                connection.session.backed_up_bytes.saturating_add(connection.output.len());
            return Some(scanned.frame.end);
        }
    }
    None
}

impl Scanned {
    /// The third step, after the table's bucket and the entry: the part of a collection that the request will read.
    #[inline]
    fn prefetch_element(&self, database: &Database, input: &[u8], scratch: &Scratch) {
        const COLLECTIONS: Categories =
            Categories::LIST.union(Categories::HASH).union(Categories::SET).union(Categories::SORTED_SET);
        // The ends of a list are the same for every request.
        let kinds = if self.is_repeat { COLLECTIONS.difference(Categories::LIST) } else { COLLECTIONS };
        let is_worth_it = self.frame.len() <= PREFETCHED_REQUEST_BYTES
            && self.command.is_some_and(|command| command.categories.intersects(kinds));
        let Some((slot, hash)) = self.key.filter(|_| is_worth_it) else { return };
        // The first entry with the hash's tag is nearly always the right one, and a wrong guess is harmless.
        if let Some(Held::Collection(value)) = database.slot(slot).entries().find(hash, |_| true).map(Entry::held) {
            let request = self.request(input, scratch);
            value.prefetch(request.get(2).unwrap_or_default(), request.arg(request.len() - 1));
        }
    }

    #[inline]
    fn request<'a>(&'a self, input: &'a [u8], scratch: &'a Scratch) -> Request<'a> {
        match &self.rewritten {
            Some(request) => request.request(),
            None => Request::new(&input[self.frame.clone()], &scratch.spans[self.spans.clone()]),
        }
    }
}
