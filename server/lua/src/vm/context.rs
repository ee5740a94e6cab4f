//! What natives share: the memory account, and the task that is running.

use std::alloc::Layout;
use std::any::Any;
use std::cell::{Cell, RefCell};
use std::ffi::c_void;
use std::ptr::{NonNull, null_mut};

use kiloslot_host::time::Instant;
use kiloslot_proto::resp::{Protocol, Span};
// A memory checker cannot see into mimalloc's pages, so the tests use the allocator that it watches.
#[cfg(test)]
use libc::{free, realloc};
#[cfg(not(test))]
use libmimalloc_sys::{mi_free as free, mi_realloc as realloc};
use mlua::ffi;

use crate::{Function, Host, Stop};

/// A size that the allocator always refuses.
pub(super) const IMPOSSIBLE_BYTES: usize = usize::MAX / 4;

pub struct Context {
    pub(super) used_bytes: Cell<usize>,
    pub limit_bytes: Cell<usize>,
    /// Since the limit was set, it has refused something.
    pub has_met_limit: Cell<bool>,
    pub task: RefCell<Task>,
    /// Once this is set, the task only unwinds.
    pub stop: Cell<Option<Stop>>,
    /// Where the task failed or was stopped, such as `@user_script:3`.
    pub place: RefCell<Option<Vec<u8>>>,
    /// The task has changed a setting of the collector or of cjson, which the next one must not inherit.
    pub settings_changed: Cell<bool>,
    /// The state of `math.random`.
    pub random: Cell<u64>,
    /// A request's frame and spans and its reply, kept so that `redis.call` allocates nothing.
    pub scratch: RefCell<(Vec<u8>, Vec<Span>, Vec<u8>)>,
    pub(super) rust_in_control: Cell<bool>,
    pub(super) main_thread: Cell<*mut ffi::lua_State>,
    pub(super) c_stack_end: usize,
    /// A native's panic, while Lua unwinds its own frames.
    pub(super) panic: Cell<Option<Box<dyn Any + Send>>>,
    host: Cell<Option<NonNull<dyn Host>>>,
}

#[derive(Default)]
pub enum Task {
    #[default]
    Idle,
    /// A library's source is registering its functions.
    Loading {
        functions: Vec<Function>,
        deadline: Option<Instant>,
    },
    Running {
        read_only: bool,
        protocol: Protocol,
    },
}

impl Context {
    pub(super) fn new(c_stack_end: usize) -> Self {
        Self {
            used_bytes: Cell::new(0),
            limit_bytes: Cell::new(usize::MAX),
            has_met_limit: Cell::new(false),
            task: RefCell::default(),
            stop: Cell::new(None),
            place: RefCell::default(),
            settings_changed: Cell::new(false),
            // Unlike Redis's it starts anywhere, or each group would draw the same numbers.
            random: Cell::new(fastrand::u64(..)),
            scratch: RefCell::default(),
            rust_in_control: Cell::new(true),
            main_thread: Cell::new(null_mut()),
            c_stack_end,
            panic: Cell::new(None),
            host: Cell::new(None),
        }
    }

    /// # Safety
    /// `state` is a thread of a [`Vm`](super::Vm) that lives for 'a.
    #[inline]
    pub(super) unsafe fn of<'a>(state: *mut ffi::lua_State) -> &'a Self {
        let mut context = null_mut::<c_void>();
        // SAFETY: the allocator's argument is the context, which outlives the state.
        unsafe {
            ffi::lua_getallocf(state, &mut context);
            &*context.cast()
        }
    }

    pub fn used_bytes(&self) -> usize {
        self.used_bytes.get()
    }

    /// Whether the limit leaves room for this much besides Lua's own memory.
    pub fn has_room_for(&self, bytes: usize) -> bool {
        let has_room = self.used_bytes.get().saturating_add(bytes) <= self.limit_bytes.get();
        if !has_room {
            self.has_met_limit.set(true);
        }
        has_room
    }

    /// Lets natives reach `host` while `work` runs.
    pub fn lend<R>(&self, host: &mut dyn Host, work: impl FnOnce() -> R) -> R {
        struct Loan<'a>(&'a Context);
        impl Drop for Loan<'_> {
            fn drop(&mut self) {
                self.0.host.set(None);
            }
        }
        // SAFETY: only the lifetime changes, and the loan takes the pointer back before that lifetime ends.
        let host = unsafe { std::mem::transmute::<NonNull<dyn Host + '_>, NonNull<dyn Host>>(host.into()) };
        self.host.set(Some(host));
        let _loan = Loan(self);
        work()
    }

    /// `None` if no host has been lent.
    pub fn with_host<R>(&self, work: impl FnOnce(&mut dyn Host) -> R) -> Option<R> {
        let mut host = self.host.take()?;
        // SAFETY: it is on loan, and having taken the pointer we hold the only reference.
        let result = work(unsafe { host.as_mut() });
        self.host.set(Some(host));
        Some(result)
    }

    /// If the task was stopped by a panic, goes on with that, and leaves nothing of the stop for the next task.
    #[cold]
    pub(super) fn resume_panic(&self) {
        if let Some(panic) = self.panic.take() {
            self.stop.set(None);
            self.place.take();
            std::panic::resume_unwind(panic);
        }
    }

    /// Whether the task may go on.
    pub(super) fn poll(&self) -> Result<(), Stop> {
        if let Some(stop) = self.stop.get() {
            return Err(stop);
        }
        if matches!(*self.task.borrow(), Task::Loading { deadline: Some(deadline), .. } if deadline < Instant::now()) {
            return Err(Stop::Killed);
        }
        self.with_host(|host| host.poll()).unwrap_or(Ok(()))
    }
}

/// Lua's allocator. It goes past the server's count, so that a script's garbage evicts no keys.
///
/// # Safety
/// Only Lua calls it, for a state that was made with a live context.
pub(super) unsafe extern "C" fn allocate(
    context: *mut c_void,
    block: *mut c_void,
    old: usize,
    new: usize,
) -> *mut c_void {
    // SAFETY: Lua passes the context that it was made with, and a block that is null or came from here.
    unsafe {
        let context = &*context.cast::<Context>();
        let may_fail = new > old && !context.rust_in_control.get();
        if may_fail && (new >= IMPOSSIBLE_BYTES || !context.has_room_for(new - old)) {
            return null_mut();
        }
        let moved = if new == 0 {
            free(block);
            null_mut()
        } else {
            realloc(block, new)
        };
        if new == 0 || !moved.is_null() {
            context.used_bytes.set(context.used_bytes.get() - old + new);
        } else if !may_fail {
            std::alloc::handle_alloc_error(Layout::array::<u8>(new).unwrap_or(Layout::new::<u8>()));
        }
        moved
    }
}
