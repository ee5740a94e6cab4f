//! Why an RDB file or a payload cannot be read.

use std::{fmt, io};

pub type Result<T, E = Fault> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("the data ends too soon")]
    Truncated,
    #[error("this is not an RDB file")]
    NotRdb,
    #[error("the checksum does not match the data")]
    Checksum,
    #[error("damaged data: {0}")]
    Corrupt(&'static str),
    /// Sound data, which this server cannot hold.
    #[error("cannot load {0}")]
    Unsupported(String),
    /// The same, and it has been stepped over.
    #[error("cannot load {0}")]
    Skipped(String),
}

/// A fault, and where it was found.
#[derive(Debug)]
pub struct Error {
    pub fault: Fault,
    /// Where the record that holds the fault starts. All before it was read.
    pub offset: u64,
    pub key: Option<Vec<u8>>,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, at offset {}", self.fault, self.offset)?;
        match &self.key {
            Some(key) => write!(f, ", in the key \"{}\"", key[..key.len().min(200)].escape_ascii()),
            None => Ok(()),
        }
    }
}

impl std::error::Error for Error {}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match &error.fault {
            Fault::Io(cause) => cause.kind(),
            Fault::Truncated => io::ErrorKind::UnexpectedEof,
            _ => io::ErrorKind::InvalidData,
        };
        io::Error::new(kind, error)
    }
}

#[inline]
pub fn ensure(holds: bool, otherwise: &'static str) -> Result<()> {
    if holds { Ok(()) } else { Err(Fault::Corrupt(otherwise)) }
}
