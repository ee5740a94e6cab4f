//! What a server tells operators about its keys. Users' bytes appear in the form of [`crate::printable`].

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Longer key names are shown cut, with `…` at the end.
pub const LONGEST_NAME_BYTES: usize = 512;
/// So much of a name is looked at for its prefixes.
pub const SAMPLED_NAME_BYTES: usize = 96;

/// Stands for a key whose name is too long to pass around.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct KeyId {
    pub slot: u16,
    pub hash: u64,
}

impl std::fmt::Display for KeyId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}-{:016x}", self.slot, self.hash)
    }
}

impl std::str::FromStr for KeyId {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let read = |(slot, hash): (&str, &str)| {
            let slot = slot.parse().ok().filter(|&slot| usize::from(slot) < crate::slot::SLOT_COUNT)?;
            Some(Self { slot, hash: u64::from_str_radix(hash, 16).ok()? })
        };
        text.split_once('-').and_then(read).ok_or_else(|| format!("{text:?} is not the id of a listed key"))
    }
}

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
    /// Finds the key again where `name` is cut. `null` for any other, and from a server of the first level.
    #[serde(default)]
    pub id: Option<String>,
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

/// Some of a server's keys and of its latest requests' keys, each with how many it stands for.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Sample {
    pub keys: Vec<SampledKey>,
    pub requests: Vec<SampledRequest>,
    /// The time that `requests` cover.
    pub seconds: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SampledKey {
    /// Cut after [`SAMPLED_NAME_BYTES`].
    pub name: String,
    pub weight: f64,
    pub memory: u64,
    pub has_deadline: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SampledRequest {
    pub name: String,
    pub weight: f64,
}

/// A setting that a whole cluster can share, as one server has it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ServerSetting {
    pub name: String,
    pub value: String,
    /// What it would be without the cluster's settings.
    pub own: String,
    pub default: String,
    pub summary: String,
}

/// A script or function that has passed `busy-reply-threshold`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct BusyScript {
    /// A script's SHA-1, or a function's name.
    pub name: String,
    pub is_function: bool,
    pub first_key: Option<String>,
    pub user: String,
    pub client: String,
    /// Then it cannot be killed.
    pub has_written: bool,
}
