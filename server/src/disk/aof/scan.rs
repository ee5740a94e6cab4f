//! Cuts a stream of logged commands into blocks that hold only whole commands and whole MULTI blocks.

use std::io::{self, Read};

use kiloslot_proto::commands::{identify, lookup};
use kiloslot_proto::resp::{Limits, Request, RequestScanner, Scan, Span};

const READ_BYTES: u64 = 128 * 1024;
/// Redis reads no longer one.
const MAX_ANNOTATION_BYTES: usize = 1024;
/// How many places in a torn tail are tried as the start of further commands. Each try may read all of the tail.
const MAX_TRIES: usize = 16;
const NO_LIMITS: Limits = Limits::new(usize::MAX);

#[derive(Debug, PartialEq, Eq)]
pub enum Block {
    Commands(Vec<u8>),
    /// A line that starts with `#`, without that and its end.
    Annotation(Vec<u8>),
}

/// In each, the file is whole up to `sound_bytes`.
#[derive(Debug, thiserror::Error)]
pub enum Flaw {
    #[error("the last write is torn: the file is whole up to offset {sound_bytes}")]
    Torn { sound_bytes: u64 },
    #[error("damage at offset {offset}: {why}")]
    Damaged { sound_bytes: u64, offset: u64, why: String },
    #[error(transparent)]
    Io(#[from] io::Error),
}

pub struct Scanner<R> {
    source: R,
    buffer: Vec<u8>,
    /// The file's offset at the start of the buffer.
    offset: u64,
    /// How much of the buffer has been scanned, and how much of that lies outside an open MULTI block.
    scanned: usize,
    whole: usize,
    /// The annotations in the open MULTI block, where Redis may put its timestamps.
    inner_annotations: Vec<std::ops::Range<usize>>,
    requests: RequestScanner,
    spans: Vec<Span>,
    takes_unknown: bool,
}

enum Step {
    /// So many bytes were scanned.
    Advance(usize),
    Annotation(usize),
    NeedMore,
}

impl<R: Read> Scanner<R> {
    /// `offset` is where `source` stands in its file.
    pub fn new(source: R, offset: u64) -> Self {
        let (buffer, inner_annotations, spans) = Default::default();
        let (requests, takes_unknown) = Default::default();
        Scanner { source, buffer, offset, scanned: 0, whole: 0, inner_annotations, requests, spans, takes_unknown }
    }

    /// Has a command that we lack pass, and not count as damage.
    pub fn taking_unknown(self) -> Self {
        Scanner { takes_unknown: true, ..self }
    }

    /// The end of the last block.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// The next block. All that is whole comes out before a flaw does.
    pub fn read(&mut self) -> Result<Option<Block>, Flaw> {
        loop {
            let step = self.step();
            if self.whole > 0 && !matches!(step, Ok(Step::Advance(_))) {
                self.requests = RequestScanner::default();
                return Ok(Some(Block::Commands(self.take_whole())));
            }
            match step.map_err(|why| self.damaged(why))? {
                Step::Advance(len) => self.scanned += len,
                Step::Annotation(len) => {
                    (self.scanned, self.whole) = (len, len);
                    return Ok(Some(Block::Annotation(self.take_whole()[1..].trim_ascii_end().to_vec())));
                }
                Step::NeedMore if self.source.by_ref().take(READ_BYTES).read_to_end(&mut self.buffer)? > 0 => {}
                Step::NeedMore if self.buffer.is_empty() => return Ok(None),
                Step::NeedMore if ends_with_commands(&self.buffer[self.scanned..]) => {
                    return Err(self.damaged("a length reaches past the end of the file, over further commands".into()));
                }
                Step::NeedMore => return Err(Flaw::Torn { sound_bytes: self.offset }),
            }
        }
    }

    fn step(&mut self) -> Result<Step, String> {
        let (rest, in_multi) = (&self.buffer[self.scanned..], self.whole < self.scanned);
        match rest.first() {
            None => return Ok(Step::NeedMore),
            Some(b'*') => {}
            Some(b'#') => {
                return match rest.iter().take(MAX_ANNOTATION_BYTES).position(|&byte| byte == b'\n') {
                    Some(end) if in_multi => {
                        self.inner_annotations.push(self.scanned..self.scanned + end + 1);
                        Ok(Step::Advance(end + 1))
                    }
                    Some(end) => Ok(Step::Annotation(end + 1)),
                    None if rest.len() < MAX_ANNOTATION_BYTES => Ok(Step::NeedMore),
                    None => Err("an annotation does not end".into()),
                };
            }
            Some(other) => return Err(format!("a command starts with '{}', not with '*'", other.escape_ascii())),
        }
        self.spans.clear();
        let len = match self.requests.scan(rest, &NO_LIMITS, &mut self.spans) {
            Ok(Scan::Request { len }) => len,
            Ok(Scan::Partial) => return Ok(Step::NeedMore),
            Ok(Scan::Empty { .. } | Scan::Rewritten { .. }) => return Err("a command is malformed".into()),
            Err(error) => return Err(error.to_string().escape_debug().to_string()),
        };
        let request = Request::new(&rest[..len], &self.spans);
        let name = match identify(&request) {
            Some(command) if command.accepts(request.len()) => command.name,
            Some(command) => return Err(format!("{} has the wrong arguments", command.name)),
            None if self.takes_unknown => "",
            None => {
                let name = request.arg(0);
                return Err(format!("the command \"{}\" is unknown", name[..name.len().min(64)].escape_ascii()));
            }
        };
        match (name, in_multi) {
            ("multi", true) => return Err("a MULTI block starts inside another".into()),
            ("exec", false) => return Err("an EXEC has no MULTI".into()),
            ("multi", false) => {}
            ("exec", true) | (_, false) => self.whole = self.scanned + len,
            (_, true) => {}
        }
        Ok(Step::Advance(len))
    }

