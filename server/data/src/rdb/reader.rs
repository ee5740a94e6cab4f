//! Reads an RDB file as a stream of items.

use std::io::BufRead;

use kiloslot_store::{Entry, Packing};

use super::decode::Decoder;
use super::error::{Error, Fault, Result};
use super::format::{
    FIRST_VALKEY_VERSION, FIRST_VERSION_WITH_CHECKSUM, MAGIC, VALKEY_MAGIC, module_name, opcode, version,
};
use super::input::Input;
use super::unknown::skip_module_data;

#[derive(Clone, Copy)]
pub struct ReadOptions {
    pub packing: Packing,
    /// Holds for keys, elements and packed blobs too. At most `u32::MAX`.
    pub max_string_bytes: usize,
    /// For the names and values of one stream. A node holds its names once for all entries, so a megabyte of it can
    /// stand for a hundred gigabytes.
    pub max_stream_bytes: usize,
    pub verify_checksum: bool,
    /// What we cannot hold is an [`Item::Unknown`], as far as its end can be found.
    pub skips_unknown: bool,
}

impl ReadOptions {
    pub fn new(packing: Packing) -> Self {
        ReadOptions {
            packing,
            max_string_bytes: u32::MAX as usize,
            max_stream_bytes: usize::MAX,
            verify_checksum: true,
            skips_unknown: false,
        }
    }
}

impl Default for ReadOptions {
    fn default() -> Self {
        ReadOptions::new(Packing::default())
    }
}

pub enum Item {
    Aux {
        name: Vec<u8>,
        value: Vec<u8>,
    },
    /// The source of a function library.
    Function(Vec<u8>),
    Key {
        db: usize,
        entry: Entry,
        hint: Option<Hint>,
    },
    /// Without a key, it is what a module keeps beside the keys.
    Unknown {
        db: usize,
        key: Option<Vec<u8>>,
        what: String,
    },
}

/// How much a key had been used, if its server was evicting by use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hint {
    IdleSeconds(u64),
    Frequency(u8),
}

/// Items are handed out before the checksum at the end is known: only the last [`Reader::read`] vouches for them.
pub struct Reader<'a> {
    input: Input<'a>,
    decoder: Decoder,
    options: ReadOptions,
    version: u16,
    database: usize,
    /// Where the item in hand starts, and its key once that has been read.
    start: u64,
    key: Vec<u8>,
    in_key: bool,
    ended: bool,
}

impl<'a> Reader<'a> {
    /// Reads the header. Nothing past the file's end is ever taken from `source`.
    pub fn new(source: &'a mut dyn BufRead, options: ReadOptions) -> Result<Self, Error> {
        let mut input = Input::new(source, options.max_string_bytes);
        let version = read_header(&mut input).map_err(|fault| Error { fault, offset: 0, key: None })?;
        let (decoder, key) = (Decoder::new(options, version), Vec::new());
        Ok(Reader { input, decoder, options, version, database: 0, start: 0, key, in_key: false, ended: false })
    }

    pub fn version(&self) -> u16 {
        self.version
    }

    /// A version in which we can write whatever this file holds.
    pub fn version_to_write(&self) -> u16 {
        match self.version {
            ..version::FIELD_DEADLINES => version::PLAIN,
            FIRST_VALKEY_VERSION.. => version::FIELD_DEADLINES,
            version => version.min(version::RELEASED_ENTRIES),
        }
    }

    /// How many bytes have been read.
    pub fn offset(&self) -> u64 {
        self.input.offset()
    }

    /// The next item, or `None` at the end of a sound file. After an error there is no going on.
    #[inline]
    pub fn read(&mut self) -> Result<Option<Item>, Error> {
        if self.ended {
            return Ok(None);
        }
        self.item().map_err(|fault| self.locate(fault))
    }

    /// The name of the key that was read last.
    #[inline]
    pub fn key(&self) -> &[u8] {
        &self.key
    }

