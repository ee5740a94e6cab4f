//! Fixed seeds, with the checks of an unoptimised build. `make simulate` searches on.

#![allow(clippy::disallowed_methods, clippy::disallowed_types)]

use std::process::{Command, Output};

fn simulate(args: &[&str]) -> Output {
    Command::new(env!("CARGO_BIN_EXE_kiloslot-simulator")).args(args).output().unwrap()
}

/// Gives what it has printed, which ends with the trace of the first seed that fails.
fn pass(args: &[&str]) -> String {
    let output = simulate(args);
    let printed = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(output.status.success(), "{printed}{}", String::from_utf8_lossy(&output.stderr));
    printed
}

fn check_seeds(range: &str) {
    let printed = pass(&[range]);
    for wanted in ["run: healing and data checked", "fault: ", "branch: decision logged", "promoted"] {
        assert!(printed.contains(wanted), "no run has got to {wanted:?}:\n{printed}");
    }
}

#[test]
fn the_first_seeds_keep_every_promise() {
    check_seeds("0..16");
}

#[test]
fn the_next_seeds_keep_every_promise() {
    check_seeds("16..32");
}

#[test]
fn a_seed_gives_the_same_run_whether_or_not_it_is_traced() {
    let digests = |printed: &str| {
        Vec::from_iter(printed.lines().filter_map(|line| Some(line.split_once(" has the digest ")?.1.to_owned())))
    };
    let plain = digests(&pass(&["--digests", "32", "33", "32"]));
    assert_eq!(plain[0], plain[2]);
    assert_ne!(plain[0], plain[1]);

    let traced = pass(&["--digests", "--trace", "requests", "32", "33"]);
    assert_eq!(digests(&traced), plain[..2]);
    for wanted in [" FAULT ", " topology ", " sends ", "this server is the primary of epoch 1"] {
        assert!(traced.contains(wanted), "the trace lacks {wanted:?}");
    }
}

#[test]
fn what_is_no_seed_is_refused() {
    for (argument, reason) in [("1..x", "\"x\" is not a seed"), ("5..5", "the range is empty")] {
        let output = simulate(&[argument]);
        assert!(!output.status.success() && String::from_utf8_lossy(&output.stderr).contains(reason), "{output:?}");
    }
}
