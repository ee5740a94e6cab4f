//! Guards for `coroutine.resume` and for the functions that `coroutine.wrap` makes.
//!
//! Lua grows a coroutine's stack for the arguments before it resumes it. If the memory limit refused that, the error
//! would be raised in a thread that is not running, and Lua would end the process. So the guards grow the stack first.
//!
//! None of these frames owns anything that a jump could skip.

use std::ffi::c_int;

use mlua::ffi::{self, lua_State, lua_upvalueindex};

use super::Context;
use super::native::unwind;

/// # Safety
/// `state` is the main thread of a new [`Vm`](super::Vm), with the base library as Lua opened it.
pub(super) unsafe fn guard(state: *mut lua_State) {
    // SAFETY: the table and its functions are there, and each guard gets the function that it stands before.
    unsafe {
        ffi::lua_getglobal_(state, c"coroutine".as_ptr());
        for (name, guard) in [(c"resume", resume as ffi::lua_CFunction), (c"wrap", wrap)] {
            ffi::lua_getfield_(state, -1, name.as_ptr());
            ffi::lua_pushcclosure(state, guard, 1);
            ffi::lua_setfield(state, -2, name.as_ptr());
        }
        ffi::lua_pop(state, 1);
    }
}

unsafe extern "C-unwind" fn resume(state: *mut lua_State) -> c_int {
    // SAFETY: the upvalue is Lua's `resume`, which needs none of its own and checks its arguments.
    unsafe {
        make_room(state, ffi::lua_tothread(state, 1), ffi::lua_gettop(state) - 1);
        run_own(state, 1)
    }
}

unsafe extern "C-unwind" fn wrap(state: *mut lua_State) -> c_int {
    // SAFETY: the upvalue is Lua's `wrap`, which needs none of its own. It pushes one value of the twenty that there is
    // room for: a function whose upvalue is the coroutine.
    unsafe {
        run_own(state, 1);
        ffi::lua_getupvalue(state, -1, 1);
        ffi::lua_insert(state, -2);
        ffi::lua_pushcclosure(state, resume_wrapped, 2);
    }
    1
}

unsafe extern "C-unwind" fn resume_wrapped(state: *mut lua_State) -> c_int {
    // SAFETY: the second upvalue is the function that Lua made, and the first is the coroutine, where that expects it.
    unsafe {
        make_room(state, ffi::lua_tothread(state, lua_upvalueindex(1)), ffi::lua_gettop(state));
        run_own(state, 2)
    }
}

/// # Safety
/// That upvalue of the running function is a C function that can run in this frame.
unsafe fn run_own(state: *mut lua_State, upvalue: c_int) -> c_int {
    // SAFETY: passed on to the caller.
    unsafe { ffi::lua_tocfunction(state, lua_upvalueindex(upvalue)).map_or(0, |own| own(state)) }
}

/// # Safety
/// Lua has just called the caller on `state`, and `coroutine` is null or a live thread.
unsafe fn make_room(state: *mut lua_State, coroutine: *mut lua_State, arguments: c_int) {
    if coroutine.is_null() || arguments == 0 {
        return;
    }
    // SAFETY: the allocator refuses nothing meanwhile. If there are too many arguments, Lua's function says so.
    unsafe {
        let context = Context::of(state);
        context.rust_in_control.set(true);
        ffi::lua_checkstack(coroutine, arguments);
        context.rust_in_control.set(false);
        if !context.has_room_for(0) {
            unwind(state);
        }
    }
}
