//! The names that the topology gives to things.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::secret;

/// Chosen by the operator, from 1.
pub type GroupId = u32;
pub type MoveId = u64;
/// Never used twice, so nothing that is left over from one attempt can be taken for the next.
pub type AttemptId = u64;

/// Random bytes that are written as hexadecimal digits.
macro_rules! random_bytes {
    ($(#[$doc:meta])* $name:ident, $len:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(schemars::JsonSchema)]
        #[schemars(with = "String")]
        pub struct $name(pub [u8; $len]);

        impl $name {
            pub fn to_hex(&self) -> String {
                secret::to_hex(&self.0)
            }
        }

        impl FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                from_hex(text).map(Self).ok_or_else(|| format!("expected {} hexadecimal digits", 2 * $len))
            }
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_str(&self.to_hex())
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }
    };
}

random_bytes!(
    /// Tells apart clusters that had the same name, so that a data folder is never used in the wrong one.
    ClusterId, 8
);
random_bytes!(
    /// Tells apart groups that had the same number.
    Incarnation, 8
);
random_bytes!(
/// Names a server's data folder. It outlives restarts and changes of address.
    ServerId, 6
);
random_bytes!(
    /// Names one run of a process.
    RunId, 8
);
random_bytes!(HashKey, 16);
random_bytes!(Secret, 32);

macro_rules! printed {
    ($($name:ident),*) => {$(
        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.to_hex())
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }
    )*};
}

macro_rules! never_printed {
    ($($name:ident),*) => {$(
        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("(hidden)")
            }
        }
    )*};
}

printed!(ClusterId, Incarnation, ServerId, RunId);
never_printed!(HashKey, Secret);

impl Secret {
    /// Whether `shown` is this secret's hexadecimal form.
    pub fn matches(&self, shown: &[u8]) -> bool {
        secret::is_same(self.to_hex().as_bytes(), shown)
    }
}

fn from_hex<const N: usize>(text: &str) -> Option<[u8; N]> {
    if text.len() != 2 * N {
        return None;
    }
    let digit = |byte: u8| char::from(byte).to_digit(16);
    let mut bytes = [0; N];
    for (byte, pair) in bytes.iter_mut().zip(text.as_bytes().chunks(2)) {
        *byte = (digit(pair[0])? << 4 | digit(pair[1])?) as u8;
    }
    Some(bytes)
}