    /// Blames a fault on the item that was read last.
    pub fn locate(&self, fault: Fault) -> Error {
        Error { fault, offset: self.start, key: self.in_key.then(|| self.key.clone()) }
    }

    #[inline]
    fn item(&mut self) -> Result<Option<Item>> {
        let (mut deadline, mut hint, input) = (None, None, &mut self.input);
        loop {
            if deadline.is_none() && hint.is_none() {
                (self.start, self.in_key) = (input.offset(), false);
            }
            match input.byte()? {
                kind @ ..opcode::KEY_METADATA => {
                    self.key.clear();
                    input.append_string(&mut self.key)?;
                    self.in_key = true;
                    match self.decoder.entry(input, kind, &self.key, deadline) {
                        Ok(Some(entry)) => return Ok(Some(Item::Key { db: self.database, entry, hint })),
                        Ok(None) => (deadline, hint) = (None, None),
                        Err(Fault::Skipped(what)) => {
                            return Ok(Some(Item::Unknown { db: self.database, key: Some(self.key.clone()), what }));
                        }
                        Err(fault) => return Err(fault),
                    }
                }
                opcode::DEADLINE_MS => deadline = Some(input.millis()?),
                opcode::DEADLINE_SECONDS => deadline = Some(i64::from(i32::from_le_bytes(input.array()?)) * 1000),
                opcode::IDLE => hint = Some(Hint::IdleSeconds(input.length()?)),
                opcode::FREQUENCY => hint = Some(Hint::Frequency(input.byte()?)),
                opcode::DATABASE => self.database = usize::try_from(input.length()?).unwrap_or(usize::MAX),
                opcode::DATABASE_SIZES => (0..2).try_for_each(|_| input.length().map(drop))?,
                opcode::SLOT_SIZES => (0..3).try_for_each(|_| input.length().map(drop))?,
                opcode::AUX => return Ok(Some(Item::Aux { name: input.string()?, value: input.string()? })),
                opcode::FUNCTION => return Ok(Some(Item::Function(input.string()?))),
                opcode::RELEASE_CANDIDATE_FUNCTION => {
                    return Err(Fault::Unsupported("a function saved by a release candidate of Redis 7.0".into()));
                }
                opcode::KEY_METADATA if self.version >= FIRST_VALKEY_VERSION => {
                    return Err(Fault::Unsupported("slots that Valkey was still importing".into()));
                }
                opcode::KEY_METADATA => return Err(Fault::Unsupported("what a module has attached to a key".into())),
                opcode::MODULE_AUX => {
                    let what = format!("data of the module {}", module_name(input.length()?));
                    return match self.options.skips_unknown {
                        true => skip_module_data(input).map(|()| Some(Item::Unknown { db: 0, key: None, what })),
                        false => Err(Fault::Unsupported(what)),
                    };
                }
                opcode::END => return self.end().map(|()| None),
            }
        }
    }

    fn end(&mut self) -> Result<()> {
        if self.version >= FIRST_VERSION_WITH_CHECKSUM {
            let (computed, stored) = (self.input.checksum(), u64::from_le_bytes(self.input.array()?));
            // A server with `rdbchecksum no` stores zero.
            if self.options.verify_checksum && stored != 0 && stored != computed {
                return Err(Fault::Checksum);
            }
        }
        self.input.release();
        self.ended = true;
        Ok(())
    }
}

fn read_header(input: &mut Input) -> Result<u16> {
    let header: [u8; 9] = input.array()?;
    let digits = header.strip_prefix(MAGIC).or(header.strip_prefix(VALKEY_MAGIC));
    let digits = digits.filter(|digits| digits.iter().all(u8::is_ascii_digit)).ok_or(Fault::NotRdb)?;
    let version = digits.iter().fold(0, |number, digit| number * 10 + u16::from(digit - b'0'));
    if version > 0 { Ok(version) } else { Err(Fault::NotRdb) }
}
