//! Guards that bound how deep Lua's pattern matcher goes. It recurses once for each repetition and capture in a
//! pattern, and has no limit of its own.

use crate::until_nul;
use crate::vm::{Frame, Native, Outcome, Raise};

pub const GUARDS: &[(&str, Native)] =
    &[("find", check_find), ("match", check), ("gmatch", check), ("gfind", check), ("gsub", check)];

const MOST_REPETITIONS: usize = 2000;

/// The matcher finds a mistake in a pattern only when it gets there, and an `xpcall` handler runs on top of its frames.
/// The handler can match again, 200 times over. So a pattern with more repetitions than this is checked beforehand.
const MOST_UNCHECKED_REPETITIONS: usize = 32;

/// `LUA_MAXCAPTURES`.
const MOST_CAPTURES: usize = 32;

fn check_find(stack: &mut Frame) -> Outcome {
    if stack.is_given(4) && stack.is_true(4) { Ok(0) } else { check(stack) }
}

fn check(stack: &mut Frame) -> Outcome {
    let pattern = stack.string(2).unwrap_or_default();
    let repetitions = |pattern: &[u8]| pattern.iter().filter(|byte| matches!(byte, b'?' | b'*' | b'+' | b'-')).count();
    if pattern.len() > MOST_UNCHECKED_REPETITIONS && repetitions(pattern) > MOST_UNCHECKED_REPETITIONS {
        let pattern = until_nul(pattern);
        match repetitions(pattern) {
            0..=MOST_UNCHECKED_REPETITIONS => {}
            count if count <= MOST_REPETITIONS => check_syntax(pattern).map_err(Raise::message)?,
            _ => return Err(Raise::message("pattern too complex")),
        }
    }
    Ok(0)
}

/// The error that the matcher raises if it gets far enough. Anchors and repetitions are never wrong, so they pass as
/// ordinary characters.
pub fn check_syntax(mut pattern: &[u8]) -> Result<(), &'static str> {
    let mut is_closed = Vec::new();
    loop {
        pattern = match pattern {
            [] => return Ok(()),
            [b'(', ..] if is_closed.len() == MOST_CAPTURES => return Err("too many captures"),
            [b'(', rest @ ..] => {
                is_closed.push(false);
                rest
            }
            [b')', rest @ ..] => {
                *is_closed.iter_mut().rfind(|is_closed| !**is_closed).ok_or("invalid pattern capture")? = true;
                rest
            }
            [b'%'] => return Err("malformed pattern (ends with '%')"),
            [b'%', b'b', rest @ ..] => rest.get(2..).ok_or("unbalanced pattern")?,
            [b'%', b'f', b'[', set @ ..] | [b'[', set @ ..] => {
                after_set(set).ok_or("malformed pattern (missing ']')")?
            }
            [b'%', b'f', ..] => return Err("missing '[' after '%f' in pattern"),
            [b'%', digit @ b'0'..=b'9', ..] if is_closed.get(usize::from(digit.wrapping_sub(b'1'))) != Some(&true) => {
                return Err("invalid capture index");
            }
            [b'%', _, rest @ ..] | [_, rest @ ..] => rest,
        }
    }
}

/// What follows a set, given what follows its `[`. Its first member may be `]`.
fn after_set(set: &[u8]) -> Option<&[u8]> {
    let mut rest = set.strip_prefix(b"^").unwrap_or(set);
    loop {
        let ([b'%', _, after @ ..] | [_, after @ ..]) = rest else { return None };
        match after {
            [b']', after @ ..] => return Some(after),
            _ => rest = after,
        }
    }
}
