//! `cjson`, with the output, the leniencies and the errors of Lua CJSON 2.1.

mod decode;
mod encode;

use std::ops::RangeInclusive;

use crate::vm::{Frame, Index, Kind, Native, Outcome, REGISTRY, Raise, Stack};

const SHARED_SETTINGS: &str = "cjson.settings";
/// The field of a metatable that makes its table an array, even when it is empty.
const ARRAY_MARK: &str = "__is_cjson_array";
const ANY_SIZE: RangeInclusive<i64> = 0..=i32::MAX as i64;
const ANY_DEPTH: RangeInclusive<i64> = 1..=i32::MAX as i64;
const SWITCH: &[&str] = &["off", "on"];

/// Each instance of the module keeps its settings as a list of numbers, which its functions capture.
#[derive(Clone, Copy)]
enum Setting {
    ConvertSparse = 1,
    SparseRatio,
    SparseSafe,
    EncodeDepth,
    DecodeDepth,
    Precision,
    KeepBuffer,
    /// 0 refuses NaN and infinity, 1 prints them, 2 prints `null`.
    EncodeInvalid,
    DecodeInvalid,
    /// Whether a decoded array gets [`ARRAY_MARK`].
    MarkArrays,
}

/// In the order of [`Setting`].
const DEFAULTS: [u16; 10] = [0, 2, 10, 1000, 1000, 14, 1, 0, 1, 0];

const NATIVES: &[(&str, Native)] = &[
    ("encode", encode::encode),
    ("decode", decode::decode),
    ("encode_sparse_array", |stack| {
        Setting::ConvertSparse.choose(stack, (1, 3), SWITCH)?;
        Setting::SparseRatio.adjust(stack, (2, 3), ANY_SIZE)?;
        Setting::SparseSafe.adjust(stack, (3, 3), ANY_SIZE).and(Ok(3))
    }),
    ("encode_max_depth", |stack| Setting::EncodeDepth.adjust(stack, (1, 1), ANY_DEPTH)),
    ("decode_max_depth", |stack| Setting::DecodeDepth.adjust(stack, (1, 1), ANY_DEPTH)),
    ("encode_number_precision", |stack| Setting::Precision.adjust(stack, (1, 1), 1..=14)),
    ("encode_keep_buffer", |stack| Setting::KeepBuffer.choose(stack, (1, 1), SWITCH)),
    ("encode_invalid_numbers", |stack| Setting::EncodeInvalid.choose(stack, (1, 1), &["off", "on", "null"])),
    ("decode_invalid_numbers", |stack| Setting::DecodeInvalid.choose(stack, (1, 1), SWITCH)),
    ("decode_array_with_array_mt", |stack| Setting::MarkArrays.choose(stack, (1, 1), SWITCH)),
    ("new", |stack| {
        let settings = stack.push_table(DEFAULTS.len());
        push_instance(stack, settings);
        Ok(1)
    }),
];

/// Pushes the instance that all scripts share.
pub fn push_shared(stack: &mut Stack) {
    let settings = stack.push_table(DEFAULTS.len());
    stack.push_copy(settings);
    stack.set_field(REGISTRY, SHARED_SETTINGS);
    push_instance(stack, settings);
    stack.replace(settings);
}

/// Undoes a script's changes to the shared instance. They would otherwise hold in one group and not in the next.
pub fn reset_settings(stack: &mut Stack) {
    stack.get_field(REGISTRY, SHARED_SETTINGS);
    set_defaults(stack, stack.top());
    stack.pop(1);
}

fn set_defaults(stack: &mut Stack, settings: Index) {
    for (position, value) in (1..).zip(DEFAULTS) {
        stack.push_number(value.into());
        stack.set_item(settings, position);
    }
}

fn push_instance(stack: &mut Stack, settings: Index) {
    set_defaults(stack, settings);
    let module = stack.push_table(0);
    for (name, native) in NATIVES {
        stack.push_copy(settings);
        stack.push_closure(*native);
        stack.set_field(module, name);
    }
    for (name, text) in [("_NAME", "cjson"), ("_VERSION", "2.1.0")] {
        stack.push_bytes(text.as_bytes());
        stack.set_field(module, name);
    }
    stack.push_null();
    stack.set_field(module, "null");
}

fn expect_one_argument(stack: &Stack) -> Result<(), Raise> {
    if stack.argument_count() == 1 { Ok(()) } else { Err(Raise::Argument(1, "expected 1 argument".into())) }
}

impl Setting {
    fn get(self, stack: &mut Stack) -> usize {
        stack.get_item(Stack::CAPTURED, self as Index);
        let value = stack.to_number(-1).unwrap_or_default();
        stack.pop(1);
        value as usize
    }

    /// Takes a new value from the argument at `index` of at most `count`, if it is given, and gives the current one.
    fn update(
        self,
        stack: &mut Stack,
        (index, count): (Index, Index),
        read: impl Fn(&Stack) -> Result<usize, Raise>,
    ) -> Outcome {
        if stack.argument_count() > count {
            return Err(Raise::Argument(count + 1, "found too many arguments".into()));
        }
        if stack.is_given(index) {
            stack.push_number(read(stack)? as f64);
            stack.set_item(Stack::CAPTURED, self as Index);
            stack.context().settings_changed.set(true);
        }
        Ok(self.get(stack))
    }

    fn adjust(self, stack: &mut Frame, place: (Index, Index), range: RangeInclusive<i64>) -> Outcome {
        let value = self.update(stack, place, |stack| match stack.integer(place.0)? {
            value if range.contains(&value) => Ok(value as usize),
            _ => Err(Raise::Argument(1, format!("expected integer between {} and {}", range.start(), range.end()))),
        })?;
        stack.give_number(value as f64)
    }

    fn choose(self, stack: &mut Stack, place @ (index, _): (Index, Index), options: &[&str]) -> Outcome {
        let value = self.update(stack, place, |stack| {
            if stack.kind(index) == Kind::Boolean {
                return Ok(stack.is_true(index).into());
            }
            let word = String::from_utf8_lossy(stack.string(index)?);
            let position = options.iter().position(|option| *option == word);
            position.ok_or_else(|| Raise::Argument(index, format!("invalid option '{word}'")))
        })?;
        if value < 2 {
            stack.push_boolean(value == 1)
        } else {
            stack.push_bytes(options[value].as_bytes())
        }
        Ok(1)
    }
}
