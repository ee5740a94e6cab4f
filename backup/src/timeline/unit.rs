//! Cuts a group's log into units: single commands and whole MULTI blocks.

use anyhow::{Context, Result, anyhow, bail};
use kiloslot_engine::engine::NO_LIMITS;
use kiloslot_engine::shard::{Mark, Note};
use kiloslot_proto::buffer::ReadBuffer;
use kiloslot_proto::commands::{Control, identify};
use kiloslot_proto::number::parse_integer;
use kiloslot_proto::resp::{OwnedRequest, Request, RequestScanner, Scan, Span};

#[derive(Default)]
pub struct Unit {
    pub bytes: u64,
    /// The database that is selected after it.
    pub db: usize,
    pub mark: Option<Mark>,
    pub notes: Vec<Note>,
    pub effects: Vec<(usize, OwnedRequest)>,
}

#[derive(Default)]
pub struct Units {
    buffer: ReadBuffer,
    scanner: RequestScanner,
    spans: Vec<Span>,
    /// A block whose end has not come.
    open: Option<Unit>,
}

impl Units {
    pub fn extend(&mut self, bytes: &[u8]) {
        self.buffer.extend(bytes);
    }

    /// `db` is the database that was selected after the unit before.
    pub fn next(&mut self, db: usize) -> Result<Option<Unit>> {
        loop {
            self.spans.clear();
            let len = match self.scanner.scan(self.buffer.bytes(), &NO_LIMITS, &mut self.spans)? {
                Scan::Request { len } => len,
                Scan::Partial => return Ok(None),
                Scan::Empty { .. } | Scan::Rewritten { .. } => bail!("a command in the log is malformed"),
            };
            let (request, mut is_open) = (Request::new(&self.buffer.bytes()[..len], &self.spans), self.open.is_some());
            let mut unit = self.open.take().unwrap_or(Unit { db, ..Unit::default() });
            let unreadable = |error: kiloslot_data::error::Error| anyhow!("{}", error.text().escape_ascii());
            match identify(&request).map_or(Control::None, |command| command.control) {
                Control::Multi => is_open = true,
                Control::Exec => is_open = false,
                Control::Select => {
                    let number = request.get(1).and_then(parse_integer).and_then(|db| db.try_into().ok());
                    unit.db = number.context("the log selects no database")?;
                }
                Control::Ping => {
                    let text = request.get(1).unwrap_or_default();
                    unit.mark = Mark::decode(text).map_err(unreadable)?.or(unit.mark);
                    unit.notes.extend(Note::decode(text).map_err(unreadable)?);
                }
                _ => {
                    unit.effects.push((unit.db, OwnedRequest::from_parts(request.frame().to_vec().into(), &self.spans)))
                }
            }
            unit.bytes += len as u64;
            self.buffer.consume(len);
            if !is_open {
                return Ok(Some(unit));
            }
            self.open = Some(unit);
        }
    }
}
