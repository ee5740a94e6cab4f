//! A native's arguments, checked with Lua's usual complaints.

use super::{Index, Kind, Raise, Stack};

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Absent => "no value",
            Self::Nil => "nil",
            Self::Boolean => "boolean",
            Self::Null => "userdata",
            Self::Number => "number",
            Self::String => "string",
            Self::Table => "table",
            Self::Function => "function",
            Self::Thread => "thread",
        }
    }
}

impl Stack<'_> {
    pub fn argument_count(&self) -> Index {
        self.floor
    }

    pub fn argument_kind(&self, index: Index) -> Kind {
        if index <= self.floor { self.kind(index) } else { Kind::Absent }
    }

    pub fn is_given(&self, index: Index) -> bool {
        !matches!(self.argument_kind(index), Kind::Absent | Kind::Nil)
    }

    pub fn expect(&self, index: Index, kind: Kind) -> Result<(), Raise> {
        if self.argument_kind(index) == kind { Ok(()) } else { Err(self.mismatch(index, kind)) }
    }

    /// A string, or a number as one.
    pub fn string(&self, index: Index) -> Result<&[u8], Raise> {
        let bytes = if index <= self.floor { self.borrow_bytes(index) } else { None };
        bytes.ok_or_else(|| self.mismatch(index, Kind::String))
    }

    pub fn number(&self, index: Index) -> Result<f64, Raise> {
        let number = if index <= self.floor { self.to_number(index) } else { None };
        number.ok_or_else(|| self.mismatch(index, Kind::Number))
    }

    pub fn integer(&self, index: Index) -> Result<i64, Raise> {
        self.number(index).map(crate::convert::truncate)
    }

    pub fn integer_or(&self, index: Index, default: i64) -> Result<i64, Raise> {
        if self.is_given(index) { self.integer(index) } else { Ok(default) }
    }

    /// Pushes a native's result.
    pub fn give_bytes(&self, bytes: &[u8]) -> Result<usize, Raise> {
        self.check_room(bytes.len())?;
        self.push_bytes(bytes);
        Ok(1)
    }

    pub fn give_number(&self, number: impl Into<f64>) -> Result<usize, Raise> {
        self.push_number(number.into());
        Ok(1)
    }

    /// Fails if Lua's memory and this much more would pass the limit.
    pub fn check_room(&self, bytes: usize) -> Result<(), Raise> {
        if self.context.has_room_for(bytes) { Ok(()) } else { Err(Raise::OutOfMemory) }
    }

    fn mismatch(&self, index: Index, expected: Kind) -> Raise {
        Raise::Argument(index, format!("{} expected, got {}", expected.name(), self.argument_kind(index).name()))
    }
}
