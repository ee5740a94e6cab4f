//! Stands between the servers, and holds up the transaction protocol at a chosen message.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex};

/// How many messages may still pass, and whom to hand the release of the one after.
type Trap = Option<(usize, Sender<Sender<()>>)>;

#[derive(Clone, Default)]
pub struct Relay(Arc<Mutex<Trap>>);

impl Relay {
    /// Lets `passing` messages through. The next one waits until what is then received here is dropped.
    pub fn hold_after(&self, passing: usize) -> Receiver<Sender<()>> {
        let (sender, receiver) = channel();
        *self.0.lock().unwrap() = Some((passing, sender));
        receiver
    }

    pub fn forward(&self, listener: TcpListener, server: SocketAddr) {
        let relay = self.clone();
        std::thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let relay = relay.clone();
                std::thread::spawn(move || relay.join(near, server));
            }
        });
    }

    fn join(&self, near: TcpStream, server: SocketAddr) -> std::io::Result<()> {
        let (far, mut greeting) = (TcpStream::connect(server)?, [0; 128]);
        near.peek(&mut greeting)?;
        let is_between_groups = greeting.windows(6).any(|bytes| bytes == b"group-");
        std::thread::scope(|scope| {
            scope.spawn(|| self.copy(&far, &near, is_between_groups));
            self.copy(&near, &far, is_between_groups);
        });
        Ok(())
    }

    fn copy(&self, mut from: &TcpStream, mut to: &TcpStream, is_watched: bool) {
        let (mut buffer, _) = ([0; 64 * 1024], to.set_nodelay(true));
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            if is_watched {
                self.pass();
            }
            if to.write_all(&buffer[..count]).is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Both);
    }

    /// Keeps the lock while it waits, which holds up every other message too.
    fn pass(&self) {
        let mut trap = self.0.lock().unwrap();
        match trap.take() {
            Some((0, sprung)) => {
                let (release, released) = channel();
                let _ = sprung.send(release);
                let _ = released.recv();
            }
            other => *trap = other.map(|(passing, sprung)| (passing - 1, sprung)),
        }
    }
}
