//! The driver's call links: one to each group's primary, opened when it is first needed.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap};
use std::io;
use std::rc::Rc;
use std::sync::Arc;

use bytes::{Buf, Bytes, BytesMut};
use futures_util::future::LocalBoxFuture;
use kiloslot_proto::link::{self, Cancel, LinkKind, Notice};
use kiloslot_proto::resp::{ReplyScanner, write_bulk, write_command};
use kiloslot_proto::topology::{GroupId, RunId, Topology};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::{Notify, oneshot, watch};

use crate::transactions::wire::{self, Answer, Ask};

const READ_BYTES: usize = 64 * 1024;

type Topologies = watch::Receiver<Option<Arc<Topology>>>;

pub trait Stream: AsyncRead + AsyncWrite + Unpin {}
impl<T: AsyncRead + AsyncWrite + Unpin> Stream for T {}

type Connecting = LocalBoxFuture<'static, io::Result<Box<dyn Stream>>>;
/// Connects to an address of the topology.
pub type Dial = Box<dyn Fn(String) -> Connecting>;

pub enum NoAnswer {
    /// The group refused, or has no primary.
    NotRun,
    /// The link broke. The message may have been acted on.
    Lost,
}

pub struct Links {
    name: String,
    topology: Topologies,
    dial: Dial,
    open: RefCell<HashMap<GroupId, Rc<Link>>>,
    last_call: Cell<u64>,
}

#[derive(Default)]
struct Link {
    unsent: RefCell<Vec<u8>>,
    has_unsent: Notify,
    /// Each call is sent its reply, or `None` for a refusal.
    waiting: RefCell<BTreeMap<u64, oneshot::Sender<Option<Bytes>>>>,
    is_closed: Cell<bool>,
}

/// Cancels its call when it is dropped unanswered.
struct Call(Rc<Link>, u64);

impl Drop for Call {
    fn drop(&mut self) {
        if self.0.waiting.borrow_mut().remove(&self.1).is_some() {
            self.0.write(|out| link::write_cancel(out, self.1, Cancel::Timeout));
        }
    }
}

impl Links {
    pub fn new(group: GroupId, topology: Topologies, dial: Dial) -> Self {
        Links { name: format!("group-{group}"), topology, dial, open: RefCell::default(), last_call: Cell::new(0) }
    }

    /// Sends a request that has no reply.
    pub fn send(&self, group: GroupId, args: &[&[u8]]) {
        self.link(group).inspect(|link| link.write(|out| write_command(out, args)));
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
            receiver.await.map_err(|_| NoAnswer::Lost)?.filter(|reply| !reply.starts_with(b"-")).ok_or(NoAnswer::NotRun)
        }
    }

    pub fn ask(&self, group: GroupId, ask: &Ask) -> impl Future<Output = Result<Answer, NoAnswer>> + use<> {
        let reply = self.call(group, ask);
        async { super::plan::bulk_of(&reply.await?).and_then(wire::decode).ok_or(NoAnswer::Lost) }
    }

    fn start_call(&self, group: GroupId, ask: &Ask) -> Option<(Rc<Link>, u64)> {
        let (link, id) = (self.link(group)?, self.last_call.get() + 1);
        self.last_call.set(id);
        link.write(|out| {
            link::write_call_head(out, id, 2);
            write_bulk(out, b"KS.TX");
            write_bulk(out, &wire::encode(ask));
        });
        Some((link, id))
    }

    fn link(&self, group: GroupId) -> Option<Rc<Link>> {
        if let Some(link) = self.open.borrow().get(&group).filter(|link| !link.is_closed.get()) {
            return Some(Rc::clone(link));
        }
        let topology = self.topology.borrow().clone()?;
        let (primary, link) = (topology.groups.get(&group)?.serving()?, Rc::<Link>::default());
        link.write(|out| link::write_link(out, LinkKind::Call, &self.name, &topology.secret));
        tokio::task::spawn_local(Rc::clone(&link).carry(
            (self.dial)(primary.addr.clone()),
            group,
            primary.run,
            self.topology.clone(),
        ));
        self.open.borrow_mut().insert(group, Rc::clone(&link));
        Some(link)
    }
}

impl Link {
    fn write(&self, write: impl FnOnce(&mut Vec<u8>)) {
        write(&mut self.unsent.borrow_mut());
        self.has_unsent.notify_one();
    }

    fn answer(&self, id: u64, reply: Option<Bytes>) {
        self.waiting.borrow_mut().remove(&id).map(|sender| sender.send(reply));
    }

    /// Until the connection fails, or another run leads the group.
    async fn carry(self: Rc<Self>, stream: Connecting, group: GroupId, run: RunId, mut topology: Topologies) {
        let is_replaced = |topology: &Option<Arc<Topology>>| {
            topology.as_deref().is_none_or(|topology| super::leading_epoch(topology, group, run).is_none())
        };
        let traffic = async {
            let (reader, writer) = tokio::io::split(stream.await?);
            tokio::try_join!(self.receive(reader), self.transmit(writer))
        };
        tokio::select! {
            biased;
            Err(error) = traffic => tracing::debug!("the link to group {group} has ended: {error}"),
            _ = topology.wait_for(is_replaced) => {}
        }
        self.is_closed.set(true);
        self.waiting.take();
    }

    async fn transmit(&self, mut writer: impl AsyncWrite + Unpin) -> io::Result<()> {
        loop {
            self.has_unsent.notified().await;
            writer.write_all(&self.unsent.take()).await?;
            writer.flush().await?;
        }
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
                    None if reply.starts_with(b"+") => {}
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
