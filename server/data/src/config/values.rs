//! The settings that have a type of their own.

use bitflags::bitflags;
use kiloslot_proto::directive::parse_memory;

use super::syntax::{Named, Syntax};

macro_rules! named_enums {
    ($($(#[$doc:meta])* $name:ident { $first:ident = $first_text:literal $(, $variant:ident = $text:literal)* $(,)? })*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub enum $name { #[default] $first, $($variant),* }

        impl Named for $name {
            const NAMES: &[(&str, Self)] = &[($first_text, Self::$first), $(($text, Self::$variant)),*];
        }
    )*};
}

named_enums! {
    EvictionPolicy {
        VolatileLru = "volatile-lru", VolatileLfu = "volatile-lfu", VolatileRandom = "volatile-random",
        VolatileTtl = "volatile-ttl", VolatileLrm = "volatile-lrm", AllKeysLru = "allkeys-lru",
        AllKeysLfu = "allkeys-lfu", AllKeysRandom = "allkeys-random", AllKeysLrm = "allkeys-lrm",
        NoEviction = "noeviction",
    }
    AppendFsync { EverySecond = "everysec", Always = "always", No = "no" }
    TlsAuthClients { No = "no", Yes = "yes", Optional = "optional" }
    Durability { Replicated = "replicated", Async = "async" }
    LogLevel { Debug = "debug", Verbose = "verbose", Notice = "notice", Warning = "warning", Nothing = "nothing" }
    /// Which connections may do something dangerous.
    Permission { No = "no", Yes = "yes", Local = "local" }
    /// The channels that a new user may use.
    DefaultChannels { All = "allchannels", None = "resetchannels" }
}

/// The syntax of each of the structured values below.
pub struct Structured;

bitflags! {
    /// The classes of keyspace notification, and the kinds of channel that carry them.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Events: u32 {
        const GENERIC = 1 << 0;
        const STRING = 1 << 1;
        const LIST = 1 << 2;
        const SET = 1 << 3;
        const HASH = 1 << 4;
        const SORTED_SET = 1 << 5;
        const EXPIRED = 1 << 6;
        const EVICTED = 1 << 7;
        const STREAM = 1 << 8;
        const MODULE = 1 << 9;
        const NEW = 1 << 10;
        const KEYSPACE = 1 << 11;
        const KEYEVENT = 1 << 12;
        const KEY_MISS = 1 << 13;
        const OVERWRITTEN = 1 << 14;
        const TYPE_CHANGED = 1 << 15;
        /// Of a type that we lack.
        const ARRAY = 1 << 16;
        /// The four kinds of channel that name a hash's fields.
        const SUBKEYSPACE = 1 << 17;
        const SUBKEYEVENT = 1 << 18;
        const SUBKEYSPACE_ITEM = 1 << 19;
        const SUBKEYSPACE_EVENT = 1 << 20;
    }
}

impl Events {
    /// In the order of the bits.
    const LETTERS: &str = "g$lshzxetdnKEmocaSTIV";
    /// What `A` stands for.
    const USUAL: Self = Self::from_bits_retain(Self::NEW.bits() - 1);
    pub const FIELD_CHANNELS: Self = Self::from_bits_retain(0xf * Self::SUBKEYSPACE.bits());
    pub const CHANNELS: Self = Self::KEYSPACE.union(Self::KEYEVENT).union(Self::FIELD_CHANNELS);
    /// Those that a server of level 1 knows.
    pub const FIRST_LEVEL: Self = Self::from_bits_retain(Self::OVERWRITTEN.bits() - 1);
}

impl Syntax<Events> for Structured {
    fn read(&self, text: &str, events: &mut Events) -> Result<(), String> {
        let class = |letter| match Events::LETTERS.find(letter) {
            Some(bit) => Ok(Events::from_bits_retain(1 << bit)),
            None if letter == 'A' => Ok(Events::USUAL),
            None => Err("Invalid event class character. Use 'Ag$lshzxeKEtmdnocaSTIV'."),
        };
        *events = text.chars().map(class).collect::<Result<_, _>>()?;
        Ok(())
    }

    fn print(&self, events: &Events) -> String {
        let (all, rest) = if events.contains(Events::USUAL) { ("A", *events - Events::USUAL) } else { ("", *events) };
        let letters = Events::LETTERS.chars().enumerate().filter(|(bit, _)| rest.bits() >> bit & 1 == 1);
        all.chars().chain(letters.map(|(_, letter)| letter)).collect()
    }
}

/// Take a snapshot once both this much time has passed and this many changes have been made since the last.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SaveRule {
    pub seconds: u64,
    pub changes: u64,
}

impl Syntax<Vec<SaveRule>> for Structured {
    const MANY_WORDS: bool = true;

    fn read(&self, text: &str, rules: &mut Vec<SaveRule>) -> Result<(), String> {
        let rule = |pair: &[&str]| {
            let seconds = pair[0].parse().ok().filter(|&seconds| seconds > 0)?;
            Some(SaveRule { seconds, changes: pair.get(1)?.parse().ok()? })
        };
        let words: Vec<_> = text.split_whitespace().collect();
        *rules = words.chunks(2).map(rule).collect::<Option<_>>().ok_or("Invalid save parameters")?;
        Ok(())
    }

