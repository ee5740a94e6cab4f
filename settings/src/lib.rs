//! The settings of proxies and dashboards: a TOML file, with values from the command line on top.
//!
//! Names may be in any letter case, and have `_` for `-`. Those that start with `tls-` fill the field `tls`.

mod tls;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use kiloslot_host::fs;
use kiloslot_proto::directive::parse_memory;
use kiloslot_proto::text::{decode, odd_character};
use serde::de::DeserializeOwned;
use toml::{Spanned, Table, Value};

pub use self::tls::TlsSettings;

/// The flags that say where settings come from.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Sources {
    /// A TOML file of settings
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Overrides a setting of the file
    #[arg(long, value_name = "NAME=VALUE", value_parser = name_and_value)]
    pub set: Vec<(String, String)>,
}

fn name_and_value(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(name, value)| (name.into(), value.into())).ok_or("expected NAME=VALUE")
}

impl Sources {
    /// `T` must have a default for each field, and refuse unknown ones.
    pub fn load<T: DeserializeOwned>(&self) -> Result<T> {
        let mut settings = match &self.config {
            Some(path) => parse::<T>(&read_text(path)?).with_context(|| path.display().to_string())?,
            None => Table::new(),
        };
        for (name, text) in &self.set {
            let (name, value) = check::<T>(name, text.as_str().into())?;
            settings.insert(name, value);
        }
        Ok(build(settings)?)
    }
}

/// A file as editors save it.
pub fn read_text(path: &Path) -> Result<String> {
    let read = || anyhow::Ok(decode(&fs::read(path)?)?);
    read().with_context(|| format!("cannot read {}", path.display()))
}

fn parse<T: DeserializeOwned>(text: &str) -> Result<Table> {
    let line_at = |offset: usize| format!("line {}", text[..offset].matches('\n').count() + 1);
    let entries: BTreeMap<Spanned<String>, Value> = toml::from_str(text).map_err(|error| {
        let offset = error.span().unwrap_or_default().start;
        let line = text.lines().nth(text[..offset].matches('\n').count()).unwrap_or_default();
        anyhow!("{}: {}", line_at(offset), odd_character(line).unwrap_or(error.message().into()))
    })?;
    let mut entries = Vec::from_iter(entries);
    entries.sort_by_key(|(name, _)| name.span().start);
    let mut settings = Table::new();
    for (name, value) in entries {
        let line = line_at(name.span().start);
        let (name, value) = check::<T>(name.get_ref(), value).context(line.clone())?;
        ensure!(settings.insert(name.clone(), value).is_none(), "{line}: {name} is set twice");
    }
    Ok(settings)
}

/// One setting in its usual spelling, if the name is known and the value fits it.
fn check<T: DeserializeOwned>(name: &str, value: Value) -> Result<(String, Value)> {
    let name = name.to_ascii_lowercase().replace('_', "-");
    ensure!(name != "tls", "unknown setting \"tls\": those about TLS have names such as tls-cert-file");
    let fits = |value: &Value| build::<T>(Table::from_iter([(name.clone(), value.clone())]));
    let Err(error) = fits(&value) else { return Ok((name, value)) };
    // `zone=1` is a string and `threads=1` a number: the setting decides.
    match value.as_str().into_iter().flat_map(readings).find(|reading| fits(reading).is_ok()) {
        Some(reading) => Ok((name, reading)),
        _ if error.message().starts_with("unknown field") => Err(anyhow!("unknown setting {name:?}")),
        _ => Err(anyhow!("{name}: {}", error.message())),
    }
}

/// What else a text may stand for, in TOML or as redis.conf spells values.
fn readings(text: &str) -> impl Iterator<Item = Value> {
    let lower = text.to_ascii_lowercase();
    let switch = matches!(&*lower, "yes" | "no").then(|| (lower == "yes").into());
    let bytes = parse_memory(text).and_then(|bytes| i64::try_from(bytes).ok()).map(Value::from);
    [text.parse().ok(), lower.parse().ok(), switch, bytes, Some(lower.into())].into_iter().flatten()
}

fn build<T: DeserializeOwned>(settings: Table) -> Result<T, toml::de::Error> {
    let (mut own, mut tls) = (Table::new(), Table::new());
    for (name, value) in settings {
        match name.strip_prefix("tls-") {
            Some(rest) => tls.insert(rest.into(), value),
            None => own.insert(name, value),
        };
    }
    own.insert("tls".into(), tls.into());
    own.try_into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, Default, serde::Deserialize)]
    #[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
    struct Config {
        down_after_ms: u64,
        buffer_limit: usize,
        tls: TlsSettings,
    }

    fn read(text: &str) -> Result<Config, String> {
        parse::<Config>(text).map(|settings| build(settings).unwrap()).map_err(|error| format!("{error:#}"))
    }

    #[test]
    fn names_and_choices_may_be_spelled_in_other_ways_but_paths_stay() {
        let Config { down_after_ms, tls, .. } =
            read("Down_After_MS = '7'\nTLS-AUTH-CLIENTS = 'Yes'\ntls_cert_file = 'A.pem'").unwrap();
        assert_eq!((down_after_ms, tls.auth_clients), (7, kiloslot_tls::AuthClients::Yes));
        assert_eq!(tls.cert_file, Some("A.pem".into()));
    }

    #[test]
    fn sizes_and_switches_may_be_spelled_as_in_redis_conf() {
        let config = read("buffer-limit = '8MB'\ntls-links = 'Yes'\ntls-clients = 'no'\ntls-key-file = 'no'").unwrap();
        assert_eq!((config.buffer_limit, config.tls.links, config.tls.clients), (8 << 20, true, false));
        assert_eq!(config.tls.key_file, Some("no".into()));
    }

    #[test]
    fn the_first_mistake_is_named_with_its_line() {
        for (text, cause) in [
            ("tls-nope = 1\nalso = 2", "line 1: unknown setting \"tls-nope\""),
            ("\n[tls]\nclients = true", "line 2: unknown setting \"tls\""),
            ("\ndown-after-ms\u{a0}= 1", "line 2: U+00A0 is no plain space"),
            ("tls-links = 'maybe'", "line 1: tls-links: invalid type"),
            ("buffer-limit = '8 megs'", "line 1: buffer-limit: invalid type"),
            ("down_after_ms = 1\ndown-after-ms = 2", "line 2: down-after-ms is set twice"),
        ] {
            let error = read(text).unwrap_err();
            assert!(error.starts_with(cause), "{error}");
        }
    }
}
