//! What clients saw of each counter, and the check of that by the Wing-Gong-Lowe checker of `todc-utils`.
//!
//! Each write adds a random amount, so a value tells exactly which writes it reflects and none can hide another.

use std::collections::BTreeMap;
use std::time::Instant;

use todc_utils::linearizability::WGLChecker;
use todc_utils::linearizability::history::{Action, History};
use todc_utils::specifications::Specification;

#[derive(Clone, Copy, Debug)]
pub enum Step {
    Read(i64),
    /// The sum is unknown if the reply was lost.
    Add {
        amount: i64,
        sum: Option<i64>,
    },
}

#[derive(Clone, Copy, Debug)]
pub struct Operation {
    pub counter: usize,
    pub step: Step,
    pub called: Instant,
    pub answered: Instant,
}

struct Counter;

impl Specification for Counter {
    type State = i64;
    type Operation = Step;

    fn init() -> i64 {
        0
    }

    fn apply(step: &Step, value: &i64) -> (bool, i64) {
        match *step {
            Step::Read(seen) => (seen == *value, *value),
            Step::Add { amount, sum } => (sum.is_none_or(|sum| sum == value + amount), value + amount),
        }
    }
}

/// The counters whose histories no order explains.
pub fn illegal_counters(operations: &[Operation]) -> Vec<usize> {
    let mut by_counter = BTreeMap::<usize, Vec<Operation>>::new();
    operations.iter().for_each(|operation| by_counter.entry(operation.counter).or_default().push(*operation));
    by_counter.into_iter().filter(|(_, operations)| !is_linearizable(operations)).map(|(counter, _)| counter).collect()
}

fn is_linearizable(operations: &[Operation]) -> bool {
    // A write with no reply stays open to the end, where taking effect is as good as never doing so.
    let end = Instant::now();
    let mut events = Vec::new();
    for (process, Operation { step, called, answered, .. }) in operations.iter().copied().enumerate() {
        let answered = if matches!(step, Step::Add { sum: None, .. }) { end } else { answered };
        events.extend([(called, process, Action::Call(step)), (answered, process, Action::Response(step))]);
    }
    events.sort_by_key(|(at, ..)| *at);
    let actions = events.into_iter().map(|(_, process, action)| (process, action)).collect();
    WGLChecker::<Counter>::is_linearizable(History::from_actions(actions))
}
