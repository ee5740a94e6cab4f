//! Everything that a key can hold apart from a string.

use crate::defrag::{Defrag, Pass};
use crate::stream::Stream;
use crate::{Bloom, Hash, List, Set, SortedSet};

/// One of the types in a `Value`.
pub trait Collection: Default + Clone + Send + Sync + 'static {
    /// What TYPE answers.
    const TYPE_NAME: &'static str;

    fn from_value(value: &Value) -> Option<&Self>;
    fn from_value_mut(value: &mut Value) -> Option<&mut Self>;
    fn into_value(self) -> Value;
}

macro_rules! values {
    ($($kind:ident => $name:literal,)*) => {
        /// A clone costs O(1), and later writes to either copy leave the other as it was.
        #[derive(Clone)]
        pub enum Value {
            $($kind($kind),)*
        }

        impl Value {
            /// What TYPE answers.
            pub fn type_name(&self) -> &'static str {
                match self {
                    $(Value::$kind(_) => $name,)*
                }
            }

            /// What OBJECT ENCODING answers: the name of the form that Redis would use.
            pub fn encoding(&self) -> &'static str {
                match self {
                    $(Value::$kind(inner) => inner.encoding(),)*
                }
            }

            /// The number of elements.
            #[inline]
            pub fn len(&self) -> usize {
                match self {
                    $(Value::$kind(inner) => inner.len(),)*
                }
            }

            #[inline]
            pub fn is_empty(&self) -> bool {
                self.len() == 0
            }

            /// The bytes that the value has allocated. For a big one this is estimated from a bounded sample.
            pub fn memory_usage(&self) -> usize {
                match self {
                    $(Value::$kind(inner) => inner.memory_usage(),)*
                }
            }
        }

        impl Defrag for Value {
            fn defrag(&mut self, pass: &mut Pass) {
                match self {
                    $(Value::$kind(inner) => inner.defrag(pass),)*
                }
            }
        }

        $(impl Collection for $kind {
            const TYPE_NAME: &'static str = $name;

            #[inline]
            fn from_value(value: &Value) -> Option<&Self> {
                if let Value::$kind(inner) = value { Some(inner) } else { None }
            }

            #[inline]
            fn from_value_mut(value: &mut Value) -> Option<&mut Self> {
                if let Value::$kind(inner) = value { Some(inner) } else { None }
            }

            #[inline]
            fn into_value(self) -> Value {
                Value::$kind(self)
            }
        })*
    };
}

impl Value {
    /// Starts loading what a command will read, given its first and last arguments after the key. It is only a guess:
    /// most commands on a hash or a set name their element first, and most on a sorted set name it last.
    #[inline]
    pub fn prefetch(&self, first: &[u8], last: &[u8]) {
        match self {
            Value::List(list) => list.prefetch(),
            Value::Hash(hash) => hash.prefetch(first),
            Value::Set(set) => set.prefetch(first),
            Value::SortedSet(set) => set.prefetch(last),
            Value::Stream(_) | Value::Bloom(_) => {}
        }
    }
}

values! {
    List => "list",
    Hash => "hash",
    Set => "set",
    SortedSet => "zset",
    Stream => "stream",
    Bloom => "MBbloom--",
}
