//! Valkey's rules about databases: `alldbs`, `resetdbs` and `db=1,2`.

use std::collections::BTreeSet;

use super::Denial;
use super::selector::SYNTAX;
use crate::commands::{Categories, Command, Effect, Flags};
use crate::number::parse_integer;
use crate::resp::Request;

/// The databases that a selector is limited to.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Databases(BTreeSet<usize>);

impl Databases {
    /// Takes what follows `db=`.
    pub fn parse(list: &str) -> Result<Self, &'static str> {
        let number = |word: &str| match parse_integer(word.as_bytes()).ok_or(SYNTAX)? {
            number @ 0..=0x7fff_ffff => Ok(number as usize),
            _ => Err("The provided database ID is out of range"),
        };
        list.split(',').map(number).collect::<Result<_, _>>().map(Self)
    }

    pub fn describe(&self) -> String {
        match Vec::from_iter(self.0.iter().map(usize::to_string)).join(",") {
            list if list.is_empty() => "resetdbs".into(),
            list => format!("db={list}"),
        }
    }

    /// Whether the request, sent with `db` selected, stays within these.
    pub fn check(&self, command: &Command, request: &Request, db: usize) -> Result<(), Denial> {
        let uses_selected = match command.effect {
            Effect::FlushAll => return Err(Denial::Database(0)),
            Effect::SwapDatabases => false,
            _ => {
                command.has_keys()
                    || command.is(Flags::READONLY | Flags::WRITE)
                    || command.categories.intersects(Categories::KEYSPACE)
            }
        };
        if uses_selected && !self.0.contains(&db) {
            return Err(Denial::Database(0));
        }
        // What is no number of a database gets the command's own error.
        let is_other = |at: &usize| number_in(request.arg(*at)).is_some_and(|named| !self.0.contains(&named));
        command.database_positions(request).find(is_other).map_or(Ok(()), |at| Err(Denial::Database(at)))
    }
}

fn number_in(argument: &[u8]) -> Option<usize> {
    parse_integer(argument)?.try_into().ok()
}
