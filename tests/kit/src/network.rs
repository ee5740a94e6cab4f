//! Partitions without privileges: processes reach each other through relays on loopback, which a test can stall.
//!
//! A stalled connection stays open and silent, as it does when packets are dropped, and goes on when it is healed.

use std::collections::HashMap;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Condvar, Mutex, OnceLock};
use std::{fs, thread};

#[derive(Default)]
pub struct Network(Arc<Shared>);

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
    trap: Mutex<Option<Trap>>,
}

struct Trap {
    passing: usize,
    sprung: Sender<Sender<()>>,
}

#[derive(Default)]
struct State {
    /// Each relay's address, and where it leads.
    relays: HashMap<SocketAddr, Option<SocketAddr>>,
    cut: Option<Arc<Cut>>,
    is_closed: bool,
}

struct Cut {
    pids: Vec<u32>,
    /// Whether a connection stalls, given whether one of those processes made it, and its target.
    stalls: Box<dyn Fn(bool, SocketAddr) -> bool + Send + Sync>,
    /// The connections that have stalled do not go on.
    is_severed: AtomicBool,
}

impl Network {
    /// Opens a relay and gives its address. Connections wait until it [leads](Self::lead) somewhere.
    pub fn relay(&self) -> SocketAddr {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).expect("cannot open a relay");
        let (addr, shared) = (listener.local_addr().expect("it is bound"), self.0.clone());
        self.change(|state| state.relays.insert(addr, None));
        thread::spawn(move || {
            for near in listener.incoming().flatten().take_while(|_| !shared.state.lock().unwrap().is_closed) {
                let shared = shared.clone();
                thread::spawn(move || Connection::serve(shared, addr, near));
            }
        });
        addr
    }

    pub fn relay_to(&self, target: SocketAddr) -> SocketAddr {
        let relay = self.relay();
        self.lead(relay, target);
        relay
    }

    pub fn lead(&self, relay: SocketAddr, target: SocketAddr) {
        self.change(|state| state.relays.insert(relay, Some(target)));
    }

    /// The address by which other processes know `target`.
    pub fn public(&self, target: SocketAddr) -> SocketAddr {
        let state = self.0.state.lock().unwrap();
        state.relays.iter().find(|(_, to)| **to == Some(target)).map_or(target, |(relay, _)| *relay)
    }

    /// Cuts off these processes, which listen on `addrs`, from all others. It replaces an earlier cut.
    pub fn isolate(&self, pids: &[u32], addrs: &[SocketAddr]) {
        let addrs = addrs.to_vec();
        let stalls = Box::new(move |from_inside, target| from_inside != addrs.contains(&target));
        self.cut(Cut { pids: pids.to_vec(), stalls, is_severed: false.into() });
    }

    /// Stalls only the connections that these processes make to `addrs`. It replaces an earlier cut.
    pub fn blind(&self, pids: &[u32], addrs: &[SocketAddr]) {
        let addrs = addrs.to_vec();
        let stalls = Box::new(move |from_inside, target| from_inside && addrs.contains(&target));
        self.cut(Cut { pids: pids.to_vec(), stalls, is_severed: false.into() });
    }

    /// Lets `passing` messages through, in either direction, on the links by which groups run transactions.
    /// The next one, and all behind it, wait until what is then received here is dropped.
    pub fn hold_after(&self, passing: usize) -> Receiver<Sender<()>> {
        let (sprung, receiver) = channel();
        *self.0.trap.lock().unwrap() = Some(Trap { passing, sprung });
        receiver
    }

    pub fn heal(&self) {
        self.change(|state| state.cut = None);
    }

    /// Like [`heal`](Self::heal), but the connections that have stalled are closed, and what they held up is lost.
    pub fn sever(&self) {
        self.change(|state| state.cut.take().inspect(|cut| cut.is_severed.store(true, Ordering::Relaxed)));
    }

    fn cut(&self, cut: Cut) {
        self.change(|state| state.cut = Some(Arc::new(cut)));
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let outcome = change(&mut self.0.state.lock().unwrap());
        self.0.changed.notify_all();
        outcome
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        let relays = self.change(|state| {
            (state.is_closed, state.cut) = (true, None);
            std::mem::take(&mut state.relays)
        });
        // Wakes each thread that waits to accept.
        relays.keys().for_each(|relay| drop(TcpStream::connect(relay)));
    }
}

