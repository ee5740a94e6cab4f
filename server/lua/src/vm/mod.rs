//! The C interpreter, behind an interface that the rest of the crate uses without `unsafe`.
//!
//! Lua raises an error with `longjmp`, which must never cross a Rust frame that owns something. These rules see to it:
//!
//! - A [`Native`] returns its error as a value. The C entry point raises it, once everything has been dropped.
//! - [`Stack`] offers only raw operations, which run no metamethods, and protected calls. No script can set a
//!   finaliser, so collecting garbage runs no code either.
//! - While Rust code is in control the allocator refuses nothing. Natives check the memory limit themselves. Nor does
//!   it refuse in the few places where Lua allocates with nobody to catch the error.
//!
//! Likewise a panic never crosses a C frame: it is caught at the entry point, and goes on once Lua has returned.
//!
//! mlua's own interface wraps each error of a callback in a userdata, which scripts would see, so only its bindings
//! and its build of Lua are used.

/// Calls the C API on a [`Stack`], which checks none of what it is given.
macro_rules! api {
    ($stack:ident.$function:ident($($argument:expr),*)) => {
        // SAFETY: the state is live, and each method that uses this first checks what the function needs: indexes that
        // exist, operands of the right kind above the floor, and room for what it pushes.
        unsafe { ffi::$function($stack.state $(, $argument)*) }
    };
}

mod arguments;
mod c_stack;
mod calls;
mod context;
mod coroutines;
mod native;
mod stack;
mod tables;
#[cfg(test)]
mod tests;

use std::ffi::c_void;

pub use arguments::truncate;
use c_stack::CStack;
pub use calls::{Failure, MOST_SOURCE_BYTES};
pub use context::{Context, Task};
use mlua::ffi;
pub use native::{Frame, Native, Outcome, Raise};
pub use stack::{Index, Kind, REGISTRY, Stack};

/// Lua makes these strings outside of any protected call. As long as they exist already, that allocates nothing.
const UNPROTECTED_MESSAGES: [&str; 3] =
    ["error in error handling", "C stack overflow", "cannot resume non-suspended coroutine"];

pub struct Vm {
    state: *mut ffi::lua_State,
    /// The allocator's argument, by which every callback finds it. Freed after the state.
    context: *mut Context,
    c_stack: CStack,
}

impl Vm {
    /// A state with Lua's base, table, string and math libraries, less what would break the rules above.
    pub fn new() -> Self {
        let c_stack = CStack::new();
        let context = Box::into_raw(Box::new(Context::new(c_stack.end())));
        // SAFETY: the context outlives the state, and its allocator refuses nothing yet, so nothing here can raise.
        let state = unsafe {
            let state = ffi::lua_newstate(context::allocate, context.cast::<c_void>());
            (*context).main_thread.set(state);
            for open in [ffi::luaopen_base, ffi::luaopen_table, ffi::luaopen_string, ffi::luaopen_math] {
                ffi::lua_pushcfunction(state, open);
                ffi::lua_call(state, 0, 0);
            }
            coroutines::guard(state);
            state
        };
        let mut vm = Self { state, context, c_stack };
        vm.enter(|stack| {
            // `newproxy` is the only way to a finaliser, and the others would load bytecode, which Lua trusts.
            for name in ["newproxy", "dofile", "loadfile", "load", "loadstring"] {
                stack.push_nil();
                stack.set_field(Stack::GLOBALS, name);
            }
            for message in UNPROTECTED_MESSAGES {
                stack.push_boolean(true);
                stack.set_field(REGISTRY, message);
            }
        });
        vm
    }

    /// Gives `work` the main thread's stack, emptied. It runs on this state's own C stack, and not on the caller's.
    pub fn enter<R>(&mut self, work: impl FnOnce(&mut Stack) -> R) -> R {
        // SAFETY: the state is live, no Lua code is running, and `&mut self` rules out another view of the stack.
        let mut stack = unsafe {
            ffi::lua_settop(self.state, 0);
            Stack::of(self.state, false)
        };
        self.c_stack.run(|| work(&mut stack))
    }

    pub fn context(&self) -> &Context {
        // SAFETY: it lives as long as `self`, and is only ever shared.
        unsafe { &*self.context }
    }

    #[cfg(test)]
    pub fn share_of_c_stack_used(&self) -> f64 {
        self.c_stack.share_used()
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
