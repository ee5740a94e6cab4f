//! The way from Lua into Rust, and from a Rust error back into Lua.

use std::ffi::{CStr, c_int, c_void};
use std::ops::{Deref, DerefMut};
use std::panic::{AssertUnwindSafe, catch_unwind};

use mlua::ffi;

use super::context::IMPOSSIBLE_BYTES;
use super::{Index, Stack};
use crate::Stop;

const INSTRUCTIONS_BETWEEN_POLLS: c_int = 10_000;

/// A function for scripts to call.
pub type Native = fn(&mut Frame) -> Outcome;

/// A native's stack, with the right to remove its arguments. A bare [`Stack`] leaves them in place.
pub struct Frame<'a>(pub(super) Stack<'a>);

impl<'a> Deref for Frame<'a> {
    type Target = Stack<'a>;

    fn deref(&self) -> &Stack<'a> {
        &self.0
    }
}

impl DerefMut for Frame<'_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}

/// How many values at the top of the stack are the results.
pub type Outcome = Result<usize, Raise>;

pub enum Raise {
    /// A string, which gets the caller's position in front.
    Message(Vec<u8>),
    /// Lua's complaint about the argument at this index.
    Argument(Index, String),
    /// A table `{err = text}`. The text starts with its code.
    Reply(Vec<u8>),
    /// The value at the top of the stack.
    Top,
    OutOfMemory,
    Stop(Stop),
}

impl Raise {
    pub fn message(text: impl Into<Vec<u8>>) -> Self {
        Self::Message(text.into())
    }

    /// A [`Raise::Reply`] with the code `ERR`.
    pub fn error(text: &str) -> Self {
        Self::Reply(format!("ERR {text}").into())
    }
}

/// What is left to do once a native's frames are gone. It owns nothing.
#[derive(Clone, Copy)]
enum Exit {
    Return(c_int),
    Raise,
    RaiseAbout(Index),
    Unwind,
}

impl Stack<'_> {
    pub fn push_native(&mut self, native: Native) {
        self.push_nil();
        self.push_closure(native);
    }

    /// Replaces the value at the top with a native that finds it at [`Stack::CAPTURED`].
    pub fn push_closure(&mut self, native: Native) {
        self.close_over(native, enter::<false>);
    }

    /// Replaces one of Lua's own functions, at the top, with a guard. When the guard succeeds, that function runs in
    /// its place, on the stack as the guard left it, which must be no higher than it was.
    pub fn push_guard(&mut self, guard: Native) {
        let own = self.slot(-1);
        self.make_room(1);
        assert!(api!(self.lua_iscfunction(own)) != 0, "only a C function can be guarded");
        // It would find the guard's upvalues in place of its own.
        if !api!(self.lua_getupvalue(own, 1)).is_null() {
            api!(self.lua_settop(own));
            panic!("a function with upvalues cannot be guarded");
        }
        self.close_over(guard, enter::<true>);
    }

    fn close_over(&mut self, native: Native, entry: ffi::lua_CFunction) {
        self.assert_operands(1);
        self.push_pointer(native as *mut c_void);
        self.top -= 1;
        api!(self.lua_pushcclosure(entry, 2));
    }

    /// Makes running code poll, as it does when it has not been stopped.
    pub fn start_polling(&self) {
        // SAFETY: the state is live.
        unsafe { ffi::lua_sethook(self.state, Some(hook), ffi::LUA_MASKCOUNT, INSTRUCTIONS_BETWEEN_POLLS) };
    }

    /// Notes the position of the function at this level of the call stack, or its caller's if it is not in Lua.
    pub fn note_place(&self, level: c_int) {
        let describe = |level| {
            // SAFETY: a zeroed record is valid, and Lua fills in the strings whenever the level exists.
            unsafe {
                let mut record: ffi::lua_Debug = std::mem::zeroed();
                if ffi::lua_getstack(self.state, level, &mut record) == 0 {
                    return None;
                }
                ffi::lua_getinfo(self.state, c"Sl".as_ptr(), &mut record);
                let line = format!(":{}", record.currentline);
                let place = [CStr::from_ptr(record.source).to_bytes(), line.as_bytes()].concat();
                Some((CStr::from_ptr(record.what) == c"C", place))
            }
        };
        let found = describe(level).and_then(|found| if found.0 { describe(level + 1) } else { Some(found) });
        self.context().place.replace(found.map(|(_, place)| place));
    }

    fn stop(&self, stop: Stop) {
        if self.context().stop.get().is_none() {
            self.note_place(0);
        }
        self.raise_from_now_on(stop);
    }

    /// From now on every instruction raises, so catching the error gains a script nothing.
    fn raise_from_now_on(&self, stop: Stop) {
        self.context().stop.set(Some(stop));
        for thread in [self.state, self.context().main_thread.get()] {
            // SAFETY: both threads are live.
            unsafe { ffi::lua_sethook(thread, Some(hook), ffi::LUA_MASKCOUNT, 1) };
        }
    }
}

