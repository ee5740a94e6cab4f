//! A line of MONITOR.

use std::io::Write;

/// The name under which a proxy subscribes to what clients have sent, in place of what each server runs.
pub const AS_SENT: &[u8] = b"sent";

/// Without its `+` and its end. `sender` is an address, or `lua`.
pub fn line<'a>(unix_micros: u64, db: usize, sender: &[u8], args: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut line = format!("{}.{:06} [{db} ", unix_micros / 1_000_000, unix_micros % 1_000_000).into_bytes();
    line.extend_from_slice(sender);
    line.push(b']');
    for arg in args {
        line.extend_from_slice(b" \"");
        for &byte in arg {
            let _ = match byte {
                7 => write!(line, "\\a"),
                8 => write!(line, "\\b"),
                b'\'' => write!(line, "'"),
                _ => write!(line, "{}", byte.escape_ascii()),
            };
        }
        line.push(b'"');
    }
    line
}
