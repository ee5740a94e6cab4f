//! Replies into Lua values, and Lua values into replies.

use kiloslot_proto::number::{parse_integer, scan_double};
use kiloslot_proto::resp::{Mark, Protocol, Reply};

use crate::until_nul;
use crate::vm::{Index, Kind, Raise, Stack, truncate};

/// How deep tables may nest wherever we recurse into them.
pub const MOST_DEPTH: usize = 1000;

/// Marks the table of an error that has been counted in the statistics already.
pub const COUNTED: &str = "ignore_error_stats_update";

/// Pushes `{err = text}` for an error that a command gave.
fn push_command_error(stack: &mut Stack, text: &[u8]) {
    stack.push_record("err", |stack| stack.push_bytes(&with_code(text)));
    stack.push_boolean(true);
    stack.set_field(-2, COUNTED);
}

/// An error's first word is its code. A lone word gets the code `ERR`.
pub fn with_code(text: &[u8]) -> Vec<u8> {
    let text = until_nul(text);
    match text.iter().position(|&byte| byte == b' ') {
        Some(space) => [&text[..=space], trim_line_ends(&text[space + 1..])].concat(),
        None => [b"ERR ", trim_line_ends(text)].concat(),
    }
}

pub fn trim_line_ends(mut text: &[u8]) -> &[u8] {
    while let [b'\r' | b'\n', rest @ ..] | [rest @ .., b'\r' | b'\n'] = text {
        text = rest;
    }
    text
}

/// Takes one reply of a command off `input`, and pushes it.
pub fn push_reply(stack: &mut Stack, input: &mut &[u8]) -> Result<(), Raise> {
    let broken = || Raise::error("the command gave a script no whole reply");
    let end = input.iter().position(|&byte| byte == b'\n').ok_or_else(broken)?;
    let [kind, line @ .., b'\r'] = &input[..end] else { return Err(broken()) };
    *input = &input[end + 1..];
    let number = parse_integer(line).unwrap_or(0);
    let count = number as usize;
    if matches!(kind, b'*' | b'>' | b'%' | b'~' | b'|') && !stack.reserve(4) {
        return Err(Raise::error("reached lua stack limit"));
    }
    match kind {
        b':' => stack.push_number(number as f64),
        b'$' | b'*' if number < 0 => stack.push_boolean(false),
        b'$' | b'=' => {
            stack.check_room(count)?;
            let bytes = &input.split_off(..count + 2).ok_or_else(broken)?[..count];
            match bytes.split_at_checked(4).filter(|_| *kind == b'=') {
                None => stack.push_bytes(bytes),
                Some((format, text)) => stack.push_record("verbatim_string", |stack| {
                    stack.push_record("string", |stack| stack.push_bytes(text));
                    stack.push_bytes(&format[..3]);
                    stack.set_field(-2, "format");
                }),
            }
        }
        b'+' => stack.push_record("ok", |stack| stack.push_bytes(line)),
        b'-' => push_command_error(stack, line),
        b'_' => stack.push_nil(),
        b'#' => stack.push_boolean(line == b"t"),
        b',' => stack.push_record("double", |stack| stack.push_number(scan_double(line).0)),
        b'(' => stack.push_record("big_number", |stack| stack.push_bytes(line)),
        b'*' | b'>' => {
            let list = stack.push_table(count);
            for position in 1..=count {
                push_reply(stack, input)?;
                stack.set_item(list, position as Index);
            }
        }
        b'%' | b'~' | b'|' => {
            let (outer, inner) = (stack.push_table(0), stack.push_table(0));
            for _ in 0..count {
                push_reply(stack, input)?;
                if *kind == b'~' {
                    stack.push_boolean(true)
                } else {
                    push_reply(stack, input)?
                }
                stack.set(inner)?;
            }
            stack.set_field(outer, if *kind == b'~' { "set" } else { "map" });
            // Attributes only precede the reply, and scripts do not see them.
            if *kind == b'|' {
                stack.pop(1);
                push_reply(stack, input)?;
            }
        }
        _ => return Err(broken()),
    }
    Ok(())
}

/// The reply would pass the memory limit. A small table can stand for a huge reply, if it holds itself twice.
pub struct TooLarge;

