//! The way from Rust into Lua: compiling, calling and collecting.

use std::ffi::{CString, c_int};

use mlua::ffi;

use super::{Index, Stack};

/// The lexer counts in 32 bits.
pub const MOST_SOURCE_BYTES: usize = 512 << 20;

/// The collector starts when the heap is this big, against what was live. Lua's own 200 wastes half of the limit.
const COLLECT_AT_PERCENT: c_int = 150;

/// Why a protected call or a compilation failed. The error is at the top of the stack.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    Raised,
    OutOfMemory,
}

impl Stack<'_> {
    /// Pushes the function that `code` compiles to, or else the error.
    pub fn compile(&mut self, code: &[u8], name: &[u8]) -> Result<(), Failure> {
        if code.len() > MOST_SOURCE_BYTES {
            self.push_bytes(b"the source is longer than 512 MB");
            return Err(Failure::Raised);
        }
        // Lua trusts bytecode, which starts with an escape. After a space it is only bad source.
        let spaced = code.starts_with(b"\x1b").then(|| [b" ", code].concat());
        let code = spaced.as_deref().unwrap_or(code);
        let name = CString::new(crate::until_nul(name)).unwrap_or_default();
        self.make_room(1);
        self.in_lua(|stack| api!(stack.luaL_loadbuffer(code.as_ptr().cast(), code.len(), name.as_ptr())))
    }

    /// Replaces a function and its arguments with its results (all of them for `None`), or else with the error.
    #[inline]
    pub fn call(&mut self, arguments: Index, results: Option<u8>, handler: Option<Index>) -> Result<(), Failure> {
        self.assert_operands(arguments);
        self.assert_operands(arguments + 1);
        if self.has_lost_an_entry {
            self.pop(arguments + 1);
            self.push_nil();
            return Err(Failure::OutOfMemory);
        }
        let (handler, results) = (handler.map_or(0, |it| self.slot(it)), results.map_or(ffi::LUA_MULTRET, c_int::from));
        assert!(handler < self.top - arguments, "the handler must be below the function");
        self.make_room(results);
        self.in_lua(|stack| api!(stack.lua_pcall(arguments, results, handler)))
    }

    /// Frees all garbage, and gives the collector its usual pace.
    pub fn collect_garbage(&mut self) {
        for (what, value) in
            [(ffi::LUA_GCSETPAUSE, COLLECT_AT_PERCENT), (ffi::LUA_GCSETSTEPMUL, 200), (ffi::LUA_GCCOLLECT, 0)]
        {
            api!(self.lua_gc(what, value));
        }
    }

    #[inline]
    fn in_lua(&mut self, protected: impl FnOnce(&Self) -> c_int) -> Result<(), Failure> {
        assert!(!self.is_traversing, "running Lua code during a traversal");
        let context = self.context();
        context.rust_in_control.set(false);
        let status = protected(self);
        context.rust_in_control.set(true);
        self.top = api!(self.lua_gettop());
        self.room = self.room.max(self.top);
        if context.stop.get().is_some() {
            context.resume_panic();
        }
        match status {
            0 => Ok(()),
            ffi::LUA_ERRMEM => Err(Failure::OutOfMemory),
            _ => Err(Failure::Raised),
        }
    }
}
