//! The simulated side of the host's seams. Each call goes to a part of the world, for the process that is running.

use std::ffi::OsString;
use std::io::{self, IoSlice};
use std::net::{Shutdown, SocketAddr};
use std::os::fd::RawFd;
use std::path::Path;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use kiloslot_host::fs::{Metadata, OpenOptions};
use kiloslot_host::machine::{Clock, Disk, Machine, Network, Process, Scheduler, WakeId};
use kiloslot_host::poll::{Event, Token};
use kiloslot_host::process::SignalKind;

use super::disks::Tree;
use super::processes::{Lane, before_output};
use super::scheduler::{self, Appointment};
use super::trace::{self, Detail};
use super::{Node, memory, running_node, running_process, world};

pub struct SimulatedMachine;

impl Machine for SimulatedMachine {}

impl Clock for SimulatedMachine {
    fn uptime(&self) -> Duration {
        world().clocks.with(|clocks| clocks.uptime(running_node()))
    }

    fn unix_time(&self) -> Duration {
        world().clocks.with(|clocks| clocks.unix_time(running_node()))
    }

    fn wake_at(&self, uptime: Duration, waker: &Waker) -> WakeId {
        let time = world().clocks.with(|clocks| clocks.when(running_node(), uptime));
        world().scheduler.with(|scheduler| scheduler.at(time, Appointment::Wake(waker.clone())))
    }

    fn cancel_wake(&self, id: WakeId) {
        world().scheduler.with(|scheduler| scheduler.cancel(id));
    }
}

impl Scheduler for SimulatedMachine {
    fn spawn_thread(&self, _name: &str, work: Box<dyn FnOnce()>) {
        world().scheduler.with(|scheduler| scheduler.spawn_thread(running_process(), Lane::OtherThreads, work));
    }

    fn spawn_task(&self, task: Pin<Box<dyn Future<Output = ()>>>) {
        world().scheduler.with(|scheduler| scheduler.spawn_task(running_process(), task));
    }

    fn block_on(&self, future: Pin<&mut dyn Future<Output = ()>>) {
        scheduler::block_on(future);
    }

    fn thread_id(&self) -> u64 {
        world().scheduler.with(|scheduler| scheduler.running() as u64)
    }
}

impl Network for SimulatedMachine {
    fn listen(&self, addr: SocketAddr) -> io::Result<RawFd> {
        world().network.with(|network| network.listen(addr)).map(|fd| fd as RawFd)
    }

    fn accept(&self, listener: RawFd) -> io::Result<RawFd> {
        world().network.with(|network| network.accept(listener as _)).map(|fd| fd as RawFd)
    }

    fn start_connect(&self, addr: SocketAddr) -> RawFd {
        world().network.with(|network| network.connect(addr)) as RawFd
    }

    fn check_connected(&self, socket: RawFd) -> io::Result<()> {
        world().network.with(|network| network.check_connected(socket as _))
    }

    fn receive(&self, socket: RawFd, buffer: &mut [u8]) -> io::Result<usize> {
        world().network.with(|network| network.receive(socket as _, buffer))
    }

    fn send(&self, socket: RawFd, slices: &[IoSlice]) -> io::Result<usize> {
        before_output();
        let sent = world().network.with(|network| network.send(socket as _, slices))?;
        world().trace.with(|trace| trace.digest(sent as u64));
        if trace::shows(Detail::Bytes) {
            memory::uncounted(|| show_bytes(socket as _, slices, sent));
        }
        Ok(sent)
    }

    fn shutdown(&self, socket: RawFd, how: Shutdown) {
        world().network.with(|network| network.shutdown(socket as _, how));
    }

    fn local_addr(&self, socket: RawFd) -> SocketAddr {
        world().network.with(|network| network.addr_of(socket as _))
    }

    fn peer_addr(&self, socket: RawFd) -> SocketAddr {
        world().network.with(|network| network.addr_of(network.peer_of(socket as _)))
    }

    fn set_keepalive(&self, socket: RawFd, limit: Duration) {
        world().network.with(|network| network.set_keepalive(socket as _, limit));
    }

    fn wake_on_event(&self, source: RawFd, waker: &Waker) {
        world().network.with(|network| network.wake_on_event(source as _, waker));
    }