/// Writes what a script returned.
pub struct Returned<'a, 'b> {
    pub out: &'a mut Reply<'b>,
    /// The protocol that the script chose with `redis.setresp`.
    pub protocol: Protocol,
    pub start: Mark,
}

impl Returned<'_, '_> {
    pub fn write(&mut self, stack: &mut Stack, value: Index, depth: usize) -> Result<(), TooLarge> {
        match stack.kind(value) {
            Kind::String => self.out.bulk(stack.bytes(value).unwrap_or_default()),
            Kind::Number => self.out.integer(stack.to_number(value).map_or(0, truncate)),
            Kind::Boolean if self.protocol == Protocol::Resp3 => self.out.boolean(stack.is_true(value)),
            Kind::Boolean if stack.is_true(value) => self.out.integer(1),
            Kind::Table if depth >= MOST_DEPTH || !stack.reserve(4) => self.out.error("ERR reached lua stack limit"),
            Kind::Table => {
                let top = stack.top();
                if !self.write_scalar(stack, value) {
                    self.write_aggregate(stack, value, depth + 1)?;
                }
                stack.pop(stack.top() - top);
            }
            _ => self.out.null(),
        }
        if stack.context().has_room_for(self.out.written_since(self.start).len()) { Ok(()) } else { Err(TooLarge) }
    }

    /// Writes a table such as `{ok = "OK"}`, if it is one.
    fn write_scalar(&mut self, stack: &mut Stack, table: Index) -> bool {
        if let Some(error) = text(stack, table, "err") {
            self.out.error(trim_line_ends(&[b"-", until_nul(&error)].concat()).split_at(1).1);
        } else if let Some(status) = text(stack, table, "ok") {
            self.out.simple(until_nul(&status));
        } else if field(stack, table, "double", Kind::Number) {
            self.out.double(stack.to_number(-1).unwrap_or_default());
        } else if let Some(mut digits) = text(stack, table, "big_number") {
            digits.iter_mut().filter(|byte| matches!(byte, b'\r' | b'\n')).for_each(|byte| *byte = b' ');
            self.out.big_number(digits);
        } else if field(stack, table, "verbatim_string", Kind::Table)
            && let inner = stack.top()
            && let (Some(format), Some(string)) = (text(stack, inner, "format"), text(stack, inner, "string"))
        {
            let letter = |index| until_nul(&format).get(index).copied().unwrap_or(b' ');
            self.out.verbatim_as(std::array::from_fn(letter), &string);
        } else {
            return false;
        }
        true
    }

    fn write_aggregate(&mut self, stack: &mut Stack, table: Index, depth: usize) -> Result<(), TooLarge> {
        let is_map = field(stack, table, "map", Kind::Table);
        if is_map || field(stack, table, "set", Kind::Table) {
            let (entries, mut count) = (stack.top(), 0);
            stack.for_each(entries, |_| {
                count += 1;
                Ok(())
            })?;
            if is_map {
                self.out.map(count)
            } else {
                self.out.set(count)
            }
            return stack.for_each(entries, |stack| {
                let value = stack.top();
                self.write(stack, value - 1, depth)?;
                if is_map { self.write(stack, value, depth) } else { Ok(()) }
            });
        }
        let is_present = |&position: &Index| (stack.get_item(table, position) != Kind::Nil, stack.pop(1)).0;
        let count = (1..).take_while(is_present).count();
        self.out.array(count);
        for position in 1..=count {
            stack.get_item(table, position as Index);
            self.write(stack, stack.top(), depth)?;
            stack.pop(1);
        }
        Ok(())
    }
}

/// Pushes a field if it is of this kind.
fn field(stack: &mut Stack, table: Index, name: &str, kind: Kind) -> bool {
    let is_found = stack.get_field(table, name) == kind;
    if !is_found {
        stack.pop(1);
    }
    is_found
}

/// Pushes a field if it is a string, and gives a copy.
fn text(stack: &mut Stack, table: Index, name: &str) -> Option<Vec<u8>> {
    field(stack, table, name, Kind::String).then(|| stack.to_bytes(-1)).flatten()
}
