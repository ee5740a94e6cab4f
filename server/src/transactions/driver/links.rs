//! The driver's call links: one to each group's primary, opened when it is first needed.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap, VecDeque};
use std::io;
use std::rc::Rc;
use std::sync::Arc;

use bytes::{Buf, Bytes, BytesMut};
use kiloslot_engine::codec;
use kiloslot_host::task;
use kiloslot_proto::link::{self, Address, Cancel, LinkKind, Notice};
use kiloslot_proto::resp::{ReplyScanner, write_bulk, write_command};
use kiloslot_proto::topology::{GroupId, RunId, Topology};
use kiloslot_tls::{AsyncChannel, Tls};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::{Notify, oneshot, watch};

use super::pending::bulk_of;
use crate::cluster::epoch_led_by;
use crate::transactions::wire::{Answer, Ask};

const READ_BYTES: usize = 64 * 1024;
/// Smaller messages share a write up to this size.
const WRITE_BYTES: usize = 64 * 1024;
/// A link with so many messages waiting is given up. Its group aborts what has not voted, and asks about the rest.
const MOST_UNSENT: usize = 100_000;

type Topologies = watch::Receiver<Arc<Topology>>;
pub enum NoAnswer {
    /// The group refused, or has no primary.
    NotRun,
    /// The link broke, or the answer is an error. The message may have been acted on.
    Lost(String),
}

pub struct Links {
    name: String,
    topology: Topologies,
    tls: Option<Arc<Tls>>,
    open: RefCell<HashMap<GroupId, Rc<Link>>>,
    last_call: Cell<u64>,
}

/// The id of the last call begun, and whether a message only follows that call. These rise along a link's queue.
type Place = (u64, bool);

#[derive(Default)]
struct Link {
    unsent: RefCell<VecDeque<(Place, Vec<u8>)>>,
    last_call: Cell<u64>,
    has_unsent: Notify,
    overflowed: Notify,
    /// Each call is sent its reply, or `None` for a refusal.
    waiting: RefCell<BTreeMap<u64, oneshot::Sender<Option<Bytes>>>>,
    is_closed: Cell<bool>,
}

/// Takes its call back, or cancels it, when it is dropped unanswered.
struct Call(Rc<Link>, u64);

impl Drop for Call {
    fn drop(&mut self) {
        if self.0.waiting.borrow_mut().remove(&self.1).is_some() && !self.0.take_back(self.1) {
            self.0.write(None, |out| link::write_cancel(out, self.1, Cancel::Timeout));
        }
    }
}

impl Links {
    pub fn new(group: GroupId, topology: Topologies, tls: Option<Arc<Tls>>) -> Self {
        Links { name: format!("group-{group}"), topology, tls, open: RefCell::default(), last_call: Cell::new(0) }
    }

    /// Sends a request that has no reply.
    pub fn send(&self, group: GroupId, args: &[&[u8]]) {
        self.link(group).inspect(|link| link.write(None, |out| write_command(out, args)));
    }

    /// Sends a message whose answer nobody waits for.
    pub fn tell(&self, group: GroupId, ask: &Ask) {
        self.start_call(group, ask);
    }

    /// Sends the message at once, and gives the reply as it came.
    pub fn call(&self, group: GroupId, ask: &Ask) -> impl Future<Output = Result<Bytes, NoAnswer>> + use<> {
        let (sender, receiver) = oneshot::channel();
        let call = self.start_call(group, ask).map(|(link, id)| {
            link.waiting.borrow_mut().insert(id, sender);
            Call(link, id)
        });
        async move {
            let _call = call.ok_or(NoAnswer::NotRun)?;
            let answer = receiver.await.map_err(|_| NoAnswer::Lost("the server lost its role or its link".into()))?;
            match answer.ok_or(NoAnswer::NotRun)? {
                reply if reply.starts_with(b"-") => {
                    Err(NoAnswer::Lost(String::from_utf8_lossy(reply[1..].trim_ascii()).into()))
                }
                reply => Ok(reply),
            }
        }
    }

    pub fn ask(&self, group: GroupId, ask: &Ask) -> impl Future<Output = Result<Answer, NoAnswer>> + use<> {
        let reply = self.call(group, ask);
        async {
            bulk_of(&reply.await?)
                .and_then(codec::decode)
                .ok_or_else(|| NoAnswer::Lost("its answer makes no sense".into()))
        }
    }

    fn start_call(&self, group: GroupId, ask: &Ask) -> Option<(Rc<Link>, u64)> {
        let (link, id) = (self.link(group)?, self.last_call.get() + 1);
        self.last_call.set(id);
        link.write(Some(id), |out| {
            link::write_call_head(out, id, 2);
            write_bulk(out, b"KS.TX");
            write_bulk(out, &codec::encode(ask));
        });
        Some((link, id))
    }

    fn link(&self, group: GroupId) -> Option<Rc<Link>> {
        if let Some(link) = self.open.borrow().get(&group).filter(|link| !link.is_closed.get()) {
            return Some(Rc::clone(link));
        }
        let topology = self.topology.borrow().clone();
        let (primary, link) = (topology.groups.get(&group)?.serving()?, Rc::<Link>::default());
        let stream = greet(primary.addr.clone(), self.tls.clone(), self.name.clone(), group, topology.clone());
        task::spawn_local(Rc::clone(&link).carry(stream, group, primary.run, self.topology.clone()));
        self.open.borrow_mut().insert(group, Rc::clone(&link));
        Some(link)
    }
}