impl Frame<'_> {
    #[inline]
    fn prepare_exit(&mut self, outcome: Outcome) -> Exit {
        match outcome {
            Ok(_) if self.check_room(0).is_err() || self.has_lost_an_entry => Exit::Unwind,
            Ok(results) => {
                assert!(results <= self.top as usize, "more results than values on Lua's stack");
                Exit::Return(results as c_int)
            }
            Err(raise) => self.prepare_error(raise),
        }
    }

    fn prepare_error(&mut self, raise: Raise) -> Exit {
        if let Raise::Top = raise {
            assert!(self.top > 0, "no error on Lua's stack");
            return Exit::Raise;
        }
        self.clear();
        match raise {
            Raise::Message(text) => {
                self.claim_slot();
                api!(self.luaL_where(1));
                let text = [self.bytes(-1).unwrap_or_default(), &text].concat();
                self.push_bytes(&text);
            }
            Raise::Argument(index, text) => {
                self.push_bytes(text.as_bytes());
                return Exit::RaiseAbout(index);
            }
            Raise::Reply(text) => self.push_record("err", |stack| stack.push_bytes(&text)),
            Raise::Stop(stop) => {
                self.stop(stop);
                return Exit::Unwind;
            }
            Raise::OutOfMemory | Raise::Top => return Exit::Unwind,
        }
        Exit::Raise
    }
}

/// Runs Rust code for Lua. When this returns, nothing is left to drop, and it always returns: a panic stops the task.
///
/// # Safety
/// Lua has just called the caller on this thread, as a native if `is_native` says so and else as a hook.
#[inline(always)]
unsafe fn in_rust(state: *mut ffi::lua_State, is_native: bool, work: impl FnOnce(&mut Frame) -> Exit) -> Exit {
    // SAFETY: passed on to the caller.
    let mut frame = Frame(unsafe { Stack::of(state, is_native) });
    let context = frame.context();
    context.rust_in_control.set(true);
    let exit = catch_unwind(AssertUnwindSafe(|| work(&mut frame))).unwrap_or_else(|panic| {
        context.panic.set(Some(panic));
        frame.raise_from_now_on(Stop::Abort);
        Exit::Unwind
    });
    context.rust_in_control.set(false);
    exit
}

/// # Safety
/// Only Lua calls it, in a closure from `close_over`.
unsafe extern "C-unwind" fn enter<const IS_GUARD: bool>(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: `close_over` put a `Native` in the second upvalue, and this frame owns nothing that a jump could skip. A
    // guarded function has no upvalues, and finds as much room as Lua would give it.
    unsafe {
        let native = std::mem::transmute::<*mut c_void, Native>(ffi::lua_touserdata(state, ffi::lua_upvalueindex(2)));
        let exit = in_rust(state, true, |frame| {
            let top = frame.top;
            let outcome = frame.context().stop.get().map_or_else(|| native(frame), |stop| Err(Raise::Stop(stop)));
            assert!(!IS_GUARD || outcome.is_err() || frame.top <= top, "a guard has left values on the stack");
            frame.prepare_exit(outcome)
        });
        match exit {
            Exit::Return(_) if IS_GUARD => ffi::lua_tocfunction(state, Stack::CAPTURED).map_or(0, |own| own(state)),
            Exit::Return(results) => results,
            Exit::Raise => ffi::lua_error(state),
            Exit::RaiseAbout(index) => ffi::luaL_argerror(state, index, ffi::lua_tostring(state, -1)),
            Exit::Unwind => unwind(state),
        }
    }
}

/// # Safety
/// Only Lua calls it, as a hook.
unsafe extern "C-unwind" fn hook(state: *mut ffi::lua_State, _: *mut ffi::lua_Debug) {
    let poll = |stack: &mut Frame| match stack.context().poll() {
        Ok(()) => Exit::Return(0),
        Err(stop) => {
            stack.stop(stop);
            Exit::Unwind
        }
    };
    // SAFETY: Lua has just called us on this thread, and this frame owns nothing that a jump could skip.
    unsafe {
        if let Exit::Unwind = in_rust(state, false, poll) {
            unwind(state);
        }
    }
}

/// Raises a memory error, the one kind that calls no `xpcall` handler. Raised from a hook, any other would run that
/// handler with hooks off, where it could loop for ever.
///
/// # Safety
/// `state` is running, Rust is not in control, and the callers up to Lua own nothing that a jump could skip.
pub(super) unsafe fn unwind(state: *mut ffi::lua_State) -> ! {
    // SAFETY: passed on to the caller.
    unsafe { ffi::lua_newuserdata(state, IMPOSSIBLE_BYTES) };
    unreachable!("the allocator refuses that size")
}