    fn new_poller(&self) -> RawFd {
        world().network.with(|network| network.add_here()) as RawFd
    }

    fn register(&self, poller: RawFd, source: RawFd, token: Option<Token>) {
        world().network.with(|network| network.register(poller as _, source as _, token));
    }

    fn post_event(&self, poller: RawFd, token: Token) {
        world().network.with(|network| network.post_event(poller as _, token));
    }

    fn take_events(&self, poller: RawFd, events: &mut Vec<Event>) {
        world().network.with(|network| network.take_events(poller as _, events));
    }

    fn close_socket(&self, source: RawFd) {
        world().network.with(|network| network.close(source as _));
    }
}

fn show_bytes(socket: usize, slices: &[IoSlice], count: usize) {
    let receiver = world().network.with(|network| network.owner_of(network.peer_of(socket)));
    let [from, to] = [running_process(), receiver].map(|id| world().processes.with(|it| it.name(id).to_owned()));
    let bytes = Vec::from_iter(slices.iter().flat_map(|slice| slice.iter().copied()).take(count.min(600)));
    trace::line(Detail::Bytes, &from, format_args!("to {to} on {socket}: {}", bytes.escape_ascii()));
}

fn change_names(change: impl FnOnce(&mut Tree, Node) -> io::Result<()>) -> io::Result<()> {
    before_output();
    world().disks.with(|disks| disks.change(change))
}

impl Disk for SimulatedMachine {
    fn open(&self, path: &Path, options: &OpenOptions) -> io::Result<RawFd> {
        world().disks.with(|disks| disks.open(path, options)).map(|file| file as RawFd)
    }

    fn read_at(&self, file: RawFd, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        Ok(world().disks.with(|disks| disks.read_at(file as _, buffer, offset as _)))
    }

    fn write_at(&self, file: RawFd, bytes: &[u8], offset: u64) -> io::Result<usize> {
        before_output();
        scheduler::pause(world().disks.with(|disks| disks.write_time()));
        world().disks.with(|disks| disks.write_at(file as _, bytes, offset as _))
    }

    fn set_len(&self, file: RawFd, len: u64) -> io::Result<()> {
        world().disks.with(|disks| disks.set_len(file as _, len as _))
    }

    fn sync(&self, file: RawFd) -> io::Result<()> {
        before_output();
        let (time, len) = world().disks.with(|disks| disks.begin_sync(file as _));
        scheduler::pause(time);
        world().disks.with(|disks| disks.end_sync(file as _, len))
    }

    fn metadata(&self, file: RawFd) -> Metadata {
        world().disks.with(|disks| disks.metadata(file as _))
    }

    fn try_lock(&self, file: RawFd) -> bool {
        world().disks.with(|disks| disks.try_lock(file as _))
    }

    fn close_file(&self, file: RawFd) {
        world().disks.with(|disks| disks.close(file as _));
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        change_names(|tree, node| tree.rename(node, from, to))
    }

    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()> {
        change_names(|tree, node| tree.link(node, tree.find(node, from)?, to))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        change_names(|tree, node| tree.remove(node, path))
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        change_names(|tree, node| tree.create(node, path, true).map(drop))
    }

    fn list(&self, path: &Path) -> io::Result<Vec<OsString>> {
        world().disks.with(|disks| disks.list(path))
    }
}

impl Process for SimulatedMachine {
    fn id(&self) -> u32 {
        running_process() as u32
    }

    fn fill_random(&self, bytes: &mut [u8]) {
        fastrand::fill(bytes);
    }

    fn memory_in_use(&self) -> usize {
        memory::in_use().max(0) as usize + world().processes.with(|processes| *processes.ballast(running_process()))
    }

    fn poll_signal(&self, kind: SignalKind, cx: &mut Context) -> Poll<()> {
        match kind {
            SignalKind::Terminate => world().processes.with(|it| it.poll_terminate(running_process(), cx)),
            SignalKind::Interrupt => Poll::Pending,
        }
    }

    fn reached(&self, branch: &'static str) {
        trace::count("branch", branch);
        world().processes.with(|processes| processes.reach(running_process(), branch));
    }
}
