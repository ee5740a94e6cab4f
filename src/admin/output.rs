//! Tables for people, JSON for scripts.

use std::io::Write;
use std::time::Duration;

use anyhow::Result;
use indicatif::{HumanBytes, HumanDuration};
use kiloslot_proto::printable::tame;
use kiloslot_proto::topology::GroupId;
use serde::Serialize;

#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

impl Output {
    /// Prints an answer of the API, as it is or in the words that `describe` gives it.
    pub fn show<T: Serialize>(self, answer: &T, describe: impl FnOnce(&T) -> String) -> Result<()> {
        let tamed = |text: String| Vec::from_iter(text.split('\n').map(tame)).join("\n");
        let text = if self.json { serde_json::to_string_pretty(answer)? } else { tamed(describe(answer)) };
        match writeln!(std::io::stdout(), "{}", text.trim_end()) {
            Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => Ok(()),
            outcome => Ok(outcome?),
        }
    }
}

/// Lines up the columns under their headings.
pub fn table<const N: usize>(headings: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows = rows.into_iter().map(|row| row.map(|cell| tame(&cell)));
    let rows: Vec<[String; N]> = [headings.map(str::to_uppercase)].into_iter().chain(rows).collect();
    let widths: [usize; N] =
        std::array::from_fn(|at| rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells: String = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        format!("{}\n", cells.trim_end())
    };
    rows.iter().map(line).collect()
}

pub fn bytes(count: u64) -> String {
    HumanBytes(count).to_string()
}

/// A figure that is unknown is never printed as a number.
pub fn known<T>(figure: Option<T>, print: impl FnOnce(T) -> String) -> String {
    figure.map_or("?".into(), print)
}

/// So many a second.
pub fn rate(figure: f64) -> String {
    if figure == 0.0 || figure >= 100.0 { format!("{figure:.0}") } else { format!("{figure:.1}") }
}

pub fn percent(share: f64) -> String {
    format!("{:.0}%", share * 100.0)
}

/// `0-511,700`, cut short where a rebalance has scattered them.
pub fn slots(ranges: &[[u16; 2]]) -> String {
    const SHOWN: usize = 4;
    let range = |&[first, last]: &[u16; 2]| if first == last { first.to_string() } else { format!("{first}-{last}") };
    let shown = Vec::from_iter(ranges.iter().take(SHOWN).map(range)).join(",");
    match ranges.len() {
        0 => "none".into(),
        1..=SHOWN => shown,
        count => format!("{shown} and {} more ranges", count - SHOWN),
    }
}

/// `1 slot`, `2 slots`.
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

pub fn ago(unix_ms: u64) -> String {
    let age = Duration::from_millis(kiloslot_coordinator::unix_ms().saturating_sub(unix_ms));
    format!("{:#} ago", HumanDuration(age))
}

/// RFC 3339, in UTC and to the millisecond.
pub fn time(unix_ms: i64) -> String {
    jiff::Timestamp::from_millisecond(unix_ms).map_or_else(|_| unix_ms.to_string(), |time| format!("{time:.3}"))
}

/// The line under a table that lacks some groups' figures, or nothing.
pub fn silence(groups: &[GroupId]) -> String {
    match groups {
        [] => String::new(),
        silent => format!("Not counted, for want of an answer: {} {silent:?}", count(silent.len(), "group")),
    }
}
