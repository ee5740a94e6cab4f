//! Sends the same random commands to real Redis and to us, and compares every reply and then all the data.
//!
//! The commands are made from the syntax in the command table, so a new row is covered as soon as it exists.
//! `KILOSLOT_SEED=random KILOSLOT_ROUNDS=2000` searches further.

mod compare;
mod effects;
mod generate;
mod oracle;
mod values;

use std::collections::{BTreeMap, BTreeSet};

use kiloslot_proto::commands::Flags;
use kiloslot_testkit::{Client, Value};

use crate::target::{Start, Target, on_both};
use generate::{Generator, Step};
use oracle::Oracle;

const ROUNDS: usize = 40;
/// They go as one pipeline, which also shows that a proxy keeps their order.
const STEPS_IN_A_ROUND: usize = 400;

fn rounds() -> usize {
    std::env::var("KILOSLOT_ROUNDS").map_or(ROUNDS, |rounds| rounds.parse().unwrap())
}

on_both!(every_reply_is_that_of_redis);
on_both!(
    #[ignore = "needs the peers of `make compare`"]
    every_new_reply_is_that_of_redis_8
);

fn every_reply_is_that_of_redis(start: Start) {
    compare_replies(Oracle::Redis7, &start(&[]), false, |client, steps, _| run(client, steps));
}

fn every_new_reply_is_that_of_redis_8(start: Start) {
    compare_replies(Oracle::Redis8, &start(&[]), false, |client, steps, _| run(client, steps));
}

/// In each round every slot changes hands after the first third, and does so again under the last third.
#[test]
#[ignore = "needs the peers of `make compare`"]
fn every_new_reply_is_that_of_redis_8_across_moves() {
    let target = Target::cluster(&[]);
    let Target::Cluster(cluster) = &target else { unreachable!() };
    compare_replies(Oracle::Redis8, &target, true, |client, steps, round| {
        let migrate = |turn: usize| format!("migrate 0-1023 --to {} --wait", 1 + (2 * round + turn) % 3);
        let (first, rest) = steps.split_at(steps.len() / 3);
        let (second, third) = rest.split_at(rest.len() / 2);
        let mut replies = run(client, first);
        cluster.admin(&migrate(0));
        replies.extend(run(client, second));
        let mut moving = cluster.spawn_admin(&migrate(1));
        third.chunks(4).for_each(|steps| replies.extend(run(client, steps)));
        assert!(moving.wait().success());
        replies
    });
}

/// `run_ours` is given the number of the round too.
fn compare_replies(
    oracle: Oracle,
    target: &Target,
    has_moves: bool,
    run_ours: impl Fn(&mut Client, &[Step], usize) -> Vec<Value>,
) {
    let redis = oracle.start(&[]);
    let mut generator = Generator::new(kiloslot_testkit::rng(), oracle, &mut redis.client());
    let mut succeeded = BTreeSet::new();
    // By command, so that one fault does not hide the others.
    let mut differences = BTreeMap::new();
    for round in 0..rounds() {
        let open = if round % 2 == 0 { |client| client } else { Client::resp3 };
        let [mut theirs, mut ours] = [redis.client(), target.client()].map(open);
        let mut steps = generator.round(round, STEPS_IN_A_ROUND);
        // As after Redis's restart, entries that were delivered in one millisecond are in the order of their ids.
        steps.retain(|step| !(has_moves && step.has("claim") && step.has("count")));
        let (theirs, ours) = (run(&mut theirs, &steps), run_ours(&mut ours, &steps, round));
        let encodings = compare::Encodings::after(&steps, oracle, matches!(target, Target::Cluster(_)));
        let agreed = (0..steps.len())
            .take_while(|&at| compare::agree(oracle, &encodings, &steps[at], &theirs[at], &ours[at]))
            .count();
        succeeded.extend((0..agreed).filter(|&at| !theirs[at].is_error()).map(|at| steps[at].command.name));
        if let Some(step) = steps.get(agreed) {
            let (history, theirs, ours) = (history(&steps[..=agreed]), &theirs[agreed], &ours[agreed]);
            let report = format!(
                "round {round}:\n{history}  Redis: {:.900}\n   ours: {:.900}",
                theirs.to_string(),
                ours.to_string()
            );
            differences.entry(step.command.name).or_insert(report);
        } else if differences.is_empty() {
            let [theirs, ours] =
                [redis.client(), target.client()].map(|mut client| compare::contents(oracle, &mut client));
            let agrees = |key| theirs.get(key).zip(ours.get(key)).is_some_and(|(it, ours)| it.agrees(ours, &encodings));
            let differing = theirs.keys().chain(ours.keys()).find(|key| !agrees(*key));
            if let Some(key) = differing {
                let writes = steps.iter().filter(|step| step.args.contains(&key.1)).map(|step| format!("{step}\n"));
                let (writes, theirs, ours) = (String::from_iter(writes), theirs.get(key), ours.get(key));
                differences.insert("", format!("round {round}:\n{writes}left\n  Redis: {theirs:?}\n   ours: {ours:?}"));
            }
        }
    }
    assert!(differences.is_empty(), "{}", Vec::from_iter(differences.into_values()).join("\n\n"));
    let judged = generator.commands().filter(|it| oracle == Oracle::Redis7 || it.is(Flags::SECOND_LEVEL));
    let untried = Vec::from_iter(judged.map(|command| command.name).filter(|name| !succeeded.contains(name)));
    assert!(untried.is_empty(), "these never got past their checks: {untried:?}");
}

/// Gives each step's own reply, out of whatever it was wrapped in.
fn run(client: &mut Client, steps: &[Step]) -> Vec<Value> {
    let requests = Vec::from_iter(steps.iter().map(Step::requests));
    let mut replies = client.pipeline_args(&requests.concat()).into_iter();
    let own_reply = |requests: &Vec<_>| match &Vec::from_iter(replies.by_ref().take(requests.len()))[..] {
        [_, Value::Status(_), Value::Array(results)] if results.len() == 1 => results[0].clone(),
        [reply] => reply.clone(),
        all => Value::Error(format!("{all:?}").into()),
    };
    requests.iter().map(own_reply).collect()
}

/// The last step, after the latest writes to its keys.
fn history(steps: &[Step]) -> String {
    let (last, earlier) = steps.split_last().unwrap();
    let related =
        earlier.iter().filter(|step| step.is_write() && step.keys().any(|key| last.keys().any(|own| own == key)));
    let mut shown = Vec::from_iter([last].into_iter().chain(related.rev().take(4)));
    shown.reverse();
    shown.iter().map(|step| format!("  {:.300}\n", step.to_string())).collect()
}
