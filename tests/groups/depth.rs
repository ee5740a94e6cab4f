//! Whatever a client can nest, as deep as the limits allow and deeper, with little stack for each main thread.

use std::io::{Read, Write};
use std::net::TcpListener;

use kiloslot_testkit::{Cluster, Server, Value, http};

const DEEPEST: &str = include_str!("../../server/lua/src/tests/deepest.lua");
const STACK_BYTES: u64 = 256 << 10;

/// Scripts beyond a limit, each with its error.
const TOO_DEEP: &[(&str, &str)] = &[
    ("local function f() string.gsub('x', '.', f) end f()", "C stack overflow"),
    ("return cjson.decode(('['):rep(1001))", "too many nested data structures"),
    ("local t = {} t[1] = t return cjson.encode(t)", "excessive nesting"),
    ("return cmsgpack.unpack(('\\145'):rep(1e5))", "stack overflow"),
    ("return ('a'):find(('a?'):rep(2001))", "pattern too complex"),
    ("return assert(loadstring(('('):rep(1e5)))", "too many syntax levels"),
];

fn cramped_cluster() -> Cluster {
    let cluster = Cluster::start();
    cluster.groups.values().flatten().for_each(|server| server.limit_stack(STACK_BYTES));
    cluster.proxies.iter().chain(&cluster.dashboards).for_each(|process| process.limit_stack(STACK_BYTES));
    cluster
}

fn scripts_go_as_deep_as_the_limits(cluster: &Cluster, keys: [&str; 2]) {
    let mut client = cluster.client();
    let mut eval = |script: &str| client.call_args(&["EVAL", script, "2", keys[0], keys[1]]);
    assert_eq!(eval(DEEPEST), Value::Integer(54));
    for (script, error) in TOO_DEEP {
        let reply = eval(script);
        assert!(reply.is_error() && reply.to_string().contains(error), "{script}: {reply}");
    }
    // The kit's reader would recurse, on a stack that is too small for this.
    let expected = format!("{}-ERR reached lua stack limit\r\n", "*1\r\n".repeat(1000));
    let mut reply = vec![0; expected.len()];
    client.send(&format!("EVAL 'local t = {{}} t[1] = t return t' 2 {} {}", keys[0], keys[1]));
    client.stream().read_exact(&mut reply).unwrap();
    assert_eq!(String::from_utf8_lossy(&reply), expected);

    let library = format!("#!lua name=deep\nredis.register_function('deepest', function() {DEEPEST} end)");
    assert_eq!(client.call_args(&["FUNCTION", "LOAD", &library]).text(), "deep");
    assert_eq!(client.call_args(&["FCALL", "deepest", "2", keys[0], keys[1]]), Value::Integer(54));
}

#[test]
fn a_script_in_one_group_goes_as_deep_as_the_limits() {
    let cluster = cramped_cluster();
    scripts_go_as_deep_as_the_limits(&cluster, [&cluster.key_in(1, "a"), &cluster.key_in(1, "b")]);
}

#[test]
fn a_script_across_groups_goes_as_deep_as_the_limits() {
    let cluster = cramped_cluster();
    scripts_go_as_deep_as_the_limits(&cluster, [&cluster.key_in(1, "a"), &cluster.key_in(2, "b")]);
}

#[test]
fn globs_requests_and_json_bodies_of_any_depth_need_little_stack() {
    let (cluster, server) = (cramped_cluster(), Server::start(&[]));
    server.limit_stack(STACK_BYTES);
    for mut client in [cluster.client(), server.client()] {
        let key = "a".repeat(100_000);
        client.call_args(&["SET", &key, "1"]);
        assert_eq!(client.call_args(&["KEYS", &"*a".repeat(100_000)]).items()[0].text(), key);
        client.send_raw("*1\r\n".repeat(1000)).expect_next("-ERR Protocol error: expected '$', got '*'");
    }
    for body in ["[".repeat(100_000), r#"{"slots":"#.repeat(100_000), r#"{"other":"#.repeat(100_000)] {
        let status = http(cluster.dashboards[0].addr(), "POST /api/v1/moves", &[], &body).unwrap().status;
        assert!((400..500).contains(&status), "{status}");
    }
}

#[test]
fn an_import_refuses_a_source_whose_reply_nests_without_end() {
    let (cluster, source) = (Cluster::start(), TcpListener::bind("127.0.0.1:0").unwrap());
    let url = format!("redis://{}", source.local_addr().unwrap());
    std::thread::spawn(move || {
        for mut stream in source.incoming().flatten() {
            let _ = stream.write_all(format!("{}:1\r\n", "*1\r\n".repeat(100_000)).as_bytes());
            let _ = stream.read_to_end(&mut Vec::new());
        }
    });
    let complaint = cluster.try_admin(&format!("import {url}")).unwrap_err();
    assert!(complaint.contains("does not speak Redis's protocol"), "{complaint}");
}
