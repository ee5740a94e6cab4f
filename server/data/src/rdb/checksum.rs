//! Redis's CRC-64.

use crc_fast::{CrcAlgorithm, Digest};

#[derive(Clone)]
pub struct Checksum(Digest);

impl Checksum {
    pub fn new() -> Self {
        Checksum(Digest::new(CrcAlgorithm::Crc64Redis))
    }

    pub fn of(bytes: &[u8]) -> u64 {
        crc_fast::checksum(CrcAlgorithm::Crc64Redis, bytes)
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    pub fn value(&self) -> u64 {
        self.0.finalize()
    }
}
