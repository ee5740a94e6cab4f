//! The C interpreter, behind an interface that the rest of the crate uses without `unsafe`.
//!
//! Lua raises an error with `longjmp`, which must never cross a Rust frame that owns something. Three rules see to it:
//!
//! - A [`Native`] returns its error as a value. The C entry point raises it, once everything has been dropped.
//! - [`Stack`] offers only raw operations, which run no metamethods, and protected calls. No script can set a
//!   finaliser, so collecting garbage runs no code either.
//! - While Rust code is in control the allocator refuses nothing. Natives check the memory limit themselves.
//!
//! mlua's own interface wraps each error of a callback in a userdata, which scripts would see, so only its bindings
//! and its build of Lua are used.

mod arguments;
mod context;
mod native;
mod stack;

use std::ffi::c_void;

pub use context::{Context, Task};
use mlua::ffi;
pub use native::{Native, Outcome, Raise};
pub use stack::{Failure, Index, Kind, REGISTRY, Stack};

pub struct Vm {
    state: *mut ffi::lua_State,
    /// The allocator's argument, by which every callback finds it. Freed after the state.
    context: *mut Context,
}

impl Vm {
    /// A state with Lua's base, table, string and math libraries, none of them guarded yet.
    pub fn new() -> Self {
        let context = Box::into_raw(Box::new(Context::new()));
        // SAFETY: the context outlives the state, and its allocator refuses nothing yet, so nothing here can raise.
        unsafe {
            let state = ffi::lua_newstate(context::allocate, context.cast::<c_void>());
            (*context).main_thread.set(state);
            for open in [ffi::luaopen_base, ffi::luaopen_table, ffi::luaopen_string, ffi::luaopen_math] {
                ffi::lua_pushcfunction(state, open);
                ffi::lua_call(state, 0, 0);
            }
            Self { state, context }
        }
    }

    /// The main thread's stack, emptied.
    pub fn stack(&mut self) -> Stack<'_> {
        // SAFETY: the state is live, no Lua code is running, and `&mut self` rules out another view of the stack.
        unsafe {
            ffi::lua_settop(self.state, 0);
            Stack::of(self.state)
        }
    }

    pub fn context(&self) -> &Context {
        // SAFETY: it lives as long as `self`, and is only ever shared.
        unsafe { &*self.context }
    }
}

impl Drop for Vm {
    fn drop(&mut self) {
        // SAFETY: both are ours, and the state no longer needs the context once it is closed.
        unsafe {
            ffi::lua_close(self.state);
            drop(Box::from_raw(self.context));
        }
    }
}

// SAFETY: nothing outside a `Vm` points into it between calls, and Lua keeps no state of its own for a thread.
unsafe impl Send for Vm {}
