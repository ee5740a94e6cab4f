//! The buffers against a plain vector, under seeded random use.

use std::io::{self, IoSlice, Write};

use bytes::Bytes;
use kiloslot_proto::buffer::{OutputQueue, ReadBuffer};
use kiloslot_proto::resp::{Protocol, Reply};

/// A socket that takes `room` more bytes.
struct Sink {
    taken: Vec<u8>,
    room: usize,
}

impl Write for Sink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[IoSlice::new(bytes)])
    }

    fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        let before = self.room;
        for slice in slices {
            let count = slice.len().min(self.room);
            self.taken.extend_from_slice(&slice[..count]);
            self.room -= count;
        }
        if before == 0 { Err(io::ErrorKind::WouldBlock.into()) } else { Ok(before - self.room) }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Gives pieces of a fixed noise whose sizes spread from nothing to half a megabyte.
struct Pieces(fastrand::Rng, Bytes);

impl Pieces {
    fn new() -> Self {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut noise = vec![0; 1 << 20];
        rng.fill(&mut noise);
        Self(rng, noise.into())
    }

    fn size(&mut self) -> usize {
        let bits = self.0.u32(0..20);
        self.0.usize(..1 << bits)
    }

    fn piece(&mut self) -> Bytes {
        let (start, len) = (self.size(), self.size());
        self.1.slice(start..start + len)
    }
}

#[test]
fn the_output_queue_sends_what_was_written() {
    let mut pieces = Pieces::new();
    let (mut queue, mut model) = (OutputQueue::default(), Vec::new());
    let mut sink = Sink { taken: Vec::new(), room: 0 };
    for _ in 0..3000 {
        let (piece, action) = (pieces.piece(), pieces.0.u8(0..5));
        if action < 3 {
            for mut out in [Reply::queued(&mut queue, Protocol::Resp2), Reply::new(&mut model, Protocol::Resp2)] {
                let (mark, deferred) = (out.mark(), out.defer());
                if action == 0 {
                    out.bulk(&piece)
                } else {
                    out.shared_bulk(piece.clone())
                }
                out.close_array(deferred, 1);
                if action == 2 {
                    out.truncate(mark);
                }
            }
        } else {
            let end = queue.sent_bytes() + pieces.size() as u64 * 8;
            sink.room = pieces.size() * 8;
            let done = queue.write_up_to(&mut sink, end).unwrap();
            assert_eq!(done, queue.sent_bytes() == end.min(model.len() as u64));
            assert!(queue.sent_bytes() <= end);
        }
        assert_eq!((queue.sent_bytes(), queue.queued_bytes()), (sink.taken.len() as u64, model.len() as u64));
    }
    sink.room = usize::MAX;
    assert!(queue.write_to(&mut sink).unwrap());
    assert!(sink.taken == model);
}

#[test]
fn a_big_value_is_not_copied() {
    let (value, mut queue) = (Bytes::from(vec![7; 100_000]), OutputQueue::default());
    Reply::queued(&mut queue, Protocol::Resp2).shared_bulk(value.clone());
    assert_eq!(queue.chunks().nth(1).unwrap().as_ptr(), value.as_ptr());
}

#[test]
fn the_read_buffer_yields_what_was_read_and_shrinks() {
    let mut pieces = Pieces::new();
    let (mut buffer, mut model) = (ReadBuffer::default(), Vec::new());
    for _ in 0..3000 {
        let (piece, count) = (pieces.piece(), (pieces.size() * 4).min(model.len()));
        match pieces.0.u8(0..4) {
            0 => {
                buffer.extend(&piece);
                model.extend_from_slice(&piece);
            }
            1 => {
                let count = buffer.read_from(&mut &piece[..], 100).unwrap();
                assert!(count >= piece.len().min(100));
                model.extend_from_slice(&piece[..count]);
            }
            2 => assert!(buffer.take(count) == model.drain(..count).as_slice()),
            _ => {
                buffer.consume(count);
                model.drain(..count);
            }
        }
        assert!(buffer.bytes() == model);
    }
    buffer.extend(&pieces.1);
    buffer.consume(buffer.len());
    assert_eq!(buffer.capacity(), 0);
}
