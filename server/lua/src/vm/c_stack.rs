//! The machine stack that Lua and its natives run on. Each state has its own, so how deep a script may go depends
//! neither on the thread that runs it nor on `ulimit -s`.
//!
//! Lua lets calls through C nest 225 deep, counting the parser's levels and error handlers. A handler runs on top of
//! the frames that raised the error, so a level is as big as the deepest place that can call a function or raise:
//!
//! | a level | at most |
//! |---|---|
//! | `string.gsub` with its buffer, and the matcher as deep as it may raise (`library/pattern.rs`) | 32 KB |
//! | The parser, in an assignment to 200 variables | 32 KB |
//!
//! That makes 7 MB. On top comes one thing that runs no more Lua code: the matcher with 2,000 repetitions, a command,
//! or a native that recurses. The last kind asks [`has_room`] at each step, since its frames differ between builds.

use corosensei::stack::{DefaultStack, Stack as _};

/// Address space, of which only the pages that a script has reached take memory.
const SIZE_BYTES: usize = 16 << 20;

/// What a native that recurses leaves for the calls that do not.
const SPARE_BYTES: usize = 1 << 20;

pub(super) struct CStack(DefaultStack);

impl CStack {
    pub fn new() -> Self {
        Self(DefaultStack::new(SIZE_BYTES).expect("no memory for Lua's C stack"))
    }

    /// The lowest address, which the stack grows towards.
    pub fn end(&self) -> usize {
        self.0.limit().get()
    }

    #[inline]
    pub fn run<R>(&mut self, work: impl FnOnce() -> R) -> R {
        corosensei::on_stack(&mut self.0, work)
    }

    /// How much of the stack has ever been written to, from 0 to 1.
    #[cfg(test)]
    pub fn share_used(&self) -> f64 {
        use std::os::unix::fs::FileExt;

        let (mut bytes, memory) = (vec![0; SIZE_BYTES], std::fs::File::open("/proc/self/mem").unwrap());
        memory.read_exact_at(&mut bytes, (self.0.base().get() - SIZE_BYTES) as u64).unwrap();
        let untouched = bytes.chunks(4096).take_while(|page| *page == [0; 4096]).count() * 4096;
        1.0 - untouched as f64 / SIZE_BYTES as f64
    }
}

/// Whether the caller, on the stack with this end, may go one level deeper.
#[inline(always)]
pub(super) fn has_room(end: usize) -> bool {
    let here = 0u8;
    (&raw const here).addr().wrapping_sub(end) > SPARE_BYTES
}
