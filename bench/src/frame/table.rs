//! Collects samples, and prints their medians as a Markdown table.

use std::fmt;

/// Rows and columns come in the order in which they were first named.
#[derive(Default)]
pub struct Table {
    title: String,
    samples: Vec<(String, String, f64)>,
}

impl Table {
    /// The title names the unit.
    pub fn new(title: impl Into<String>) -> Self {
        Self { title: title.into(), ..Self::default() }
    }

    pub fn add(&mut self, row: &str, column: &str, sample: f64) {
        self.samples.push((row.into(), column.into(), sample));
    }

    pub fn median(&self, row: &str, column: &str) -> Option<f64> {
        let cell = self.samples.iter().filter(|sample| sample.0 == row && sample.1 == column);
        let mut samples: Vec<_> = cell.map(|sample| sample.2).collect();
        samples.sort_by(f64::total_cmp);
        Some((samples.get(samples.len() / 2)? + samples[(samples.len() - 1) / 2]) / 2.0)
    }

    /// Adds a row of `row` divided by `peer`, where both have samples and the peer's median is above zero.
    pub fn add_ratio(&mut self, row: &str, peer: &str) {
        for column in self.names(|sample| &sample.1) {
            if let Some((ours, theirs)) =
                self.median(row, &column).zip(self.median(peer, &column).filter(|&it| it > 0.0))
            {
                self.add(&format!("{row} ÷ {peer}"), &column, ours / theirs);
            }
        }
    }

    /// Adds a row of `row` divided by the one of `peers` that `better` chooses, such as `f64::min`.
    pub fn add_ratio_to_better(&mut self, row: &str, peers: &[&str], better: fn(f64, f64) -> f64) {
        for column in self.names(|sample| &sample.1) {
            let best = peers.iter().filter_map(|peer| self.median(peer, &column)).reduce(better);
            if let Some((ours, theirs)) = self.median(row, &column).zip(best.filter(|&it| it > 0.0)) {
                self.add(&format!("{row} ÷ the better"), &column, ours / theirs);
            }
        }
    }

    /// Rows become columns, for a table with many cases.
    pub fn transposed(self) -> Self {
        Self { samples: self.samples.into_iter().map(|(row, column, sample)| (column, row, sample)).collect(), ..self }
    }

    fn names(&self, name_of: fn(&(String, String, f64)) -> &String) -> Vec<String> {
        let mut names = Vec::new();
        for name in self.samples.iter().map(name_of) {
            if !names.contains(name) {
                names.push(name.clone());
            }
        }
        names
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let columns = self.names(|sample| &sample.1);
        write!(f, "\n| {} | {} |\n|---|{}", self.title, columns.join(" | "), "--:|".repeat(columns.len()))?;
        for row in self.names(|sample| &sample.0) {
            let cells = columns.iter().map(|column| self.median(&row, column).map_or_else(String::new, rounded));
            write!(f, "\n| {row} | {} |", Vec::from_iter(cells).join(" | "))?;
        }
        Ok(())
    }
}

fn rounded(value: f64) -> String {
    format!("{value:.*}", usize::from(value.abs() < 100.0) + usize::from(value.abs() < 10.0))
}
