//! What a server tells operators about its keys. Users' bytes appear in the form of [`crate::printable`].

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Longer key names are shown cut, with `…` at the end.
pub const LONGEST_NAME_BYTES: usize = 512;

/// What a key holds.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct KeyValue {
    /// As TYPE answers.
    #[serde(rename = "type")]
    pub type_name: String,
    /// A string's bytes, or a collection's elements.
    pub length: u64,
    /// In bytes, an estimate.
    pub memory: u64,
    /// `null` for a key that does not expire.
    pub ttl_ms: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct KeyFacts {
    /// Text stays text. A backslash is doubled, and other bytes are written `\xNN`.
    pub name: String,
    pub db: usize,
    pub slot: u16,
    /// `null` if there is no such key.
    pub value: Option<KeyValue>,
    /// An estimate from sampled requests over the last ten seconds or so. It is 0 for all but the hottest keys.
    pub requests_per_second: f64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Biggest {
    pub keys: Vec<KeyFacts>,
    /// How many keys of the `total` the search has looked at. It goes on with each question.
    pub examined: u64,
    pub total: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct SlowCommand {
    pub unix_ms: u64,
    pub micros: u64,
    /// Cut short, and with passwords left out, as in SLOWLOG GET.
    pub arguments: Vec<String>,
    pub client: String,
}