    fn take_whole(&mut self) -> Vec<u8> {
        let whole = std::mem::take(&mut self.whole);
        let rest = self.buffer.split_off(whole);
        let mut block = std::mem::replace(&mut self.buffer, rest);
        (self.offset, self.scanned) = (self.offset + whole as u64, self.scanned - whole);
        let within = self.inner_annotations.partition_point(|range| range.end <= whole);
        self.inner_annotations.drain(..within).rev().for_each(|range| drop(block.drain(range)));
        self.inner_annotations.iter_mut().for_each(|range| *range = range.start - whole..range.end - whole);
        block
    }

    fn damaged(&self, why: String) -> Flaw {
        Flaw::Damaged { sound_bytes: self.offset, offset: self.offset + self.scanned as u64, why }
    }
}

/// A damaged length makes all that follows it look like one unfinished command. It gives itself away by whole
/// commands that end exactly with the file, where a torn write ends at some chance byte.
fn ends_with_commands(tail: &[u8]) -> bool {
    let starts = (3..tail.len()).rev().filter(|&at| &tail[at - 2..=at] == b"\r\n*");
    starts.take(MAX_TRIES).any(|start| {
        let (last, mut spans) = (&tail[start..], Vec::new());
        let scan = RequestScanner::default().scan(last, &NO_LIMITS, &mut spans);
        scan == Ok(Scan::Request { len: last.len() }) && lookup(Request::new(last, &spans).arg(0)).is_some()
    })
}

#[cfg(test)]
mod tests {
    use kiloslot_proto::resp::write_command;

    use super::*;

    /// Commands are parted by `;`.
    fn log(text: &str) -> Vec<u8> {
        let mut bytes = Vec::new();
        for line in text.split(';') {
            match line.starts_with('#') {
                true => bytes.extend([line, "\r\n"].concat().bytes()),
                false => write_command(&mut bytes, &line.split(' ').map(str::as_bytes).collect::<Vec<_>>()),
            }
        }
        bytes
    }

    fn scan(bytes: &[u8]) -> (Vec<Block>, Option<Flaw>) {
        let (mut scanner, mut blocks) = (Scanner::new(bytes, 0), Vec::new());
        loop {
            match scanner.read() {
                Ok(Some(block)) => blocks.push(block),
                outcome => return (blocks, outcome.err()),
            }
        }
    }

    #[test]
    fn annotations_come_apart_from_commands() {
        let big = format!("SET big {}", "x".repeat(300_000));
        let (blocks, flaw) = scan(&log(&format!("SET a 1;#one;DEL a;MULTI;#TS:1;{big};#TS:2;EXEC")));
        let expected = [
            Block::Commands(log("SET a 1")),
            Block::Annotation("one".into()),
            Block::Commands(log("DEL a")),
            Block::Commands(log(&format!("MULTI;{big};EXEC"))),
        ];
        assert!(flaw.is_none() && blocks == expected);
    }

    #[test]
    fn a_log_cut_anywhere_is_whole_up_to_the_last_unit() {
        let units = ["SELECT 1", "#note", "MULTI;SET a 1;INCR a;EXEC", "RPUSH list * $"].map(log);
        let (file, ends) = (units.concat(), (0..=4).map(|count| units[..count].concat().len()));
        for cut in 0..=file.len() {
            let expected = ends.clone().filter(|&end| end <= cut).max().unwrap();
            match scan(&file[..cut]).1 {
                None => assert_eq!(cut, expected),
                Some(Flaw::Torn { sound_bytes }) => assert!(cut != expected && sound_bytes == expected as u64),
                Some(other) => panic!("cut at {cut}: {other}"),
            }
        }
    }

    #[test]
    fn damage_is_told_from_a_torn_tail() {
        for (middle, expected) in [
            (&b"garbage"[..], "starts with 'g'"),
            (&log("NOPE a"), "\"NOPE\" is unknown"),
            (&log("SET a"), "set has the wrong arguments"),
            (&log("EXEC"), "has no MULTI"),
            (b"*2\r\n$3\r\nDEL\r\n$1\r\naXY", "malformed"),
            (b"*2\r\n$3\r\nDEL\r\n$999999\r\na\r\n", "over further commands"),
        ] {
            let (blocks, flaw) = scan(&[&log("SET a 1"), middle, &log("SET b 2")].concat());
            let flaw = flaw.expect(expected).to_string();
            assert!(flaw.starts_with("damage at offset 27: ") && flaw.contains(expected), "{flaw}");
            assert_eq!(blocks, [Block::Commands(log("SET a 1"))]);
        }
    }
}
