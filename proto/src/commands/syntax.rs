//! Turns a row's line of syntax into the tree of arguments in `COMMAND DOCS`, from which redis-cli makes its hints.

use crate::resp::Reply;

/// A keyword in capitals, a value's name, or a group of parts.
#[derive(Default)]
pub struct Argument<'a> {
    /// Empty for a group.
    pub word: &'a str,
    /// The parts of a sequence, or the choices.
    pub parts: Vec<Argument<'a>>,
    pub is_choice: bool,
    pub optional: bool,
    pub repeated: bool,
}

impl super::Command {
    /// Its [`syntax`](Self::syntax) as a tree.
    pub fn arguments(&self) -> Vec<Argument<'static>> {
        sequence(&mut { self.syntax })
    }
}

pub(super) fn write_arguments(mut syntax: &str, out: &mut Reply) {
    write_all(&sequence(&mut syntax), out);
}

fn sequence<'a>(rest: &mut &'a str) -> Vec<Argument<'a>> {
    let mut arguments = Vec::new();
    loop {
        *rest = rest.trim_start();
        let mut argument = match rest.as_bytes().first() {
            None | Some(b'|' | b']' | b'>') => return arguments,
            Some(bracket @ (b'[' | b'<')) => {
                let inner = bracketed(rest);
                Argument { optional: inner.optional || *bracket == b'[', ..inner }
            }
            Some(_) => {
                let word = rest.split([' ', '|', ']', '>']).next().unwrap_or_default().trim_end_matches("...");
                *rest = &rest[word.len()..];
                Argument { word, ..Argument::default() }
            }
        };
        if let Some(after) = rest.strip_prefix("...") {
            (*rest, argument.repeated) = (after, true);
        }
        arguments.push(argument);
    }
}

/// Reads from an opening bracket to just past its partner.
fn bracketed<'a>(rest: &mut &'a str) -> Argument<'a> {
    let mut choices = Vec::new();
    while choices.is_empty() || rest.starts_with('|') {
        *rest = &rest[1..];
        choices.push(join(sequence(rest), false));
    }
    *rest = rest.get(1..).unwrap_or_default();
    join(choices, true)
}

fn join(mut parts: Vec<Argument>, is_choice: bool) -> Argument {
    if parts.len() == 1 { parts.remove(0) } else { Argument { parts, is_choice, ..Argument::default() } }
}

fn write_all(arguments: &[Argument], out: &mut Reply) {
    out.array(arguments.len());
    arguments.iter().for_each(|argument| argument.write(out));
}

impl Argument<'_> {
    fn name(&self) -> String {
        self.parts.first().map_or_else(|| self.word.to_lowercase(), Self::name)
    }

    fn write(&self, out: &mut Reply) {
        let is_keyword = self.parts.is_empty() && !self.word.contains(|letter: char| letter.is_ascii_lowercase());
        let kind = match self.word {
            "" if self.is_choice => "oneof",
            "" => "block",
            "key" => "key",
            _ if is_keyword => "pure-token",
            _ => "string",
        };
        let flags = [("optional", self.optional), ("multiple", self.repeated)].into_iter().filter(|flag| flag.1);
        let flag_count = flags.clone().count();
        out.map(2 + usize::from(is_keyword || !self.parts.is_empty()) + flag_count.min(1));
        ["name", &self.name(), "type", kind].iter().for_each(|text| out.bulk(text));
        if is_keyword {
            out.bulk("token");
            out.bulk(self.word);
        }
        if flag_count > 0 {
            out.bulk("flags");
            out.set(flag_count);
            flags.for_each(|flag| out.simple(flag.0));
        }
        if !self.parts.is_empty() {
            out.bulk("arguments");
            write_all(&self.parts, out);
        }
    }
}
