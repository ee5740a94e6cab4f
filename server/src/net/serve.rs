//! One connection's turn: read, scan a batch of requests, start loading their keys, run them.

use std::io::{self, Read};

use arrayvec::ArrayVec;
use kiloslot_proto::commands::{self, Categories, Command, Flags};
use kiloslot_proto::resp::{Limits, OwnedRequest, ProtocolError, Reply, Request, RequestScanner, Scan, Span};
use kiloslot_store::{Database, Entry, Held, Key, Slot, is_same};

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
const COLLECTIONS: Categories =
    Categories::LIST.union(Categories::HASH).union(Categories::SET).union(Categories::SORTED_SET);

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
    frames: Vec<Frame>,
}

/// Where a request ends in the input, and among the spans.
struct Frame {
    end: usize,
    spans_end: usize,
    rewritten: Option<Box<OwnedRequest>>,
}

struct Scanned<'a> {
    request: Request<'a>,
    command: Option<&'static Command>,
    /// Argument 1, where that is the only key.
    key: Option<Key<'a>>,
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
                let mut batch = ArrayVec::new();
                prepare_batch(&server.engine().shard.keyspace()[connection.session.db], rest, scratch, &mut batch);
                used += match run_batch(server, connection, &batch) {
                    Some(taken) => taken.checked_sub(1).map_or(0, |last| scratch.frames[last].end),
                    None => len,
                };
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
    let mut scanner = std::mem::take(&mut connection.scanner);
    scratch.spans.clear();
    scratch.frames.clear();
    let mut at = 0;
    while at < input.len() && scratch.frames.len() < most {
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
        (at, scanner) = (at + len, RequestScanner::default());
        scratch.frames.push(Frame { end: at, spans_end: scratch.spans.len(), rewritten });
    }
    Ok(at)
}

/// Finds each request's command and key, and starts loading the keys.
#[inline(never)]
fn prepare_batch<'a>(
    database: &Database,
    input: &'a [u8],
    scratch: &'a Scratch,
    batch: &mut ArrayVec<Scanned<'a>, BATCH_REQUESTS>,
) {
    let (mut start, mut first_span, mut last_key, mut has_elements) = (0, 0, None::<Key>, false);
    let mut keys = ArrayVec::<(&Slot, u64), BATCH_REQUESTS>::new();
    for frame in &scratch.frames {
        let request = match &frame.rewritten {
            Some(request) => request.request(),
            None => Request::new(&input[start..frame.end], &scratch.spans[first_span..frame.spans_end]),
        };
        (start, first_span) = (frame.end, frame.spans_end);
        let (command, mut key) = (commands::identify(&request), None);
        if let Some((command, name)) = command.filter(|it| it.only_key() == Some(1)).zip(request.get(1)) {
            // A queue or a counter is often named many times in a row.
            if last_key.is_none_or(|last| !is_same(last.name, name)) {
                let key = last_key.insert(Key::new(name));
                keys.push((database.slot(key.slot), key.hash));
            }
            (key, has_elements) = (last_key, has_elements | command.categories.intersects(COLLECTIONS));
        }
        batch.push(Scanned { request, command, key });
    }
    if batch.len() > 1 {
        // Each step has a short loop of its own, so that the processor waits for many keys at once.
        keys.iter().for_each(|(slot, hash)| slot.entries().prefetch(*hash));
        keys.iter().for_each(|(slot, hash)| slot.prefetch_entry(*hash));
        if has_elements {
            prefetch_elements(database, batch);
        }
    }
}

/// The third step, after the table's bucket and the entry: the part of a collection that each request will read.
fn prefetch_elements(database: &Database, batch: &[Scanned]) {
    let mut last = None::<(u64, Option<Held>)>;
    for &Scanned { request, command, key } in batch {
        let Some((command, key)) = command.zip(key).filter(|(it, _)| it.categories.intersects(COLLECTIONS)) else {
            continue;
        };
        let repeat = last.filter(|(hash, _)| *hash == key.hash);
        // The ends of a list are the same for every request.
        if request.frame().len() > PREFETCHED_REQUEST_BYTES
            || repeat.is_some() && command.categories.contains(Categories::LIST)
        {
            continue;
        }
        // The first entry with the hash's tag is nearly always the right one, and a wrong guess is harmless.
        last = repeat
            .or_else(|| Some((key.hash, database.slot(key.slot).entries().find(key.hash, |_| true).map(Entry::held))));
        if let Some((_, Some(Held::Collection(value)))) = last {
            value.prefetch(request.get(2).unwrap_or_default(), request.arg(request.len() - 1));
        }
    }
}

/// Gives the number of requests taken, if it stopped early.
#[inline(never)]
fn run_batch(server: &mut impl Requests, connection: &mut Connection, batch: &[Scanned]) -> Option<usize> {
    let slow_micros = server.engine().stats().slow_micros() as i64;
    let shard = &mut server.engine().shard;
    shard.clock_mut().read();
    connection.session.active_at = shard.clock().unix_ms();

    for (index, scanned) in batch.iter().enumerate() {
        let quick = scanned.command.filter(|command| command.is(Flags::FAST));
        let next = batch.get(index + 1).and_then(|next| next.command);
        let is_within_run = quick.zip(next).is_some_and(|(this, next)| std::ptr::eq(this, next));
        server.engine().shard.clock_mut().expect_alike(is_within_run, slow_micros);

        let mut out = Reply::queued(&mut connection.output, connection.session.protocol);
        if server.take(&mut connection.session, scanned.command, scanned.request, scanned.key, &mut out) == Flow::Park {
            connection.session.parked = true;
            server.clients().parked.push(connection.session.connection);
            return Some(index);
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
            return Some(index + 1);
        }
    }
    None
}