    fn print(&self, rules: &Vec<SaveRule>) -> String {
        rules.iter().map(|rule| format!("{} {}", rule.seconds, rule.changes)).collect::<Vec<_>>().join(" ")
    }
}

/// A client is dropped when its unread output passes the hard limit, or stays above the soft one. 0 is no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputLimit {
    pub hard_bytes: u64,
    pub soft_bytes: u64,
    pub soft_seconds: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputLimits {
    pub normal: OutputLimit,
    pub replica: OutputLimit,
    pub pubsub: OutputLimit,
}

impl Syntax<OutputLimits> for Structured {
    const MANY_WORDS: bool = true;

    /// Changes only the classes that the text names.
    fn read(&self, text: &str, limits: &mut OutputLimits) -> Result<(), String> {
        let words: Vec<_> = text.split_whitespace().collect();
        let (classes, []) = words.as_chunks() else {
            return Err("Wrong number of arguments in buffer limit configuration.".into());
        };
        for [class, hard, soft, seconds] in classes {
            let limit = match class.to_ascii_lowercase().as_str() {
                "normal" => &mut limits.normal,
                "replica" | "slave" => &mut limits.replica,
                "pubsub" => &mut limits.pubsub,
                _ => return Err("Invalid client class specified in buffer limit configuration.".into()),
            };
            let (Some(hard_bytes), Some(soft_bytes), Ok(soft_seconds)) =
                (parse_memory(hard), parse_memory(soft), seconds.parse())
            else {
                return Err("Error in hard, soft or soft_seconds setting in buffer limit configuration.".into());
            };
            *limit = OutputLimit { hard_bytes, soft_bytes, soft_seconds };
        }
        Ok(())
    }

    fn print(&self, limits: &OutputLimits) -> String {
        [("normal", limits.normal), ("slave", limits.replica), ("pubsub", limits.pubsub)]
            .map(|(class, limit)| format!("{class} {} {} {}", limit.hard_bytes, limit.soft_bytes, limit.soft_seconds))
            .join(" ")
    }
}

/// A size that may depend on `maxmemory`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Share {
    Bytes(u64),
    Percent(u64),
}

impl Default for Share {
    fn default() -> Self {
        Self::Bytes(0)
    }
}

impl Share {
    #[inline]
    pub fn of(self, whole: u64) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Percent(percent) => whole / 100 * percent,
        }
    }
}

impl Syntax<Share> for Structured {
    fn read(&self, text: &str, share: &mut Share) -> Result<(), String> {
        *share = match (text.strip_suffix('%').and_then(|digits| digits.parse().ok()), parse_memory(text)) {
            (Some(percent @ ..=100), _) => Share::Percent(percent),
            (Some(_), _) => return Err("percentage argument must be less or equal to 100".into()),
            (None, bytes) => Share::Bytes(bytes.ok_or("argument must be a memory or percent value")?),
        };
        Ok(())
    }

    fn print(&self, share: &Share) -> String {
        match share {
            Share::Bytes(bytes) => bytes.to_string(),
            Share::Percent(percent) => format!("{percent}%"),
        }
    }
}

/// The host and port of a primary to follow.
impl Syntax<Option<(String, u16)>> for Structured {
    const MANY_WORDS: bool = true;

    fn read(&self, text: &str, primary: &mut Option<(String, u16)>) -> Result<(), String> {
        *primary = match text.split_whitespace().collect::<Vec<_>>()[..] {
            [] => None,
            [no, one] if no.eq_ignore_ascii_case("no") && one.eq_ignore_ascii_case("one") => None,
            [host, port] => Some((host.into(), port.parse().map_err(|_| "Invalid master port")?)),
            _ => return Err("wrong number of arguments".into()),
        };
        Ok(())
    }

    fn print(&self, primary: &Option<(String, u16)>) -> String {
        primary.as_ref().map(|(host, port)| format!("{host} {port}")).unwrap_or_default()
    }
}

/// An address to listen on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BindAddress {
    /// An IP address or a host name. Redis's `*` and `::*` are held as `0.0.0.0` and `::`.
    pub host: String,
    /// Written with a leading `-`: the server starts even if this machine has no such address.
    pub optional: bool,
}

impl Syntax<Vec<BindAddress>> for Structured {
    const MANY_WORDS: bool = true;

    fn read(&self, text: &str, addresses: &mut Vec<BindAddress>) -> Result<(), String> {
        let address = |word: &str| {
            let host = match word.strip_prefix('-').unwrap_or(word) {
                "*" => "0.0.0.0",
                "::*" => "::",
                host => host,
            };
            BindAddress { host: host.into(), optional: word.starts_with('-') }
        };
        *addresses = text.split_whitespace().map(address).collect();
        Ok(())
    }

    fn print(&self, addresses: &Vec<BindAddress>) -> String {
        let word = |address: &BindAddress| format!("{}{}", if address.optional { "-" } else { "" }, address.host);
        addresses.iter().map(word).collect::<Vec<_>>().join(" ")
    }
}
