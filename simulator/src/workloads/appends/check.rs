//! Strict serializability: there is one order of all operations that explains every reply, keeps real time, and keeps
//! the order of a pipeline on each key.
//!
//! An MGET that a proxy may split counts as one read for each key, but must not see half of any one operation.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Result, bail, ensure};

use super::graph::{Graph, Reason};

/// Its number is its place in the history, and what it appends.
#[derive(Clone, Default)]
pub struct Operation {
    pub text: String,
    pub start: Duration,
    pub end: Duration,
    /// `None` if that is not known.
    pub has_run: Option<bool>,
    /// The number of the first operation that was sent with it.
    pub pipeline: usize,
    pub is_split: bool,
    pub keys: Vec<usize>,
    /// Each key, with how many numbers the reply says that it then had.
    pub appends: Vec<(usize, Option<usize>)>,
    pub reads: Vec<(usize, Vec<usize>)>,
}

pub struct History<'a> {
    pub keys: &'a [String],
    pub operations: &'a [Operation],
    /// What each key holds in the end.
    pub finals: Vec<Vec<usize>>,
    /// A pipeline keeps its order as a whole.
    pub is_strict: bool,
    /// A write of unknown outcome may have been read and then lost.
    pub may_forget: bool,
}

/// Where each operation stands in each key.
type Places = HashMap<(usize, usize), usize>;

