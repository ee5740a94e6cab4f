//! `cjson.encode`.

use kiloslot_proto::number::format_significant;

use super::{Setting, expect_one_argument};
use crate::convert::MOST_DEPTH;
use crate::vm::{Frame, Index, Kind, Outcome, Raise, Stack};

struct Encoder {
    out: Vec<u8>,
    most_depth: usize,
    precision: usize,
}

pub fn encode(stack: &mut Frame) -> Outcome {
    expect_one_argument(stack)?;
    let most_depth = Setting::EncodeDepth.get(stack).min(MOST_DEPTH);
    let mut encoder = Encoder { out: Vec::new(), most_depth, precision: Setting::Precision.get(stack) };
    encoder.value(stack, 1, 0)?;
    stack.give_bytes(&encoder.out)
}

fn cannot(kind: Kind, reason: &str) -> Raise {
    Raise::message(format!("Cannot serialise {}: {reason}", kind.name()))
}

impl Encoder {
    fn value(&mut self, stack: &mut Stack, value: Index, depth: usize) -> Result<(), Raise> {
        match stack.kind(value) {
            Kind::String => self.string(stack, value)?,
            Kind::Number => self.number(stack, value)?,
            Kind::Boolean => self.out.extend_from_slice(if stack.is_true(value) { b"true" } else { b"false" }),
            Kind::Nil | Kind::Null => self.out.extend_from_slice(b"null"),
            Kind::Table if depth >= self.most_depth || !stack.reserve(4) => {
                return Err(Raise::message(format!("Cannot serialise, excessive nesting ({})", depth + 1)));
            }
            Kind::Table if stack.has_mark(value, super::ARRAY_MARK) => match stack.length(value) as Index {
                0 => self.out.extend_from_slice(b"[]"),
                length => self.array(stack, value, length, depth + 1)?,
            },
            Kind::Table => match Self::array_length(stack, value)? {
                0 => self.object(stack, value, depth + 1)?,
                length => self.array(stack, value, length, depth + 1)?,
            },
            kind => return Err(cannot(kind, "type not supported")),
        }
        stack.check_room(self.out.len())
    }

    fn string(&mut self, stack: &Stack, value: Index) -> Result<(), Raise> {
        let (bytes, out) = (stack.bytes(value).unwrap_or_default(), &mut self.out);
        let is_special = |byte: &u8| matches!(byte, 0..0x20 | b'"' | b'\\' | b'/' | 0x7f);
        out.push(b'"');
        for run in bytes.split_inclusive(is_special) {
            let Some((&special, plain)) = run.split_last().filter(|(last, _)| is_special(last)) else {
                out.extend_from_slice(run);
                continue;
            };
            out.extend_from_slice(plain);
            match b"\"\\/\x08\t\n\x0c\r".iter().position(|&byte| byte == special) {
                Some(index) => out.extend([b'\\', b"\"\\/btnfr"[index]]),
                None => out.extend(format!("\\u{special:04x}").bytes()),
            }
            stack.check_room(out.len())?;
        }
        out.push(b'"');
        Ok(())
    }

    fn number(&mut self, stack: &mut Stack, value: Index) -> Result<(), Raise> {
        let number = stack.to_number(value).unwrap_or_default();
        match if number.is_finite() { 1 } else { Setting::EncodeInvalid.get(stack) } {
            0 => return Err(cannot(Kind::Number, "must not be NaN or Inf")),
            1 if number.is_nan() => self.out.extend_from_slice(b"nan"),
            1 => self.out.extend_from_slice(format_significant(number, self.precision).as_bytes()),
            _ => self.out.extend_from_slice(b"null"),
        }
        Ok(())
    }

    /// The highest key, if all keys are whole and positive and there are not too many holes; otherwise 0.
    fn array_length(stack: &mut Stack, table: Index) -> Result<Index, Raise> {
        let (mut highest, mut count) = (0.0f64, 0);
        let is_list = stack.for_each(table, |stack| {
            let key = if stack.kind(-2) == Kind::Number { stack.to_number(-2) } else { None };
            highest = highest.max(key.filter(|key| key.fract() == 0.0 && *key >= 1.0).ok_or(())?);
            count += 1;
            Ok::<_, ()>(())
        });
        let highest = highest as usize;
        if is_list.is_err() || highest > Index::MAX as usize {
            return Ok(0);
        }
        let ratio = if highest > count { Setting::SparseRatio.get(stack) } else { 0 };
        if ratio == 0 || highest <= count * ratio || highest <= Setting::SparseSafe.get(stack) {
            Ok(highest as Index)
        } else if Setting::ConvertSparse.get(stack) == 1 {
            Ok(0)
        } else {
            Err(cannot(Kind::Table, "excessively sparse array"))
        }
    }

    fn array(&mut self, stack: &mut Stack, table: Index, length: Index, depth: usize) -> Result<(), Raise> {
        for position in 1..=length {
            self.out.push(if position == 1 { b'[' } else { b',' });
            stack.get_item(table, position);
            self.value(stack, stack.top(), depth)?;
            stack.pop(1);
        }
        self.out.push(b']');
        Ok(())
    }

    fn object(&mut self, stack: &mut Stack, table: Index, depth: usize) -> Result<(), Raise> {
        self.out.push(b'{');
        let start = self.out.len();
        stack.for_each(table, |stack| {
            if self.out.len() > start {
                self.out.push(b',');
            }
            match stack.kind(-2) {
                Kind::String => self.string(stack, -2)?,
                Kind::Number => {
                    self.out.push(b'"');
                    self.number(stack, stack.top() - 1)?;
                    self.out.push(b'"');
                }
                kind => return Err(cannot(kind, "table key must be a number or string")),
            }
            self.out.push(b':');
            self.value(stack, stack.top(), depth)
        })?;
        self.out.push(b'}');
        Ok(())
    }
}
