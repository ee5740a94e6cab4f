//! A native's arguments, checked with Lua's usual complaints.

use super::{Frame, Index, Kind, Raise, Stack};

/// A number as Redis turns it into an integer: towards zero, and the least integer for whatever does not fit.
pub fn truncate(number: f64) -> i64 {
    if number < i64::MAX as f64 { number as i64 } else { i64::MIN }
}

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
        self.arguments
    }

    pub fn argument_kind(&self, index: Index) -> Kind {
        if index <= self.arguments { self.kind(index) } else { Kind::Absent }
    }

    pub fn is_given(&self, index: Index) -> bool {
        !matches!(self.argument_kind(index), Kind::Absent | Kind::Nil)
    }

    pub fn expect(&self, index: Index, kind: Kind) -> Result<(), Raise> {
        if self.argument_kind(index) == kind { Ok(()) } else { Err(self.mismatch(index, kind)) }
    }

    /// A string, or a number as one.
    pub fn string(&self, index: Index) -> Result<&[u8], Raise> {
        let bytes = if index <= self.arguments { self.bytes(index) } else { None };
        bytes.ok_or_else(|| self.mismatch(index, Kind::String))
    }

    pub fn number(&self, index: Index) -> Result<f64, Raise> {
        let number = if index <= self.arguments { self.to_number(index) } else { None };
        number.ok_or_else(|| self.mismatch(index, Kind::Number))
    }

    pub fn integer(&self, index: Index) -> Result<i64, Raise> {
        self.number(index).map(truncate)
    }

    pub fn integer_or(&self, index: Index, default: i64) -> Result<i64, Raise> {
        if self.is_given(index) { self.integer(index) } else { Ok(default) }
    }

    /// Fails if Lua's memory and this much more would pass the limit.
    pub fn check_room(&self, bytes: usize) -> Result<(), Raise> {
        if self.context().has_room_for(bytes) { Ok(()) } else { Err(Raise::OutOfMemory) }
    }

    fn mismatch(&self, index: Index, expected: Kind) -> Raise {
        Raise::Argument(index, format!("{} expected, got {}", expected.name(), self.argument_kind(index).name()))
    }
}

impl<'a> Frame<'a> {
    /// Some arguments as [`Stack::string`] gives them, and a stack to work on meanwhile.
    pub fn strings<const N: usize>(&mut self, indexes: [Index; N]) -> Result<([&[u8]; N], &mut Stack<'a>), Raise> {
        let mut strings: [&[u8]; N] = [&[]; N];
        for (string, index) in strings.iter_mut().zip(indexes) {
            assert!(index > 0, "arguments count from the bottom");
            // SAFETY: an argument stays on the stack until the frame lets go of it, and the frame stays borrowed.
            *string = unsafe { &*std::ptr::from_ref(self.string(index)?) };
        }
        Ok((strings, &mut self.0))
    }

    /// Lets the arguments be popped and replaced like any other values.
    pub fn release_arguments(&mut self) {
        (self.0.arguments, self.0.floor) = (0, 0);
    }

    /// Pops all, the arguments too.
    pub fn clear(&mut self) {
        self.release_arguments();
        self.0.pop(self.0.top);
    }

    /// Pushes a native's result.
    pub fn give_bytes(&mut self, bytes: &[u8]) -> Result<usize, Raise> {
        self.check_room(bytes.len())?;
        self.push_bytes(bytes);
        Ok(1)
    }

    pub fn give_number(&mut self, number: impl Into<f64>) -> Result<usize, Raise> {
        self.push_number(number.into());
        Ok(1)
    }
}