impl History<'_> {
    pub fn check(&self) -> Result<()> {
        let places = self.places()?;
        let mut effective = Vec::new();
        for (number, operation) in self.operations.iter().enumerate() {
            if self.has_taken_effect(number, &places)? && self.reads_stand(operation, &places)? {
                effective.push(number);
            }
        }
        self.check_order(&effective)
    }

    fn show(&self, number: usize) -> String {
        let Operation { text, start, end, has_run, .. } = &self.operations[number];
        let outcome = has_run.map_or("outcome unknown", |has_run| if has_run { "done" } else { "not run" });
        format!("#{number} ({text}; {:.6} to {:.6}, {outcome})", start.as_secs_f64(), end.as_secs_f64())
    }

    fn places(&self) -> Result<Places> {
        let mut places = Places::new();
        for (key, numbers) in self.finals.iter().enumerate() {
            for (place, &number) in numbers.iter().enumerate() {
                let is_known = self.operations.get(number).is_some_and(|it| it.appends.iter().any(|it| it.0 == key));
                ensure!(is_known, "{} holds {number}, which nobody wrote there", self.keys[key]);
                let is_first = places.insert((number, key), place).is_none();
                ensure!(is_first, "a write ran twice: {} on {}", self.show(number), self.keys[key]);
            }
        }
        Ok(places)
    }

    fn has_taken_effect(&self, number: usize, places: &Places) -> Result<bool> {
        let operation = &self.operations[number];
        let (found, missing): (Vec<_>, Vec<_>) =
            operation.appends.iter().partition(|it| places.contains_key(&(number, it.0)));
        let name = |&&(key, _): &&(usize, Option<usize>)| &self.keys[key];
        match (operation.has_run, found.first().map(name), missing.first().map(name)) {
            (_, Some(has), Some(lacks)) => {
                bail!("a transaction is torn: {} is in {has}, not in {lacks}", self.show(number))
            }
            (Some(true), _, Some(key)) => bail!("an acknowledged write is lost: {} is not in {key}", self.show(number)),
            (Some(false), Some(key), _) => bail!("a write that was refused has run: {} is in {key}", self.show(number)),
            _ => {}
        }
        for &(key, told) in found {
            let is_right = told.is_none_or(|len| len == places[&(number, key)] + 1);
            ensure!(is_right, "a reply is wrong: {} saw another length of {}", self.show(number), self.keys[key]);
        }
        Ok(operation.has_run.unwrap_or(missing.is_empty() && !operation.appends.is_empty()))
    }

    /// Returns false for an operation that only read, and saw a write which the cluster was allowed to forget.
    fn reads_stand(&self, operation: &Operation, places: &Places) -> Result<bool> {
        for (key, seen) in &operation.reads {
            let kept = seen.iter().zip(&self.finals[*key]).take_while(|(seen, kept)| seen == kept).count();
            let is_forgotten = |number: &usize| {
                self.operations.get(*number).is_some_and(|it| it.has_run.is_none())
                    && !places.contains_key(&(*number, *key))
            };
            if kept < seen.len() {
                let is_excused =
                    self.may_forget && operation.appends.is_empty() && seen[kept..].iter().all(is_forgotten);
                let (text, key, end) = (&operation.text, &self.keys[*key], operation.end.as_secs_f64());
                ensure!(
                    is_excused,
                    "a read saw what was then undone: {text}, at {end:.6}, saw {:?} in {key}",
                    &seen[kept..]
                );
                return Ok(false);
            }
        }
        for (key, seen) in operation.reads.iter().filter(|_| operation.is_split) {
            for (other, other_seen) in &operation.reads {
                let half = seen
                    .iter()
                    .find(|&&number| places.get(&(number, *other)).is_some_and(|&at| at >= other_seen.len()));
                if let Some(&number) = half {
                    let (text, key, end) = (&operation.text, &self.keys[*key], operation.end.as_secs_f64());
                    bail!(
                        "a read saw half of a transaction: {text}, at {end:.6}, saw {} only in {key}",
                        self.show(number)
                    );
                }
            }
        }
        Ok(true)
    }

    fn check_order(&self, effective: &[usize]) -> Result<()> {
        let mut graph = Graph::default();
        // The first vertices are the operations. Others stand for the reads of a split one, or for moments.
        let mut operation_of = Vec::from_iter(self.operations.iter().map(|_| graph.add_vertex()));
        let mut parts = Vec::new();
        for &number in effective {
            let operation = &self.operations[number];
            match operation.is_split {
                true => parts.extend(operation.keys.iter().map(|&key| (graph.add_vertex(), number, vec![key]))),
                false => parts.push((number, number, operation.keys.clone())),
            }
            operation_of.resize(parts.last().map_or(0, |part| part.0 + 1).max(operation_of.len()), number);
        }
        for (key, numbers) in self.finals.iter().enumerate() {
            numbers.windows(2).for_each(|pair| graph.add_edge(pair[0], pair[1], Reason::WroteFirst(key)));
        }
        for (index, (vertex, number, keys)) in parts.iter().enumerate() {
            let operation = &self.operations[*number];
            for (key, seen) in operation.reads.iter().filter(|(key, _)| !operation.is_split || keys.contains(key)) {
                seen.last().inspect(|&&writer| graph.add_edge(writer, *vertex, Reason::WasSeen(*key)));
                self.finals[*key].get(seen.len()).inspect(|&&next| graph.add_edge(*vertex, next, Reason::Missed(*key)));
            }
            let sent_before = parts[..index].iter().rev().take_while(|part| part.1 >= operation.pipeline);
            for (earlier, _, its_keys) in
                sent_before.filter(|part| part.1 != *number && self.operations[part.1].has_run.is_some())
            {
                if self.is_strict || its_keys.iter().any(|key| keys.contains(key)) {
                    graph.add_edge(*earlier, *vertex, Reason::SentFirst);
                }
            }
        }
        self.add_real_time(&mut graph, &Vec::from_iter(parts.iter().map(|part| (part.0, &self.operations[part.1]))));
        let Some(cycle) = graph.find_cycle() else { return Ok(()) };
        let step = |(vertex, reason): (usize, Reason)| {
            let reason = match reason {
                Reason::WroteFirst(key) => format!("wrote {} before", self.keys[key]),
                Reason::WasSeen(key) => format!("was seen in {} by", self.keys[key]),
                Reason::Missed(key) => format!("read {} without the write of", self.keys[key]),
                Reason::SentFirst => "was pipelined before".into(),
                Reason::EndedFirst => "ended before the start of".into(),
            };
            Some(format!("\n  {} {reason}", self.show(*operation_of.get(vertex)?)))
        };
        bail!("no order explains this:{} the first.", String::from_iter(cycle.into_iter().filter_map(step)))
    }

    /// A chain of moments, one for each reply, takes as many edges as there are operations.
    fn add_real_time(&self, graph: &mut Graph, parts: &[(usize, &Operation)]) {
        let mut ends =
            Vec::from_iter(parts.iter().filter(|(_, it)| it.has_run.is_some()).map(|(vertex, it)| (it.end, *vertex)));
        ends.sort();
        let moments = Vec::from_iter(ends.iter().map(|_| graph.add_vertex()));
        moments.windows(2).for_each(|pair| graph.add_edge(pair[0], pair[1], Reason::EndedFirst));
        ends.iter()
            .zip(&moments)
            .for_each(|(&(_, vertex), &moment)| graph.add_edge(vertex, moment, Reason::EndedFirst));
        for (vertex, operation) in parts {
            // A client sends its next request at the very moment of a reply.
            let before = ends.partition_point(|&(end, _)| end <= operation.start);
            moments[..before].last().inspect(|&&moment| graph.add_edge(moment, *vertex, Reason::EndedFirst));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each line is `start end outcome pipeline` and accesses: `+0` appends to key 0, and `1=0,2` reads key 1.
    fn verdict(lines: &[&str], finals: [&[usize]; 2], is_split: bool) -> String {
        let parse = |line: &&str| {
            let words = Vec::from_iter(line.split(' '));
            let mut operation = Operation {
                start: Duration::from_secs(words[0].parse().unwrap()),
                end: Duration::from_secs(words[1].parse().unwrap()),
                has_run: (words[2] != "unknown").then_some(words[2] == "done"),
                pipeline: words[3].parse().unwrap(),
                ..Operation::default()
            };
            for word in &words[4..] {
                let (key, seen) = word.split_once('=').unwrap_or((word, ""));
                let (key, seen) = (key.parse().unwrap(), seen.split_terminator(',').map(|it| it.parse().unwrap()));
                operation.keys.push(key);
                if word.starts_with('+') {
                    operation.appends.push((key, None))
                } else {
                    operation.reads.push((key, seen.collect()))
                }
            }
            Operation { is_split: is_split && operation.reads.len() > 1, ..operation }
        };
        let (keys, operations) = (["x".into(), "y".into()], Vec::from_iter(lines.iter().map(parse)));
        let finals = finals.map(Vec::from).into();
        let history = History { keys: &keys, operations: &operations, finals, is_strict: false, may_forget: false };
        history.check().map_or_else(|error| error.to_string(), |()| "fine".into())
    }

    #[test]
    fn each_anomaly_is_named_and_what_is_allowed_passes() {
        let later_without_earlier = ["1 2 done 0 +0", "3 4 done 1 +1", "0 5 done 2 0= 1=1"];
        type Case<'a> = (&'a [&'a str], [&'a [usize]; 2], bool, &'a str);
        let cases: [Case; 14] = [
            (&["1 2 done 0 +0 +1", "3 4 done 1 0=0 1=0"], [&[0], &[0]], false, "fine"),
            (&["1 2 done 0 +0"], [&[], &[]], false, "an acknowledged write is lost"),
            (&["1 2 unknown 0 +0 +1"], [&[0], &[]], false, "a transaction is torn"),
            (&["1 2 refused 0 +0"], [&[0], &[]], false, "a write that was refused"),
            (&["1 2 unknown 0 +0"], [&[0, 0], &[]], false, "a write ran twice"),
            (&["1 2 unknown 0 +0", "3 4 done 1 0=0"], [&[], &[]], false, "a read saw what was then undone"),
            (&["1 2 unknown 0 +0", "3 4 done 1 0="], [&[0], &[]], false, "fine"),
            (&["1 2 done 0 +0", "3 4 done 1 0="], [&[0], &[]], false, "no order"),
            (&["1 4 done 0 0= +1", "2 3 done 1 1= +0"], [&[1], &[0]], false, "no order"),
            (&["1 2 done 0 0=1", "1 2 unknown 0 +0"], [&[1], &[]], false, "no order"),
            (&["1 2 done 0 0=1", "1 2 unknown 1 +0"], [&[1], &[]], false, "fine"),
            (&later_without_earlier, [&[0], &[1]], true, "fine"),
            (&later_without_earlier, [&[0], &[1]], false, "no order"),
            (&["1 4 done 0 +0 +1", "2 3 done 1 0=0 1="], [&[0], &[0]], true, "a read saw half"),
        ];
        for (lines, finals, is_split, expected) in cases {
            let verdict = verdict(lines, finals, is_split);
            assert!(verdict.starts_with(expected), "{lines:?}: {verdict}");
        }
    }
}