struct Connection {
    shared: Arc<Shared>,
    relay: SocketAddr,
    target: SocketAddr,
    source_port: u16,
    /// The maker's end, as it shows among that process's descriptors.
    socket: OnceLock<String>,
    /// Told by its first bytes, in which a home names itself.
    is_between_groups: OnceLock<bool>,
}

impl Connection {
    fn serve(shared: Arc<Shared>, relay: SocketAddr, near: TcpStream) -> Option<()> {
        let is_aimless = |state: &mut State| state.relays.get(&relay) == Some(&None);
        let target =
            (*shared.changed.wait_while(shared.state.lock().unwrap(), is_aimless).unwrap().relays.get(&relay)?)?;
        let (socket, is_between_groups) = Default::default();
        let this =
            Self { shared, relay, target, source_port: near.peer_addr().ok()?.port(), socket, is_between_groups };
        this.wait_while_stalled(&mut None).then_some(())?;
        let far = TcpStream::connect(target).ok()?;
        near.set_nodelay(true).and(far.set_nodelay(true)).ok()?;
        thread::scope(|scope| {
            scope.spawn(|| this.pump(&near, &far));
            this.pump(&far, &near);
        });
        Some(())
    }

    fn pump(&self, mut from: &TcpStream, mut to: &TcpStream) {
        let (mut buffer, mut passed) = (vec![0; 64 * 1024], None);
        loop {
            let read = from.read(&mut buffer).unwrap_or(0);
            let count = if self.wait_while_stalled(&mut passed) { read } else { 0 };
            if count > 0 {
                self.pass_trap(&buffer[..count]);
            }
            if count == 0 || to.write_all(&buffer[..count]).is_err() {
                let _ = to.shutdown(Shutdown::Both);
                return;
            }
        }
    }

    /// Keeps the trap's lock while it waits, which holds up the other messages too.
    fn pass_trap(&self, message: &[u8]) {
        if !self.is_between_groups.get_or_init(|| message.windows(6).take(128).any(|bytes| bytes == b"group-")) {
            return;
        }
        let mut trap = self.shared.trap.lock().unwrap();
        match trap.take() {
            Some(Trap { passing: 0, sprung }) => {
                let (release, released) = channel();
                let _ = sprung.send(release);
                let _ = released.recv();
            }
            Some(armed) => *trap = Some(Trap { passing: armed.passing - 1, ..armed }),
            None => {}
        }
    }

    /// `passed` is the last cut that was found not to concern this connection. Says whether it may go on.
    fn wait_while_stalled(&self, passed: &mut Option<Arc<Cut>>) -> bool {
        loop {
            let cut = self.shared.state.lock().unwrap().cut.clone();
            let Some(cut) = cut.filter(|cut| passed.as_ref().is_none_or(|passed| !Arc::ptr_eq(passed, cut))) else {
                return true;
            };
            if (cut.stalls)(cut.pids.iter().any(|&pid| self.was_made_by(pid)), self.target) {
                let lasts = |state: &mut State| state.cut.as_ref().is_some_and(|now| Arc::ptr_eq(now, &cut));
                drop(self.shared.changed.wait_while(self.shared.state.lock().unwrap(), lasts));
                if cut.is_severed.load(Ordering::Relaxed) {
                    return false;
                }
            }
            *passed = Some(cut);
        }
    }

    fn was_made_by(&self, pid: u32) -> bool {
        let socket = self.socket.get_or_init(|| {
            let ends = format!(":{:04X} 0100007F:{:04X} ", self.source_port, self.relay.port());
            // The kernel may skip a line of the table while other sockets come and go.
            let inode = (0..3).find_map(|_| {
                let table = fs::read_to_string("/proc/net/tcp").ok()?;
                Some(table.lines().find(|line| line.contains(&ends))?.split_whitespace().nth(9)?.to_owned())
            });
            format!("socket:[{}]", inode.unwrap_or_default())
        });
        let mut descriptors = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
        descriptors.any(|entry| fs::read_link(entry.path()).is_ok_and(|link| link.as_os_str() == socket.as_str()))
    }
}
