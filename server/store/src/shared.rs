//! An `Arc` that needs no alignment.
//!
//! A collection is a few nested enums around one pointer. With an aligned pointer their tags would take a word each, and
//! a key's value 24 bytes. This way it takes 11 at most.

use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::ptr::NonNull;

use triomphe::Arc;

use crate::defrag::{Defrag, Pass};

#[repr(Rust, packed)]
pub(crate) struct Shared<T> {
    /// From `Arc::into_raw`, with the reference that this owns.
    value: NonNull<T>,
    owns: PhantomData<Arc<T>>,
}

// SAFETY: it is an `Arc`.
unsafe impl<T: Send + Sync> Send for Shared<T> {}
// SAFETY: as above.
unsafe impl<T: Send + Sync> Sync for Shared<T> {}

impl<T> Shared<T> {
    pub fn new(value: T) -> Self {
        Self::from_arc(Arc::new(value))
    }

    #[inline]
    fn from_arc(arc: Arc<T>) -> Self {
        Shared { value: NonNull::new(Arc::into_raw(arc).cast_mut()).expect("an `Arc` is not null"), owns: PhantomData }
    }

    #[inline(always)]
    fn arc(&self) -> ManuallyDrop<Arc<T>> {
        // SAFETY: the pointer came from `into_raw`, and its reference is not given up here.
        ManuallyDrop::new(unsafe { Arc::from_raw({ self.value }.as_ptr()) })
    }
}

impl<T: Clone> Shared<T> {
    /// Copies the value first, if it is shared.
    #[inline(always)]
    pub fn make_mut(this: &mut Self) -> &mut T {
        if !this.arc().is_unique() {
            this.copy();
        }
        // SAFETY: this is the only reference, and it stays borrowed.
        unsafe { { this.value }.as_mut() }
    }

    #[cold]
    fn copy(&mut self) {
        *self = Self::new(T::clone(self));
    }
}

impl<T> Deref for Shared<T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: our reference keeps the value alive, and it changes only through a sole `&mut Shared`.
        unsafe { { self.value }.as_ref() }
    }
}

impl<T: Default> Default for Shared<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T> Clone for Shared<T> {
    #[inline]
    fn clone(&self) -> Self {
        Self::from_arc(Arc::clone(&self.arc()))
    }
}

impl<T> Drop for Shared<T> {
    #[inline]
    fn drop(&mut self) {
        drop(ManuallyDrop::into_inner(self.arc()));
    }
}

impl<T: Defrag + Clone> Defrag for Shared<T> {
    fn defrag(&mut self, pass: &mut Pass) {
        if self.arc().is_unique() {
            if pass.moves({ self.value }.as_ptr(), size_of::<T>()) {
                self.copy();
            }
            Self::make_mut(self).defrag(pass);
        }
    }
}
