//! Lua's stack, with operations that never raise.

use std::ffi::{c_int, c_void};
use std::ptr::null_mut;

use mlua::ffi;

use super::{Context, c_stack};

/// Counts from 1 at the bottom, or from -1 at the top.
pub type Index = c_int;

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

/// The stack of one native, or of the main thread between tasks.
///
/// Lua checks nothing that C does to its stack, so this does: a wrong index, a missing operand or a push with no room
/// is a panic. Lua's limit is 8,000 values, or twenty above the arguments; code that pushes as much as a script wants
/// asks [`Stack::reserve`] first.
///
/// A string lives while it is on the stack. Its bytes are borrowed from `&self`, and all that removes a value or runs
/// code takes `&mut self`.
pub struct Stack<'a> {
    context: &'a Context,
    pub(super) state: *mut ffi::lua_State,
    pub(super) arguments: Index,
    /// Values up to here stay where they are: the arguments, and all up to the key of a traversal.
    pub(super) floor: Index,
    /// What `lua_gettop` would say.
    pub(super) top: Index,
    /// The highest index that Lua has a place for.
    pub(super) room: Index,
    is_in_native: bool,
    pub(super) is_traversing: bool,
    /// A table could not take an entry. That counts as being out of memory.
    pub(super) has_lost_an_entry: bool,
}

impl<'a> Stack<'a> {
    /// Where a closure finds the value that it was made with.
    pub const CAPTURED: Index = ffi::LUA_GLOBALSINDEX - 1;
    /// The table that newly compiled code takes for its globals.
    pub const GLOBALS: Index = ffi::LUA_GLOBALSINDEX;

    /// # Safety
    /// `state` is a thread of a [`Vm`](super::Vm) that lives for 'a, and no other `Stack` has its current frame. That
    /// frame has just been entered or emptied, and is a native's if `is_in_native` says so.
    #[inline]
    pub(super) unsafe fn of(state: *mut ffi::lua_State, is_in_native: bool) -> Self {
        // SAFETY: passed on to the caller.
        let (context, top) = unsafe { (Context::of(state), ffi::lua_gettop(state)) };
        Self {
            context,
            state,
            arguments: top,
            floor: top,
            top,
            room: top + ffi::LUA_MINSTACK,
            is_in_native,
            is_traversing: false,
            has_lost_an_entry: false,
        }
    }

