//! A client of one proxy that does a little of everything, and takes no error and no wrong answer.

use std::net::SocketAddr;

use kiloslot_testkit::{Client, Load};

/// Spread over the slots, so that every command with all of them spans the groups wherever the slots have moved.
const KEYS: usize = 6;

pub struct Traffic {
    load: Load,
    keys: Vec<String>,
}

impl Traffic {
    /// `stem` starts the names of its keys.
    pub fn start(proxy: SocketAddr, stem: &str) -> Self {
        let spread = |kind: &str| Vec::from_iter((0..KEYS).map(|at| key_near(&format!("{stem}:{kind}"), at)));
        let (keys, queues) = (spread("count"), spread("queue"));
        let (counters, pop) = (keys.clone(), format!("BLPOP {} 0", queues.join(" ")));
        let (mut worker, mut lone_worker) = (Client::connect(proxy), Client::connect(proxy));
        let lone_queue = format!("{stem}:lone");
        worker.send(&pop);
        lone_worker.send(&format!("BLPOP {lone_queue} 0"));
        let (mut subscriber, channel) = (Client::connect(proxy), format!("{stem}:news"));
        subscriber.expect(&[(&format!("SUBSCRIBE {channel}"), r#"["subscribe", ..., 1]"#)]);
        let load = Load::start(proxy, move |client, round| {
            count_up(client, &counters, 3 * round as i64);
            client.expect(&[(&format!("PUBLISH {channel} {round}"), "1")]);
            subscriber.expect_next(&format!(r#"["message", "{channel}", "{round}"]"#));
            let queue = &queues[round % KEYS];
            client.expect(&[(&format!("RPUSH {queue} {round}"), "1"), (&format!("RPUSH {lone_queue} {round}"), "1")]);
            worker.expect_next(&format!(r#"["{queue}", "{round}"]"#)).send(&pop);
            lone_worker.expect_next(&format!(r#"["{lone_queue}", "{round}"]"#)).send(&format!("BLPOP {lone_queue} 0"));
        });
        Self { load, keys }
    }

    #[track_caller]
    pub fn wait_for_a_round(&self) {
        self.load.wait_for_a_round();
    }

    /// Gives a command that reads what it has written, and the reply to expect.
    #[track_caller]
    pub fn finish(self) -> (String, String) {
        let count = format!("\"{}\"", 3 * self.load.finish());
        (format!("MGET {}", self.keys.join(" ")), format!("[{}]", vec![count; KEYS].join(", ")))
    }
}

/// A key in the `at`th of [`KEYS`] equal ranges of slots.
fn key_near(stem: &str, at: usize) -> String {
    let is_there = |key: &String| usize::from(kiloslot_proto::slot::slot_of(key.as_bytes())) * KEYS / 1024 == at;
    (0..).map(|number| format!("{stem}{number}")).find(is_there).unwrap()
}

/// Adds one to each key by itself, one in a block, and one in a script.
fn count_up(client: &mut Client, keys: &[String], before: i64) {
    let each = keys.iter().map(|key| format!("INCR {key}"));
    let script = "local all = {} for at, key in ipairs(KEYS) do all[at] = redis.call('incr', key) end return all";
    let block = ["MULTI".into()].into_iter().chain(each.clone()).chain(["EXEC".into()]);
    let replies = client.pipeline(each.chain(block).chain([format!("EVAL \"{script}\" {KEYS} {}", keys.join(" "))]));
    let lists = [&replies[..KEYS], replies[2 * KEYS + 1].items(), replies[2 * KEYS + 2].items()];
    for (counts, expected) in lists.into_iter().zip(before + 1..) {
        assert!(counts.iter().all(|count| count.matches(&expected.to_string())), "after {before}: {replies:?}");
    }
}
