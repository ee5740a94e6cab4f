//! The numbers of the format.

pub const MAGIC: &[u8; 5] = b"REDIS";
pub const VALKEY_MAGIC: &[u8; 6] = b"VALKEY";
/// Valkey's own versions start here. It gives the kinds from 22 on other meanings than Redis does.
pub const FIRST_VALKEY_VERSION: u16 = 80;
pub const FIRST_VERSION_WITH_CHECKSUM: u16 = 5;

/// The versions that we write, each the first that can hold something.
pub mod version {
    /// Redis 7.0's.
    pub const PLAIN: u16 = 10;
    pub const FIELD_DEADLINES: u16 = 12;
    pub const IDEMPOTENT_IDS: u16 = 13;
    pub const RELEASED_ENTRIES: u16 = 14;
}

/// The byte before a key, which says how its value is laid out.
pub mod kind {
    pub const STRING: u8 = 0;
    pub const LIST: u8 = 1;
    pub const SET: u8 = 2;
    pub const SORTED_SET_TEXT_SCORES: u8 = 3;
    pub const HASH: u8 = 4;
    pub const SORTED_SET: u8 = 5;
    pub const MODULE_1: u8 = 6;
    pub const MODULE: u8 = 7;
    pub const HASH_ZIPMAP: u8 = 9;
    pub const LIST_ZIPLIST: u8 = 10;
    pub const SET_INTSET: u8 = 11;
    pub const SORTED_SET_ZIPLIST: u8 = 12;
    pub const HASH_ZIPLIST: u8 = 13;
    pub const LIST_OF_ZIPLISTS: u8 = 14;
    pub const STREAM_1: u8 = 15;
    pub const HASH_LISTPACK: u8 = 16;
    pub const SORTED_SET_LISTPACK: u8 = 17;
    pub const LIST_OF_NODES: u8 = 18;
    pub const STREAM_2: u8 = 19;
    pub const SET_LISTPACK: u8 = 20;
    pub const STREAM_3: u8 = 21;
    /// The first two are those of the release candidates of Redis 7.4.
    pub const EXPIRING_HASH_1: u8 = 22;
    pub const EXPIRING_HASH_LISTPACK_1: u8 = 23;
    pub const EXPIRING_HASH: u8 = 24;
    pub const EXPIRING_HASH_LISTPACK: u8 = 25;
    /// With idempotent ids.
    pub const STREAM_4: u8 = 26;
    /// With released entries too.
    pub const STREAM_5: u8 = 27;
    pub const ARRAY: u8 = 28;
    pub const VALKEY_EXPIRING_HASH: u8 = 22;
}

/// A byte in the place of a kind that starts something other than a key.
pub mod opcode {
    /// In Redis, what a module has attached to the next key. In Valkey, a slot that is being imported.
    pub const KEY_METADATA: u8 = 243;
    pub const SLOT_SIZES: u8 = 244;
    pub const FUNCTION: u8 = 245;
    pub const RELEASE_CANDIDATE_FUNCTION: u8 = 246;
    pub const MODULE_AUX: u8 = 247;
    pub const IDLE: u8 = 248;
    pub const FREQUENCY: u8 = 249;
    pub const AUX: u8 = 250;
    pub const DATABASE_SIZES: u8 = 251;
    pub const DEADLINE_MS: u8 = 252;
    pub const DEADLINE_SECONDS: u8 = 253;
    pub const DATABASE: u8 = 254;
    pub const END: u8 = 255;
}

/// The first byte of a length. Below `BITS_14` it is the length itself; from `INT_8` on it starts a special string.
pub mod prefix {
    pub const BITS_14: u8 = 0x40;
    pub const BITS_32: u8 = 0x80;
    pub const BITS_64: u8 = 0x81;
    pub const INT_8: u8 = 0xc0;
    pub const INT_16: u8 = 0xc1;
    pub const INT_32: u8 = 0xc2;
    pub const LZF: u8 = 0xc3;
}

/// What a node of a `LIST_OF_NODES` holds.
pub mod node {
    pub const ONE_ELEMENT: u64 = 1;
    pub const LISTPACK: u64 = 2;
}

/// A module's id is nine letters of six bits each, then ten bits of version.
pub fn module_name(id: u64) -> String {
    const LETTERS: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
    (0..9).map(|place| char::from(LETTERS[(id >> (58 - 6 * place)) as usize & 63])).collect()
}

/// A little-endian signed integer of one to eight bytes.
#[inline]
pub fn signed(bytes: &[u8]) -> i64 {
    let mut wide = [0; 8];
    wide[8 - bytes.len()..].copy_from_slice(bytes);
    i64::from_le_bytes(wide) >> (64 - 8 * bytes.len())
}
