//! tests/compat/access.rs holds the rules' meaning against real Redis. Here is what only we must get right.

use std::collections::BTreeMap;

use super::*;

const RULES: &str = "on|off|nopass|>secret|resetpass|reset|~a*|%R~b|%W~b|%R~*|%W~*|allkeys|resetkeys|&news|allchannels|\
    resetchannels|+@all|-@all|+@read|-@read|-@slow|+get|-get|+select|-select|+config|-config|(+set ~c)|(|~d)|(~e) +get)|\
    clearselectors|alldbs|resetdbs|db=2,1|(db=0 +get)|-@search|+json.get|-@bloom|+@connection|-@connection";

#[test]
fn users_mean_the_same_after_a_trip_through_the_topology() {
    let rules: Vec<_> = RULES.split('|').chain(["+select|0", "+select|1", "+config|get", "-config|get"]).collect();
    let mut rng = fastrand::Rng::with_seed(1024);
    let mut users = Users::default();
    let mut accepted = 0;
    for _ in 0..1_000 {
        users.start_with_all_channels = rng.bool();
        let chosen: Vec<_> = (0..rng.usize(1..4)).map(|_| rng.choice(&rules).unwrap().as_bytes()).collect();
        let before = users.clone();
        match users.change(if rng.bool() { b"default" } else { b"someone" }, chosen) {
            Ok(()) => accepted += 1,
            Err(_) => assert_eq!(users, before),
        }
        let stored = users.to_rules();
        assert!(Users::from_rules(&stored).iter().eq(users.iter()), "{stored:?}");
        assert!(!format!("{stored:?}").contains("secret"));
    }
    assert!(accepted > 500);
}

#[test]
fn rules_that_cannot_be_read_let_nobody_in() {
    let users = Users::from_rules(&BTreeMap::from([("default".into(), "on nopass +@all +no-such-command".into())]));
    assert!(!users.is_open() && users.authenticate(b"default", b"").is_none());
}

#[test]
fn a_file_with_a_bad_line_names_it() {
    let read = |text| Users::default().read_file(text);
    assert_eq!(read("# ours\n\nuser a on >pw (+get ~k)\n"), Ok(()));
    assert_eq!(read("user a\nuser a").unwrap_err(), "line 2: Duplicate user 'a' found");
    assert!(read("user\u{a0}a on").unwrap_err().starts_with("line 1: U+00A0 is no plain space"));
    assert!(read("usr a on").unwrap_err().starts_with("line 1: it should start with user"));
    assert!(read("\nuser a +nope").unwrap_err().starts_with("line 2: Error in ACL SETUSER modifier '+nope'"));
}
