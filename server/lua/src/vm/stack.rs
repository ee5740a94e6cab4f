//! Lua's stack, with operations that never raise.

use std::ffi::{CString, c_int, c_void};
use std::ptr::null_mut;

use mlua::ffi;

use super::{Context, Raise};

/// Counts from 1 at the bottom, or from -1 at the top.
pub type Index = c_int;

/// The collector starts when the heap is this big, against what was live. Lua's own 200 wastes half of the limit.
const COLLECT_AT_PERCENT: c_int = 150;

pub const REGISTRY: Index = ffi::LUA_REGISTRYINDEX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// An argument that was not given.
    Absent,
    Nil,
    Boolean,
    /// `cjson.null`, the only userdata that a script can get.
    Null,
    Number,
    String,
    Table,
    Function,
    Thread,
}

/// Why a protected call or a compilation failed. The error is at the top of the stack.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    Raised,
    OutOfMemory,
}

/// The stack of one native, or of the main thread between tasks.
///
/// There is room for twenty values above the arguments; code that recurses or pushes more calls [`Stack::reserve`].
/// Arguments leave only through `&mut self`, so the bytes borrowed from them stay valid.
pub struct Stack<'a> {
    pub context: &'a Context,
    pub(super) state: *mut ffi::lua_State,
    /// The number of arguments.
    pub(super) floor: Index,
}

/// Calls the C API. This is sound under the rules in the module above, for an index that exists.
macro_rules! api {
    ($stack:ident.$function:ident($($argument:expr),*)) => {
        // SAFETY: the state is live, and the methods that use this check what the function needs of its operands.
        unsafe { ffi::$function($stack.state $(, $argument)*) }
    };
}

