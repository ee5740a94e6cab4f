//! What an event loop waits in. Events are edge-triggered.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use mio::unix::SourceFd;
pub use mio::{Interest, Token};

use crate::beat::Timer;
use crate::machine;
pub use crate::machine::Event;
use crate::time::{self, ScheduledWake};

/// Only one of the two is ever filled.
pub struct Events {
    real: mio::Events,
    simulated: Vec<Event>,
}

impl Events {
    pub fn with_capacity(capacity: usize) -> Self {
        Self { real: mio::Events::with_capacity(capacity), simulated: Vec::new() }
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = Event> {
        let real = self.real.iter().map(|event| Event {
            token: event.token(),
            is_readable: event.is_readable(),
            is_writable: event.is_writable(),
            has_hung_up: event.is_read_closed() || event.is_error(),
        });
        real.chain(self.simulated.iter().copied())
    }
}

pub struct Poll {
    real: Option<mio::Poll>,
    registry: Registry,
}

impl Poll {
    pub fn new() -> io::Result<Self> {
        if let Some(machine) = machine::installed() {
            return Ok(Self { real: None, registry: Registry(Side::Simulated(machine.new_poller())) });
        }
        let poll = mio::Poll::new()?;
        Ok(Self { registry: Registry(Side::Real(poll.registry().try_clone()?.into())), real: Some(poll) })
    }

    pub fn registry(&self) -> &Registry {
        &self.registry
    }

    #[inline]
    pub fn poll(&mut self, events: &mut Events, timeout: Option<Duration>) -> io::Result<()> {
        match (&mut self.real, &self.registry.0) {
            (Some(poll), _) => return poll.poll(&mut events.real, timeout),
            (None, &Side::Simulated(poller)) => wait_for_events(poller, &mut events.simulated, timeout),
            (None, Side::Real(_)) => unreachable!("a real registry comes with its poll"),
        }
        Ok(())
    }
}

#[cold]
fn wait_for_events(poller: RawFd, events: &mut Vec<Event>, timeout: Option<Duration>) {
    events.clear();
    let arrival = std::future::poll_fn(|cx| {
        machine::simulated().take_events(poller, events);
        if events.is_empty() {
            machine::simulated().wake_on_event(poller, cx.waker());
            return std::task::Poll::Pending;
        }
        std::task::Poll::Ready(())
    });
    // No wait at all is a short one, or a loop that has work would leave no turn to anybody.
    let timeout = timeout.unwrap_or(Duration::MAX).max(Duration::from_micros(5));
    _ = machine::block_on(time::timeout(timeout, arrival));
}

#[derive(Clone)]
pub struct Registry(Side);

#[derive(Clone)]
enum Side {
    Real(Arc<mio::Registry>),
    Simulated(RawFd),
}

impl Registry {
    /// It holds until the source is closed.
    pub fn register(&self, source: &impl AsRawFd, token: Token, interest: Interest) -> io::Result<()> {
        match &self.0 {
            Side::Real(registry) => registry.register(&mut SourceFd(&source.as_raw_fd()), token, interest)?,
            &Side::Simulated(poller) => machine::simulated().register(poller, source.as_raw_fd(), Some(token)),
        }
        Ok(())
    }

    pub fn deregister(&self, source: &impl AsRawFd) -> io::Result<()> {
        match &self.0 {
            Side::Real(registry) => registry.deregister(&mut SourceFd(&source.as_raw_fd()))?,
            &Side::Simulated(poller) => machine::simulated().register(poller, source.as_raw_fd(), None),
        }
        Ok(())
    }
}

/// Lets another thread cause an event. A poll has at most one.
pub struct Waker(Source<mio::Waker>);

enum Source<T> {
    Real(T),
    Simulated(std::task::Waker),
}

struct PostEvent(RawFd, Token);

impl std::task::Wake for PostEvent {
    fn wake(self: Arc<Self>) {
        machine::simulated().post_event(self.0, self.1);
    }
}

impl Waker {
    pub fn new(registry: &Registry, token: Token) -> io::Result<Self> {
        Ok(Self(match &registry.0 {
            Side::Real(registry) => Source::Real(mio::Waker::new(registry, token)?),
            &Side::Simulated(poller) => Source::Simulated(Arc::new(PostEvent(poller, token)).into()),
        }))
    }

    pub fn wake(&self) -> io::Result<()> {
        match &self.0 {
            Source::Real(waker) => waker.wake()?,
            Source::Simulated(waker) => waker.wake_by_ref(),
        }
        Ok(())
    }
}

/// Causes an event when its time has come.
pub struct EventTimer(Source<Timer>, Option<ScheduledWake>);

impl EventTimer {
    pub fn new(registry: &Registry, token: Token) -> io::Result<Self> {
        if let Side::Simulated(poller) = registry.0 {
            return Ok(Self(Source::Simulated(Arc::new(PostEvent(poller, token)).into()), None));
        }
        let timer = Timer::new()?;
        registry.register(&timer, token, Interest::READABLE)?;
        Ok(Self(Source::Real(timer), None))
    }

    /// Replaces the earlier time. `delay` is not zero.
    pub fn ring_in(&mut self, delay: Duration) -> io::Result<()> {
        match &self.0 {
            Source::Real(timer) => timer.ring_in(delay)?,
            Source::Simulated(waker) => self.1 = Some(ScheduledWake::new(time::uptime() + delay, waker)),
        }
        Ok(())
    }
}
