//! A walk over all allocations of a structure, which moves those that keep a sparse page in memory.
//!
//! It can pause anywhere, also deep within one value. Its place is then the index that it had reached at each level. If
//! the structure changes before it goes on, it may pass over some allocations or see them twice, and nothing worse.
//!
//! What is shared is left alone, with all that lies below it: a copy would free nothing.

#[cfg(test)]
mod tests;

use triomphe::Arc;

/// Moving so many bytes counts as much work as looking at one allocation.
const BYTES_PER_STEP: usize = 64;

pub trait Defrag {
    fn defrag(&mut self, pass: &mut Pass);
}

pub struct Pass {
    is_misplaced: fn(*const u8) -> bool,
    /// Where to go on, the outermost level last.
    resume_at: Vec<usize>,
    /// Grows in the same order while the walk unwinds.
    paused_at: Vec<usize>,
    steps_left: usize,
    has_snapshot: bool,
    moved: u64,
}

impl Pass {
    /// The test is given some address within an allocation.
    pub fn new(is_misplaced: fn(*const u8) -> bool) -> Self {
        Pass {
            is_misplaced,
            resume_at: Vec::new(),
            paused_at: Vec::new(),
            steps_left: 0,
            has_snapshot: false,
            moved: 0,
        }
    }

    /// Goes on for about `steps` allocations. Gives how many it moved, and whether it has reached the end.
    pub fn advance(&mut self, root: &mut impl Defrag, steps: usize, has_snapshot: bool) -> (u64, bool) {
        (self.steps_left, self.has_snapshot) = (steps, has_snapshot);
        root.defrag(self);
        self.resume_at.clear();
        std::mem::swap(&mut self.resume_at, &mut self.paused_at);
        (std::mem::take(&mut self.moved), self.resume_at.is_empty())
    }

    /// Whether a clone may share parts of a structure whose root it no longer shares.
    pub(crate) fn has_snapshot(&self) -> bool {
        self.has_snapshot
    }

    #[inline]
    pub(crate) fn is_misplaced<T: ?Sized>(&self, allocation: *const T) -> bool {
        (self.is_misplaced)(allocation.cast())
    }

    /// Like `is_misplaced`, for a caller that moves the allocation if it is.
    #[inline]
    pub(crate) fn moves<T: ?Sized>(&mut self, allocation: *const T, bytes: usize) -> bool {
        let moves = self.is_misplaced(allocation);
        if moves {
            self.moved += 1;
            self.spend(2 + bytes / BYTES_PER_STEP);
        }
        moves
    }

    #[inline]
    pub(crate) fn spend(&mut self, steps: usize) {
        self.steps_left = self.steps_left.saturating_sub(steps);
    }

    /// One level of the walk. It must be the last thing that its caller does, and the caller's only one.
    #[inline]
    pub(crate) fn indexes(&mut self, count: usize, mut visit: impl FnMut(&mut Pass, usize)) {
        for index in self.resume_at.pop().unwrap_or(0)..count {
            visit(self, index);
            self.resume_at.clear();
            if !self.paused_at.is_empty() {
                return self.paused_at.push(index);
            }
            // It pauses only after a whole visit, so it always gets further.
            self.spend(1);
            if self.steps_left == 0 && index + 1 < count {
                return self.paused_at.push(index + 1);
            }
        }
    }

    pub(crate) fn parts(&mut self, parts: &mut [&mut dyn Defrag]) {
        self.indexes(parts.len(), |pass, index| parts[index].defrag(pass));
    }
}

impl<T: Defrag> Defrag for [T] {
    #[inline]
    fn defrag(&mut self, pass: &mut Pass) {
        pass.indexes(self.len(), |pass, index| self[index].defrag(pass));
    }
}

impl<T: Defrag, const N: usize> Defrag for [T; N] {
    #[inline]
    fn defrag(&mut self, pass: &mut Pass) {
        self[..].defrag(pass);
    }
}

impl<T: Defrag> Defrag for Option<T> {
    #[inline]
    fn defrag(&mut self, pass: &mut Pass) {
        self.iter_mut().for_each(|inner| inner.defrag(pass));
    }
}

impl<T: Defrag> Defrag for Vec<T> {
    fn defrag(&mut self, pass: &mut Pass) {
        if pass.moves(self.as_ptr(), size_of_val(&self[..])) {
            let mut moved = Vec::with_capacity(self.len());
            moved.append(self);
            *self = moved;
        }
        self[..].defrag(pass);
    }
}

impl<T: Defrag + Clone> Defrag for Box<T> {
    fn defrag(&mut self, pass: &mut Pass) {
        if pass.moves(&raw const **self, size_of::<T>()) {
            *self = self.clone();
        }
        T::defrag(self, pass);
    }
}

impl<T: Defrag + Clone> Defrag for Arc<T> {
    fn defrag(&mut self, pass: &mut Pass) {
        if self.is_unique() && pass.moves(self.as_ptr(), size_of::<T>()) {
            *self = Arc::new(T::clone(self));
        }
        Arc::get_mut(self).into_iter().for_each(|inner| inner.defrag(pass));
    }
}

impl Defrag for std::sync::Arc<[u8]> {
    fn defrag(&mut self, pass: &mut Pass) {
        if Self::strong_count(self) == 1 && pass.moves(Self::as_ptr(self), self.len()) {
            *self = self[..].into();
        }
    }
}

impl Defrag for std::sync::Arc<Vec<u8>> {
    fn defrag(&mut self, pass: &mut Pass) {
        let address = Self::as_ptr(self);
        let Some(bytes) = Self::get_mut(self) else { return };
        if pass.moves(bytes.as_ptr(), bytes.len()) {
            *bytes = bytes.clone();
        }
        if pass.moves(address, 0) {
            *self = Self::new(std::mem::take(bytes));
        }
    }
}

/// A map's entry. Its key is shared with the branches above, or has no allocation.
impl<K, V: Defrag> Defrag for (K, V) {
    fn defrag(&mut self, pass: &mut Pass) {
        self.1.defrag(pass);
    }
}

impl Defrag for () {
    fn defrag(&mut self, _: &mut Pass) {}
}
