//! Waiting for a condition, never for a fixed time.

use std::time::{Duration, Instant};

/// How long anything may take before a test gives up. Only a failing test waits this long.
pub const DEADLINE: Duration = Duration::from_secs(60);

/// Polls until `condition` holds. `what` completes the sentence "waited for …".
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

/// Polls until `attempt` gives something.
#[track_caller]
pub fn wait_for<T>(what: &str, attempt: impl FnMut() -> Option<T>) -> T {
    match poll(attempt) {
        Some(found) => found,
        None => panic!("waited {DEADLINE:?} for {what}"),
    }
}

/// Polls until what `read` gives holds `part`, and gives all of it.
#[track_caller]
pub fn wait_for_text(part: &str, mut read: impl FnMut() -> String) -> String {
    let mut text = String::new();
    poll(|| {
        text = read();
        text.contains(part).then_some(())
    });
    assert_says(&text, part);
    text
}

#[track_caller]
pub fn assert_says(text: &str, part: &str) {
    assert!(text.contains(part), "expected {part:?} in: {text}");
}

pub(crate) fn poll<T>(mut attempt: impl FnMut() -> Option<T>) -> Option<T> {
    let start = Instant::now();
    loop {
        let is_last = start.elapsed() > DEADLINE;
        match attempt() {
            None if !is_last => {}
            outcome => return outcome,
        }
        std::thread::sleep((start.elapsed() / 8).clamp(Duration::from_millis(1), Duration::from_millis(50)));
    }
}
