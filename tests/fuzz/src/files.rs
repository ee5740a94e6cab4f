//! RDB files, and the AOF's commands and manifest.

use kiloslot_server::disk::aof::{Block, Flaw, Manifest, Scanner};
use kiloslot_server::rdb::{self, LoadOptions, ReadOptions, Snapshot, WriteOptions};
use kiloslot_server::usage::Usage;

use crate::{Target, data, seeds};

pub const RDB: Target = Target {
    name: "rdb",
    run: snapshot,
    seeds: || {
        let mut snapshot =
            Snapshot { keyspace: data::sample(), functions: vec![b"#!lua".into()], ..Snapshot::default() };
        snapshot.aux.push("repl-offset", "300");
        vec![written(snapshot), b"REDIS0004\xfe\x01\xfd\x01\0\0\0\xf8\x05\xf9\x01\x00\x01k\xc1\x01\x02\xff".into()]
    },
};

pub const AOF: Target = Target {
    name: "aof",
    run: log,
    seeds: || {
        seeds(&[
            b"#TS:1\r\n*1\r\n$5\r\nMULTI\r\n#a\r\n*2\r\n$3\r\nDEL\r\n$1\r\na\r\n*1\r\n$4\r\nEXEC\r\n*1\r\n$4\r\nPING\r\n",
            b"# note\nfile a.1.base.rdb seq 1 type b\nfile \"b c\" seq 1 type h\nfile d seq 2 type i\n",
        ])
    },
};

fn written(snapshot: Snapshot) -> Vec<u8> {
    let mut file = Vec::new();
    snapshot.write_to(&mut file, WriteOptions::default()).unwrap();
    file
}

/// What loads can be written, and loads again.
fn snapshot(mut input: &[u8]) {
    let read = ReadOptions { verify_checksum: false, ..ReadOptions::default() };
    let options = LoadOptions { read, databases: 2, now: 1_000, usage: Usage::Recency, drop_expired: false };
    if let Ok(loaded) = rdb::load(&mut input, options) {
        let keys = loaded.snapshot.keyspace.len();
        let again =
            rdb::load(&mut &written(loaded.snapshot)[..], LoadOptions { read: ReadOptions::default(), ..options });
        assert_eq!(again.map(|loaded| loaded.snapshot.keyspace.len()).map_err(|error| error.to_string()), Ok(keys));
    }
}

/// A log that is cut where the scanner says gives the same commands, and has no flaw.
fn log(input: &[u8]) {
    let _ = Manifest::parse(input);
    if let (commands, Some(Flaw::Torn { sound_bytes } | Flaw::Damaged { sound_bytes, .. })) = scan(input) {
        let (again, flaw) = scan(&input[..sound_bytes as usize]);
        assert!(flaw.is_none() && again == commands);
    }
}

fn scan(input: &[u8]) -> (Vec<u8>, Option<Flaw>) {
    let (mut scanner, mut commands) = (Scanner::new(input, 0), Vec::new());
    loop {
        match scanner.read() {
            Ok(Some(Block::Commands(bytes))) => commands.extend(bytes),
            Ok(Some(Block::Annotation(_))) => {}
            outcome => return (commands, outcome.err()),
        }
    }
}
