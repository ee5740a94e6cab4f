//! Tables on Lua's stack, read and written without metamethods.

use std::ffi::c_int;

use mlua::ffi;

use super::{Index, Kind, REGISTRY, Raise, Stack};

/// Lua raises "table overflow" when a table needs more than 2^26 places in its hash part. An entry takes at least 16
/// bytes, so a smaller heap than this has no such table.
const OVERFLOW_POSSIBLE_AT_BYTES: usize = 16 << 26;

impl Stack<'_> {
    /// Pushes a table with room for a list of this length, and gives its index.
    #[inline]
    pub fn push_table(&mut self, length: usize) -> Index {
        self.claim_slot();
        api!(self.lua_createtable(length.min(1 << 24) as c_int, 0));
        self.top
    }

    /// Pushes a table whose one field is what `push_value` pushes.
    pub fn push_record(&mut self, field: &str, push_value: impl FnOnce(&mut Self)) {
        let table = self.push_table(0);
        push_value(self);
        self.set_field(table, field);
    }

    /// Replaces the key at the top with its value in `table`.
    #[inline]
    pub fn get(&mut self, table: Index) -> Kind {
        let table = self.table(table);
        self.assert_operands(1);
        api!(self.lua_rawget_(table));
        self.kind_at(self.top)
    }

    #[inline]
    pub fn get_field(&mut self, table: Index, field: &str) -> Kind {
        let table = self.table(table);
        self.push_bytes(field.as_bytes());
        api!(self.lua_rawget_(table));
        self.kind_at(self.top)
    }

    #[inline(always)]
    pub fn get_item(&mut self, table: Index, position: c_int) -> Kind {
        let table = self.table(table);
        self.claim_slot();
        api!(self.lua_rawgeti_(table, position));
        self.kind_at(self.top)
    }

    /// Pops a value and the key below it into `table`.
    pub fn set(&mut self, table: Index) -> Result<(), Raise> {
        let table = self.writable_table(table, 2);
        match self.kind_at(self.top - 1) {
            Kind::Nil => return Err(Raise::message("table index is nil")),
            Kind::Number if self.to_number(-2).is_some_and(f64::is_nan) => {
                return Err(Raise::message("table index is NaN"));
            }
            _ => self.store(table),
        }
        Ok(())
    }

    /// Pops a value into a field.
    pub fn set_field(&mut self, table: Index, field: &str) {
        let table = self.writable_table(table, 1);
        self.push_bytes(field.as_bytes());
        api!(self.lua_insert(-2));
        self.store(table);
    }

    #[inline(always)]
    pub fn set_item(&mut self, table: Index, position: c_int) {
        let table = self.writable_table(table, 1);
        if self.may_overflow() {
            return self.set_item_protected(table, position);
        }
        self.top -= 1;
        api!(self.lua_rawseti_(table, position));
    }

    /// Calls `visit` for each entry of `table`, with the key at -2 and the value at -1.
    ///
    /// Lua raises if it cannot find the last key again. So `visit` can neither remove nor change that key, and it can
    /// write to no table and call no function.
    pub fn for_each<E>(&mut self, table: Index, mut visit: impl FnMut(&mut Self) -> Result<(), E>) -> Result<(), E> {
        let (table, outer) = (self.table(table), (self.floor, self.is_traversing));
        self.make_room(2);
        self.push_nil();
        let (key, mut outcome) = (self.top, Ok(()));
        while outcome.is_ok() && api!(self.lua_next(table)) != 0 {
            (self.top, self.floor, self.is_traversing) = (key + 1, key, true);
            outcome = visit(self);
            api!(self.lua_settop(key - Index::from(outcome.is_err())));
        }
        (self.top, (self.floor, self.is_traversing)) = (key - 1, outer);
        outcome
    }

    /// Whether the table at `index` has a metatable in which this field is true.
    pub fn has_mark(&mut self, index: Index, field: &str) -> bool {
        let table = self.table(index);
        self.make_room(2);
        if api!(self.lua_getmetatable(table)) == 0 {
            return false;
        }
        self.top += 1;
        self.get_field(self.top, field);
        let is_marked = self.is_true(-1);
        self.pop(2);
        is_marked
    }

    /// Pops a table, which becomes the metatable of the value at `index`, or of all strings.
    pub fn set_metatable(&mut self, index: Index) {
        let slot = self.slot(index);
        self.writable_table(-1, 1);
        self.top -= 1;
        api!(self.lua_setmetatable(slot));
    }

    /// Pops a table, which becomes the globals of the function at `index`.
    pub fn set_environment(&mut self, index: Index) {
        let slot = self.slot(index);
        self.writable_table(-1, 1);
        self.top -= 1;
        api!(self.lua_setfenv(slot));
    }

    /// The place of a table.
    #[inline(always)]
    fn table(&self, index: Index) -> Index {
        let place = self.place(index);
        assert!(place == REGISTRY || api!(self.lua_type(place)) == ffi::LUA_TTABLE, "not a table");
        place
    }

    /// The same, for a write that pops so many operands. The table may be among them.
    #[inline(always)]
    fn writable_table(&self, index: Index, operands: Index) -> Index {
        assert!(!self.is_traversing, "writing to a table during a traversal");
        self.assert_operands(operands);
        self.table(index)
    }

    #[inline(always)]
    fn may_overflow(&self) -> bool {
        self.context().used_bytes.get() >= OVERFLOW_POSSIBLE_AT_BYTES
    }

    /// Pops a value and a valid key into a table that has been checked.
    #[inline]
    fn store(&mut self, table: Index) {
        if self.may_overflow() {
            return self.store_protected(table);
        }
        self.top -= 2;
        api!(self.lua_rawset(table));
    }

    #[cold]
    fn set_item_protected(&mut self, table: Index, position: c_int) {
        self.push_number(position.into());
        self.insert(self.top - 1);
        self.store_protected(table);
    }

    /// As [`store`](Self::store), for a table that may be full.
    #[cold]
    fn store_protected(&mut self, table: Index) {
        unsafe extern "C-unwind" fn store(state: *mut ffi::lua_State) -> c_int {
            // SAFETY: the arguments are a table, a key and a value, and this frame owns nothing that a jump could skip.
            unsafe { ffi::lua_rawset(state, 1) };
            0
        }
        // Each failure costs a pass over the whole table, so the first is the last.
        self.has_lost_an_entry |= !self.try_make_room(4);
        if !self.has_lost_an_entry {
            api!(self.lua_pushcfunction(store));
            for place in [table, self.top - 1, self.top] {
                api!(self.lua_pushvalue(place));
            }
            self.has_lost_an_entry = api!(self.lua_pcall(3, 0, 0)) != 0;
        }
        self.pop(2);
    }
}
