//! What commands leave behind apart from their replies: keyspace events, the log and snapshots.

use kiloslot_testkit::{Client, Server, Value};

use super::generate::{Generator, Step};
use super::oracle::Oracle;
use super::{STEPS_IN_A_ROUND, rounds, run};

/// Every other round has limits so low that small collections cross them.
const TIGHT_LIMITS: &str = "--hash-max-listpack-entries 4 --set-max-intset-entries 4 --zset-max-listpack-entries 4 \
    --stream-node-max-entries 5 --stream-node-max-bytes 150 --hll-sparse-max-bytes 60";

/// Each step's events. A message after each marks their end.
fn events(server: &Server, steps: &[Step]) -> Vec<Vec<Value>> {
    let (mut client, mut listener) = (server.client(), server.client());
    listener.expect(&[("PSUBSCRIBE __*keyevent@*", "[...]")]);
    let marker = Step::new(kiloslot_testkit::words("PUBLISH __keyevent@end end"));
    run(&mut client, &Vec::from_iter(steps.iter().flat_map(|step| [step.clone(), marker.clone()])));
    let until_marker = |listener: &mut Client| {
        let events = std::iter::repeat_with(|| Value::Array(listener.read().items()[2..].to_vec()));
        events.take_while(|event| !event.matches(r#"["__keyevent@end"..."#)).collect()
    };
    steps.iter().map(|_| until_marker(&mut listener)).collect()
}

#[test]
fn events_are_those_of_redis_and_a_restart_brings_the_same_data() {
    compare_effects(Oracle::Redis7, "EAn");
}

#[test]
#[ignore = "needs the peers of `make compare`"]
fn new_events_are_those_of_redis_8_and_a_restart_brings_the_same_data() {
    compare_effects(Oracle::Redis8, "EAnocT");
}

fn compare_effects(oracle: Oracle, classes: &str) {
    let mut generator = Generator::new(kiloslot_testkit::rng(), oracle, &mut oracle.start(&[]).client());
    for round in 0..rounds() / 2 {
        let mut args = vec!["--notify-keyspace-events", classes];
        args.extend(TIGHT_LIMITS.split_whitespace().filter(|_| round % 2 == 1));
        let redis = oracle.start(&args);
        let mut server = Server::start(&[&args[..], &["--appendonly", "yes", "--appendfsync", "no"]].concat());
        let steps = generator.round(round, STEPS_IN_A_ROUND);
        let [theirs, ours] = [&redis, &server].map(|server| events(server, &steps));
        for (at, (theirs, ours)) in theirs.iter().zip(&ours).enumerate() {
            assert!(
                theirs == ours,
                "round {round}:\n{}  Redis: {theirs:?}\n   ours: {ours:?}",
                super::history(&steps[..=at])
            );
        }
        let contents = server.client().expect(&[("SAVE", "OK")]).contents();
        for from_log in ["yes", "no"] {
            server.restart_with(&[&args[..], &["--appendonly", from_log]].concat());
            server.client().expect_contents(&contents);
        }
    }
}