impl Stack<'_> {
    /// Where a closure finds the value that it was made with.
    pub const CAPTURED: Index = ffi::LUA_GLOBALSINDEX - 1;
    /// The table that newly compiled code takes for its globals.
    pub const GLOBALS: Index = ffi::LUA_GLOBALSINDEX;

    /// # Safety
    /// `state` is a live thread of a [`Vm`](super::Vm), and no other `Stack` has its current frame.
    pub(super) unsafe fn of(state: *mut ffi::lua_State) -> Self {
        let mut context = null_mut::<c_void>();
        // SAFETY: the allocator's argument is the context, which outlives the state.
        unsafe {
            ffi::lua_getallocf(state, &mut context);
            Self { context: &*context.cast::<Context>(), state, floor: ffi::lua_gettop(state) }
        }
    }

    pub fn top(&self) -> Index {
        api!(self.lua_gettop())
    }

    /// Whether there is room for this many more values, and a few besides.
    #[must_use]
    pub fn reserve(&self, values: usize) -> bool {
        c_int::try_from(values.saturating_add(4)).is_ok_and(|values| api!(self.lua_checkstack(values)) != 0)
    }

    pub fn kind(&self, index: Index) -> Kind {
        match api!(self.lua_type(index)) {
            ffi::LUA_TNONE => Kind::Absent,
            ffi::LUA_TNIL => Kind::Nil,
            ffi::LUA_TBOOLEAN => Kind::Boolean,
            ffi::LUA_TNUMBER => Kind::Number,
            ffi::LUA_TSTRING => Kind::String,
            ffi::LUA_TTABLE => Kind::Table,
            ffi::LUA_TFUNCTION => Kind::Function,
            ffi::LUA_TTHREAD => Kind::Thread,
            _ => Kind::Null,
        }
    }

    pub fn is_true(&self, index: Index) -> bool {
        api!(self.lua_toboolean(index)) != 0
    }

    /// A number, or a string that spells one.
    pub fn to_number(&self, index: Index) -> Option<f64> {
        let number = api!(self.lua_tonumber(index));
        (number != 0.0 || api!(self.lua_isnumber(index)) != 0).then_some(number)
    }

    /// Shows `read` a string's bytes; it must not pop them. A number is turned into a string in its place.
    pub fn with_bytes<R>(&self, index: Index, read: impl FnOnce(&[u8]) -> R) -> Option<R> {
        self.borrow_bytes(index).map(read)
    }

    pub fn to_bytes(&self, index: Index) -> Option<Vec<u8>> {
        self.with_bytes(index, <[u8]>::to_vec)
    }

    /// Valid while the value stays on the stack.
    pub(super) fn borrow_bytes(&self, index: Index) -> Option<&[u8]> {
        let mut length = 0;
        let start = api!(self.lua_tolstring(index, &mut length));
        // SAFETY: Lua gave the length with the pointer, and it never moves a string.
        (!start.is_null()).then(|| unsafe { std::slice::from_raw_parts(start.cast(), length) })
    }

    /// What `#` gives for a table or a string.
    pub fn length(&self, index: Index) -> usize {
        api!(self.lua_objlen(index))
    }

    pub fn push_nil(&self) {
        api!(self.lua_pushnil());
    }

    pub fn push_null(&self) {
        api!(self.lua_pushlightuserdata(null_mut()));
    }

    pub fn push_boolean(&self, value: bool) {
        api!(self.lua_pushboolean(value.into()));
    }

    pub fn push_number(&self, value: f64) {
        api!(self.lua_pushnumber(value));
    }

    pub fn push_bytes(&self, bytes: &[u8]) {
        api!(self.lua_pushlstring_(bytes.as_ptr().cast(), bytes.len()));
    }

    pub fn push_copy(&self, index: Index) {
        api!(self.lua_pushvalue(index));
    }

    /// Pushes a table with room for a list of this length, and gives its index.
    pub fn push_table(&self, length: usize) -> Index {
        api!(self.lua_createtable(length.min(1 << 24) as c_int, 0));
        self.top()
    }

    /// Pushes a table whose one field is what `push_value` pushes.
    pub fn push_record(&self, field: &str, push_value: impl FnOnce()) {
        let table = self.push_table(0);
        push_value();
        self.set_field(table, field);
    }

    pub fn pop(&self, count: Index) {
        self.assert_above_floor(count);
        api!(self.lua_settop(-count - 1));
    }

    /// Pops all, the arguments too.
    pub fn clear(&mut self) {
        self.floor = 0;
        api!(self.lua_settop(0));
    }

    /// Lets the arguments be popped and replaced like any other values.
    pub fn release_arguments(&mut self) {
        self.floor = 0;
    }

    /// Pops a value into `index`, which is above the arguments or is [`Stack::GLOBALS`].
    pub fn replace(&self, index: Index) {
        assert!(index > self.floor || (index == Self::GLOBALS && self.kind(-1) == Kind::Table));
        api!(self.lua_replace(index));
    }

    /// Moves the value at the top down to `index`, which is above the arguments.
    pub fn insert(&self, index: Index) {
        assert!(index > self.floor);
        api!(self.lua_insert(index));
    }

    /// Replaces the key at the top with its value in `table`.
    pub fn get(&self, table: Index) -> Kind {
        self.assert_table(table, 1);
        api!(self.lua_rawget_(table));
        self.kind(-1)
    }

    /// `table` must not count from the top.
    pub fn get_field(&self, table: Index, field: &str) -> Kind {
        self.push_bytes(field.as_bytes());
        self.get(table)
    }

    pub fn get_item(&self, table: Index, position: c_int) -> Kind {
        self.assert_table(table, 0);
        api!(self.lua_rawgeti_(table, position));
        self.kind(-1)
    }

    /// Pops a value and the key below it into `table`.
    pub fn set(&self, table: Index) -> Result<(), Raise> {
        self.assert_table(table, 2);
        match self.kind(-2) {
            Kind::Nil => return Err(Raise::message("table index is nil")),
            Kind::Number if self.to_number(-2).is_some_and(f64::is_nan) => {
                return Err(Raise::message("table index is NaN"));
            }
            _ => api!(self.lua_rawset(table)),
        }
        Ok(())
    }

    /// Pops a value into a field. `table` must not count from the top.
    pub fn set_field(&self, table: Index, field: &str) {
        self.assert_table(table, 1);
        self.push_bytes(field.as_bytes());
        api!(self.lua_insert(-2));
        api!(self.lua_rawset(table));
    }

    pub fn set_item(&self, table: Index, position: c_int) {
        self.assert_table(table, 1);
        api!(self.lua_rawseti_(table, position));
    }

    /// Calls `visit` for each entry of `table`, with a copy of the key at -2 and the value at -1, which it leaves.
    pub fn for_each<E>(&self, table: Index, mut visit: impl FnMut() -> Result<(), E>) -> Result<(), E> {
        self.assert_table(table, 0);
        let top = self.top();
        self.push_nil();
        while api!(self.lua_next(table)) != 0 {
            self.push_copy(-2);
            api!(self.lua_insert(-2));
            visit().inspect_err(|_| self.pop(self.top() - top))?;
            self.pop(2);
        }
        Ok(())
    }

    /// Pops a table, which becomes the metatable of the value at `index`, or of all strings.
    pub fn set_metatable(&self, index: Index) {
        self.assert_table(-1, 1);
        api!(self.lua_setmetatable(index));
    }

    /// Pops a table, which becomes the globals of the function at `index`.
    pub fn set_environment(&self, index: Index) {
        self.assert_table(-1, 1);
        api!(self.lua_setfenv(index));
    }

    /// Pushes the function that `code` compiles to, or else the error.
    pub fn compile(&self, code: &[u8], name: &[u8]) -> Result<(), Failure> {
        // Lua trusts bytecode, which starts with an escape. After a space it is only bad source.
        let spaced = code.starts_with(b"\x1b").then(|| [b" ", code].concat());
        let code = spaced.as_deref().unwrap_or(code);
        let name = CString::new(crate::until_nul(name)).unwrap_or_default();
        self.in_lua(|| api!(self.luaL_loadbuffer(code.as_ptr().cast(), code.len(), name.as_ptr())))
    }

    /// Replaces a function and its arguments with its results (all of them for `None`), or else with the error.
    pub fn call(&self, arguments: Index, results: Option<c_int>, handler: Option<Index>) -> Result<(), Failure> {
        self.assert_above_floor(arguments + 1);
        self.in_lua(|| api!(self.lua_pcall(arguments, results.unwrap_or(ffi::LUA_MULTRET), handler.unwrap_or(0))))
    }

    /// Frees all garbage, and gives the collector its usual pace.
    pub fn collect_garbage(&self) {
        for (what, value) in
            [(ffi::LUA_GCSETPAUSE, COLLECT_AT_PERCENT), (ffi::LUA_GCSETSTEPMUL, 200), (ffi::LUA_GCCOLLECT, 0)]
        {
            api!(self.lua_gc(what, value));
        }
    }

    fn in_lua(&self, protected: impl FnOnce() -> c_int) -> Result<(), Failure> {
        self.context.rust_in_control.set(false);
        let status = protected();
        self.context.rust_in_control.set(true);
        match status {
            0 => Ok(()),
            ffi::LUA_ERRMEM => Err(Failure::OutOfMemory),
            _ => Err(Failure::Raised),
        }
    }

    pub(super) fn assert_above_floor(&self, values: Index) {
        assert!(self.top() - values >= self.floor, "too few values on Lua's stack");
    }

    fn assert_table(&self, table: Index, operands: Index) {
        assert_eq!(self.kind(table), Kind::Table);
        self.assert_above_floor(operands);
    }
}
