//! Redis's commands that Kiloslot does not have, each with the reason that its error and the manual give.

use super::Command;

/// A family of commands that has no rows at all.
pub struct OutOfScope {
    pub reason: &'static str,
    /// In lower case. One that ends with a dot stands for all that start with it.
    pub names: &'static [&'static str],
    /// The ACL categories that only these commands have.
    categories: &'static [&'static str],
}

#[rustfmt::skip]
pub const OUT_OF_SCOPE: &[OutOfScope] = &[
    OutOfScope { reason: "Kiloslot has no arrays", categories: &["array"], names: &[
        "arcount", "ardel", "ardelrange", "arget", "argetrange", "argrep", "arinfo", "arinsert", "arlastitems",
        "arlen", "armget", "armset", "arnext", "arop", "arring", "arscan", "arseek", "arset",
    ] },
    OutOfScope { reason: "Kiloslot has no vector sets", categories: &["vectorset"], names: &[
        "vadd", "vcard", "vdim", "vemb", "vgetattr", "vinfo", "vismember", "vlinks", "vrandmember", "vrange", "vrem",
        "vsetattr", "vsim",
    ] },
    OutOfScope { reason: "Kiloslot has no JSON type", categories: &["json"], names: &["json."] },
    OutOfScope { reason: "Kiloslot has no search", categories: &["search"], names: &["ft."] },
    OutOfScope { reason: "Kiloslot has no time series", categories: &["timeseries"], names: &["ts."] },
    OutOfScope {
        reason: "of the probabilistic types, Kiloslot has only Bloom filters and HyperLogLog",
        categories: &["cuckoo", "cms", "topk", "tdigest"],
        names: &["cf.", "cms.", "topk.", "tdigest."],
    },
    OutOfScope { reason: "Kiloslot has slots of its own, which `kiloslot admin` moves", categories: &[], names: &[
        "trimslots", "clusterscan", "cluster|migration", "cluster|slot-stats", "cluster|syncslots", "cluster|flushslot",
        "cluster|migrateslots", "cluster|getslotmigrations", "cluster|cancelslotmigrations",
    ] },
];

impl OutOfScope {
    /// Whether these are the commands of a type.
    pub fn is_about_keys(&self) -> bool {
        !self.categories.is_empty()
    }
    /// The family of a command's full name, or of a category's name with its `@`.
    pub fn of(name: &[u8]) -> Option<&'static Self> {
        let is_named = |known: &&str| {
            let compared = if known.ends_with('.') { name.get(..known.len()).unwrap_or_default() } else { name };
            compared.eq_ignore_ascii_case(known.as_bytes())
        };
        OUT_OF_SCOPE.iter().find(|family| match name.strip_prefix(b"@") {
            Some(category) => family.categories.iter().any(|known| category.eq_ignore_ascii_case(known.as_bytes())),
            None => family.names.iter().any(is_named),
        })
    }
}

impl Command {
    pub fn reason_for_absence(&self) -> Option<&'static str> {
        Some(match self.name {
            "module|load" | "module|loadex" | "module|unload" => "modules are written against Redis's internals",
            _ => return None,
        })
    }

    /// The reply to a command that is absent.
    pub fn absence_error(&self) -> Option<String> {
        let name = self.spoken_name();
        Some(format!("ERR {name} is not supported: {}", self.reason_for_absence()?))
    }
}
