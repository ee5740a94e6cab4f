//! Runs the tests in dashboard/browser-tests, which drive Chromium against `kiloslot up`.

use std::process::Command;

use kiloslot_testkit::kiloslot;

fn run(file: &str) {
    let mut node = Command::new("node");
    node.current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/dashboard/browser-tests"));
    node.args(["--test-reporter=spec", file]).env("KILOSLOT_BIN", kiloslot().get_program());
    let output = node.output().expect("cannot run node: `make test` installs it");
    let (report, errors) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    let is_whole = [" fail 0\n", " skipped 0\n", " cancelled 0\n"].iter().all(|count| report.contains(count));
    assert!(output.status.success() && is_whole && !report.contains(" pass 0\n"), "{report}{errors}");
}

#[test]
fn an_operator_observes_the_cluster() {
    run("observe.test.js");
}

#[test]
fn an_operator_reshapes_the_cluster() {
    run("reshape.test.js");
}

#[test]
fn the_figures_are_those_of_known_traffic() {
    run("figures.test.js");
}
