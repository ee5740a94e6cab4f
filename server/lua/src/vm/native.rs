//! The way from Lua into Rust, and from a Rust error back into Lua.

use std::ffi::{CStr, c_int, c_void};

use mlua::ffi;

use super::context::IMPOSSIBLE_BYTES;
use super::{Index, Stack};
use crate::Stop;

const INSTRUCTIONS_BETWEEN_POLLS: c_int = 10_000;

/// A function for scripts to call.
pub type Native = fn(&mut Stack) -> Outcome;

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
    pub fn push_native(&self, native: Native) {
        self.push_nil();
        self.push_closure(native);
    }

    /// Replaces the value at the top with a native that finds it at [`Stack::CAPTURED`].
    ///
    /// If the value is one of Lua's own functions, the native is a guard: when it succeeds, that function runs in its
    /// place, on the stack as the guard left it. The function must have no upvalues.
    pub fn push_closure(&self, native: Native) {
        self.assert_above_floor(1);
        // SAFETY: there is a value to capture.
        unsafe {
            ffi::lua_pushlightuserdata(self.state, native as *mut c_void);
            ffi::lua_pushcclosure(self.state, enter, 2);
        }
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
        self.context.place.replace(found.map(|(_, place)| place));
    }

    /// From now on every instruction raises, so catching the error gains a script nothing.
    fn stop(&self, stop: Stop) {
        if self.context.stop.replace(Some(stop)).is_none() {
            self.note_place(0);
        }
        for thread in [self.state, self.context.main_thread.get()] {
            // SAFETY: both threads are live.
            unsafe { ffi::lua_sethook(thread, Some(hook), ffi::LUA_MASKCOUNT, 1) };
        }
    }

    fn prepare_exit(&mut self, outcome: Outcome) -> Exit {
        let raise = match outcome {
            Ok(_) if !self.context.has_room_for(0) => return Exit::Unwind,
            Ok(results) => return Exit::Return(results as c_int),
            Err(Raise::Top) => return Exit::Raise,
            Err(raise) => raise,
        };
        self.clear();
        match raise {
            Raise::Message(text) => {
                // SAFETY: the stack is empty, so there is room.
                unsafe { ffi::luaL_where(self.state, 1) };
                let text = [self.to_bytes(-1).unwrap_or_default(), text].concat();
                self.push_bytes(&text);
            }
            Raise::Argument(index, text) => {
                self.push_bytes(text.as_bytes());
                return Exit::RaiseAbout(index);
            }
            Raise::Reply(text) => self.push_record("err", || self.push_bytes(&text)),
            Raise::Stop(stop) => {
                self.stop(stop);
                return Exit::Unwind;
            }
            Raise::OutOfMemory | Raise::Top => return Exit::Unwind,
        }
        Exit::Raise
    }
}

/// Runs Rust code for Lua. When this returns, nothing is left to drop.
unsafe fn in_rust(state: *mut ffi::lua_State, work: impl FnOnce(&mut Stack) -> Exit) -> Exit {
    // SAFETY: Lua has just called us on this thread.
    let mut stack = unsafe { Stack::of(state) };
    stack.context.rust_in_control.set(true);
    let exit = work(&mut stack);
    stack.context.rust_in_control.set(false);
    exit
}

unsafe extern "C-unwind" fn enter(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: `push_closure` put a `Native` in the second upvalue, and this frame owns nothing that a jump could skip.
    unsafe {
        let native = std::mem::transmute::<*mut c_void, Native>(ffi::lua_touserdata(state, ffi::lua_upvalueindex(2)));
        let exit = in_rust(state, |stack| {
            let outcome = stack.context.stop.get().map_or_else(|| native(stack), |stop| Err(Raise::Stop(stop)));
            stack.prepare_exit(outcome)
        });
        match exit {
            Exit::Return(results) => ffi::lua_tocfunction(state, Stack::CAPTURED).map_or(results, |own| own(state)),
            Exit::Raise => ffi::lua_error(state),
            Exit::RaiseAbout(index) => ffi::luaL_argerror(state, index, ffi::lua_tostring(state, -1)),
            Exit::Unwind => unwind(state),
        }
    }
}

unsafe extern "C-unwind" fn hook(state: *mut ffi::lua_State, _: *mut ffi::lua_Debug) {
    let poll = |stack: &mut Stack| match stack.context.poll() {
        Ok(()) => Exit::Return(0),
        Err(stop) => {
            stack.stop(stop);
            Exit::Unwind
        }
    };
    // SAFETY: Lua has just called us on this thread, and this frame owns nothing that a jump could skip.
    unsafe {
        if let Exit::Unwind = in_rust(state, poll) {
            unwind(state);
        }
    }
}

/// Raises a memory error, the one kind that calls no `xpcall` handler. Raised from a hook, any other would run that
/// handler with hooks off, where it could loop for ever.
unsafe fn unwind(state: *mut ffi::lua_State) -> ! {
    // SAFETY: the caller owns nothing that a jump could skip.
    unsafe { ffi::lua_newuserdata(state, IMPOSSIBLE_BYTES) };
    unreachable!("the allocator refuses that size")
}