    pub fn context(&self) -> &'a Context {
        self.context
    }

    pub fn top(&self) -> Index {
        self.top
    }

    /// Whether there is room for this many more values and a few besides, and for the caller to recurse once more.
    #[must_use]
    #[inline]
    pub fn reserve(&mut self, values: usize) -> bool {
        c_stack::has_room(self.context.c_stack_end)
            && Index::try_from(values.saturating_add(4)).is_ok_and(|values| self.try_make_room(values))
    }

    #[inline(always)]
    pub fn kind(&self, index: Index) -> Kind {
        if index > self.top { Kind::Absent } else { self.kind_at(self.place(index)) }
    }

    /// `place` has been checked.
    #[inline(always)]
    pub(super) fn kind_at(&self, place: Index) -> Kind {
        match api!(self.lua_type(place)) {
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
        let slot = self.slot(index);
        api!(self.lua_toboolean(slot)) != 0
    }

    /// A number, or a string that spells one.
    #[inline]
    pub fn to_number(&self, index: Index) -> Option<f64> {
        let slot = self.slot(index);
        let number = api!(self.lua_tonumber(slot));
        (number != 0.0 || api!(self.lua_isnumber(slot)) != 0).then_some(number)
    }

    /// A string's bytes. A number is turned into a string in its place.
    #[inline]
    pub fn bytes(&self, index: Index) -> Option<&[u8]> {
        let (slot, mut length) = (self.convertible_slot(index), 0);
        let start = api!(self.lua_tolstring(slot, &mut length));
        // SAFETY: Lua gave the length with the pointer, and it never moves a string. This one stays on the stack, and
        // so alive, for as long as `self` is borrowed.
        (!start.is_null()).then(|| unsafe { std::slice::from_raw_parts(start.cast(), length) })
    }

    pub fn to_bytes(&self, index: Index) -> Option<Vec<u8>> {
        self.bytes(index).map(<[u8]>::to_vec)
    }

    /// What `#` gives for a table or a string.
    pub fn length(&self, index: Index) -> usize {
        let slot = self.convertible_slot(index);
        api!(self.lua_objlen(slot))
    }

    #[inline]
    pub fn push_nil(&mut self) {
        self.claim_slot();
        api!(self.lua_pushnil());
    }

    pub fn push_null(&mut self) {
        self.push_pointer(null_mut());
    }

    #[inline]
    pub fn push_boolean(&mut self, value: bool) {
        self.claim_slot();
        api!(self.lua_pushboolean(value.into()));
    }

    #[inline]
    pub fn push_number(&mut self, value: f64) {
        self.claim_slot();
        api!(self.lua_pushnumber(value));
    }

    #[inline]
    pub fn push_bytes(&mut self, bytes: &[u8]) {
        self.claim_slot();
        api!(self.lua_pushlstring_(bytes.as_ptr().cast(), bytes.len()));
    }

    #[inline]
    pub fn push_copy(&mut self, index: Index) {
        let place = self.place(index);
        self.claim_slot();
        api!(self.lua_pushvalue(place));
    }

    pub(super) fn push_pointer(&mut self, pointer: *mut c_void) {
        self.claim_slot();
        api!(self.lua_pushlightuserdata(pointer));
    }

    #[inline]
    pub fn pop(&mut self, count: Index) {
        self.assert_operands(count);
        self.top -= count;
        api!(self.lua_settop(self.top));
    }

    /// Pops a value into `index`, which is above the arguments or is [`Stack::GLOBALS`].
    pub fn replace(&mut self, index: Index) {
        self.assert_operands(1);
        if index == Self::GLOBALS {
            assert!(self.kind(-1) == Kind::Table && !self.is_traversing);
        } else {
            assert!(self.floor < index && index <= self.top);
        }
        self.top -= 1;
        api!(self.lua_replace(index));
    }

    /// Moves the value at the top down to `index`, which is above the arguments.
    pub fn insert(&mut self, index: Index) {
        assert!(self.floor < index && index <= self.top);
        api!(self.lua_insert(index));
    }

    /// The index, counted from the bottom, of a value that is on the stack.
    #[inline(always)]
    pub(super) fn slot(&self, index: Index) -> Index {
        let slot = if index < 0 { self.top + 1 + index } else { index };
        assert!((slot.wrapping_sub(1) as u32) < self.top as u32, "no such index on Lua's stack");
        slot
    }

    /// As [`slot`](Self::slot), but the index may also name a value that Lua keeps elsewhere.
    #[inline(always)]
    pub(super) fn place(&self, index: Index) -> Index {
        match index {
            0.. => self.slot(index),
            REGISTRY | Self::GLOBALS => index,
            Self::CAPTURED if self.is_in_native => index,
            _ => self.slot(index),
        }
    }

    /// As [`slot`](Self::slot), for a call that turns a number into a string. A traversal would lose its place.
    #[inline(always)]
    fn convertible_slot(&self, index: Index) -> Index {
        let slot = self.slot(index);
        let may_be_key = self.is_traversing && self.arguments < slot && slot <= self.floor;
        assert!(!may_be_key || self.kind(slot) != Kind::Number, "changing the key of a traversal");
        slot
    }

    /// There are so many values at the top that may be removed.
    #[inline(always)]
    pub(super) fn assert_operands(&self, count: Index) {
        assert!(count as u32 <= (self.top - self.floor) as u32, "too few values on Lua's stack");
    }

    /// Counts a value that the next call of the C API pushes.
    #[inline(always)]
    pub(super) fn claim_slot(&mut self) {
        self.make_room(1);
        self.top += 1;
    }

    #[inline(always)]
    pub(super) fn make_room(&mut self, values: Index) {
        assert!(self.try_make_room(values), "too many values on Lua's stack");
    }

    #[inline(always)]
    pub(super) fn try_make_room(&mut self, values: Index) -> bool {
        values <= self.room - self.top || self.grow(values)
    }

    #[cold]
    fn grow(&mut self, values: Index) -> bool {
        let has_grown = api!(self.lua_checkstack(values)) != 0;
        if has_grown {
            self.room = self.top + values;
        }
        has_grown
    }
}