/// No message leaves before the server has confirmed that it is one of this group.
async fn greet(
    addr: String,
    tls: Option<Arc<Tls>>,
    name: String,
    group: GroupId,
    topology: Arc<Topology>,
) -> io::Result<AsyncChannel> {
    let (mut stream, mut reply) = (AsyncChannel::connect(&addr, tls.as_deref()).await?, Vec::new());
    for address in [Some(Address::of(group, &topology)), None] {
        let mut greeting = Vec::new();
        link::write_link(&mut greeting, LinkKind::Call, &name, &topology.secret, address);
        stream.write_all(&greeting).await?;
        stream.flush().await?;
        reply.clear();
        while reply.last() != Some(&b'\n') && reply.len() < READ_BYTES {
            reply.push(stream.read_u8().await?);
        }
        if reply == b"+OK\r\n" {
            return Ok(stream);
        } else if !link::may_greet_again(&reply, topology.level()) {
            break;
        }
    }
    Err(io::Error::other(format!("it answered {}", reply.escape_ascii())))
}

impl Link {
    fn write(&self, call: Option<u64>, write: impl FnOnce(&mut Vec<u8>)) {
        let mut message = Vec::new();
        write(&mut message);
        self.last_call.set(call.unwrap_or(self.last_call.get()));
        self.unsent.borrow_mut().push_back(((self.last_call.get(), call.is_none()), message));
        self.has_unsent.notify_one();
        if self.unsent.borrow().len() > MOST_UNSENT {
            self.overflowed.notify_one();
        }
    }

    /// Whether the call had not left yet.
    fn take_back(&self, call: u64) -> bool {
        let mut unsent = self.unsent.borrow_mut();
        let found = unsent.binary_search_by_key(&(call, false), |(key, _)| *key);
        found.map(|at| unsent.remove(at)).is_ok()
    }

    fn answer(&self, id: u64, reply: Option<Bytes>) {
        self.waiting.borrow_mut().remove(&id).map(|sender| sender.send(reply));
    }

    /// Until the connection fails, or another run leads the group.
    async fn carry(
        self: Rc<Self>,
        stream: impl Future<Output = io::Result<AsyncChannel>>,
        group: GroupId,
        run: RunId,
        mut topology: Topologies,
    ) {
        let is_replaced = |topology: &Arc<Topology>| epoch_led_by(run, group, topology).is_none();
        let traffic = async {
            let (reader, writer) = tokio::io::split(stream.await?);
            tokio::try_join!(self.receive(reader), self.transmit(writer))
        };
        tokio::select! {
            biased;
            Err(error) = traffic => tracing::debug!("the link to group {group} has ended: {error}"),
            _ = topology.wait_for(is_replaced) => {}
            () = self.overflowed.notified() => tracing::warn!("the link to group {group} is given up: it reads nothing"),
        }
        self.is_closed.set(true);
        let unsent = self.unsent.take().into_iter().filter(|((_, follows), _)| !follows);
        unsent.for_each(|((id, _), _)| self.answer(id, None));
        self.waiting.take();
    }

    async fn transmit(&self, mut writer: impl AsyncWrite + Unpin) -> io::Result<()> {
        loop {
            self.has_unsent.notified().await;
            while let Some(bytes) = self.next_write() {
                writer.write_all(&bytes).await?;
            }
            writer.flush().await?;
        }
    }

    fn next_write(&self) -> Option<Vec<u8>> {
        let mut unsent = self.unsent.borrow_mut();
        let (_, mut bytes) = unsent.pop_front()?;
        while let Some((_, next)) = unsent.pop_front_if(|(_, next)| bytes.len() + next.len() <= WRITE_BYTES) {
            bytes.extend_from_slice(&next);
        }
        Some(bytes)
    }

    async fn receive(&self, mut reader: impl AsyncRead + Unpin) -> io::Result<()> {
        let (mut input, mut scanner, mut answering) = (BytesMut::new(), ReplyScanner::default(), None);
        loop {
            if input.first() == Some(&link::NOTICE) {
                if let Some((notice, len)) = Notice::parse(&input).map_err(io::Error::other)? {
                    input.advance(len);
                    match notice {
                        Notice::Reply { id } => answering = Some(id),
                        _ => answering.take().into_iter().for_each(|id| self.answer(id, None)),
                    }
                    continue;
                }
            } else if let Some(len) = scanner.scan(&input).map_err(io::Error::other)? {
                let reply = input.split_to(len).freeze();
                match answering.take() {
                    Some(id) => self.answer(id, Some(reply)),

                    None => return Err(io::Error::other(format!("it answered {}", reply.escape_ascii()))),
                }
                continue;
            }
            input.reserve(if input.capacity() - input.len() < READ_BYTES / 8 { READ_BYTES } else { 0 });
            if reader.read_buf(&mut input).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
    }
}
