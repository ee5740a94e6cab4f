//! What workers and proxies give to INFO, in a form that adds up.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// By name. Most names are those of INFO's fields.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Figures {
    sums: BTreeMap<String, u64>,
    greatest: BTreeMap<String, u64>,
}

impl Figures {
    pub fn count(&mut self, name: &str, amount: u64) {
        *self.sums.entry(name.into()).or_default() += amount;
    }

    pub fn raise(&mut self, name: &str, value: u64) {
        let greatest = self.greatest.entry(name.into()).or_default();
        *greatest = value.max(*greatest);
    }

    pub fn get(&self, name: &str) -> u64 {
        self.sums.get(name).or(self.greatest.get(name)).copied().unwrap_or(0)
    }

    pub fn starting_with<'a>(&'a self, start: &'a str) -> impl Iterator<Item = (&'a str, u64)> {
        self.sums.iter().filter(move |(name, _)| name.starts_with(start)).map(|(name, amount)| (name.as_str(), *amount))
    }

    pub fn joined(all: impl IntoIterator<Item = Self>) -> Self {
        let mut total = Self::default();
        for figures in all {
            figures.sums.iter().for_each(|(name, amount)| total.count(name, *amount));
            figures.greatest.iter().for_each(|(name, value)| total.raise(name, *value));
        }
        total
    }
}
