//! The file given with `--config`.

use std::path::Path;

use anyhow::{Context, anyhow};
use serde::Deserialize;

use crate::controller::Policy;

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Config {
    pub move_batch_bytes: u64,
}

impl Default for Config {
    fn default() -> Self {
        Self { move_batch_bytes: Policy::default().move_batch_bytes }
    }
}

impl Config {
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        let text = std::fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))?;
        toml::from_str(&text).map_err(|error| {
            let line = error.span().map_or(1, |span| text[..span.start].matches('\n').count() + 1);
            anyhow!("{}, line {line}: {}", path.display(), error.message())
        })
    }
}
