//! Round trips, layouts that only other versions of Redis write, and damaged input.

use std::io::BufReader;

use kiloslot_store::stream::{ConsumerGroup, Stream, StreamId};
use kiloslot_store::{Bloom, BloomOptions, Entry, Hash, Held, Key, List, Packing, Set, SortedSet, Value};

use super::checksum::Checksum;
use super::format::kind;
use super::*;
use crate::usage::Usage;

fn options() -> LoadOptions {
    LoadOptions { read: ReadOptions::default(), databases: 4, now: 1_000, usage: Usage::Recency, drop_expired: false }
}

fn load_bytes(mut file: &[u8]) -> Result<Loaded, Error> {
    load(&mut file, options())
}

/// A version 11 file around `body`.
fn file(body: &[u8]) -> Vec<u8> {
    let summed = [b"REDIS0011", body, b"\xff"].concat();
    [&summed[..], &Checksum::of(&summed).to_le_bytes()].concat()
}

fn shown(entry: &Entry) -> String {
    let text = |bytes: &[u8]| bytes.escape_ascii().to_string();
    let mut parts: Vec<String> = match entry.held() {
        Held::String(string) => return text(string),
        Held::Collection(Value::List(list)) => list.iter().map(|element| text(&element)).collect(),
        Held::Collection(Value::Set(set)) => set.iter().map(|member| text(&member)).collect(),
        Held::Collection(Value::Hash(hash)) => {
            let deadline = |field: &[u8]| hash.deadline(field).map(|at| format!("@{at}")).unwrap_or_default();
            hash.iter().map(|(field, value)| text(&field) + "=" + &text(&value) + &deadline(&field)).collect()
        }
        Held::Collection(Value::SortedSet(set)) => {
            // A small set may load in the compact form, which has no negative zero.
            let stored =
                |score: f64| if set.len() <= Packing::default().sorted_set.entries { score + 0.0 } else { score };
            set.iter().map(|(member, score)| format!("{}={:?}", text(&member), stored(score))).collect()
        }
        Held::Collection(Value::Stream(stream)) => shown_stream(stream),
        Held::Collection(Value::Bloom(filter)) => filter
            .layers()
            .iter()
            .map(|layer| format!("{:?}={:?}", filter.options(), (layer.items, &layer.pages)))
            .collect(),
    };
    if matches!(entry.held(), Held::Collection(value) if value.encoding() == "hashtable") {
        parts.sort();
    }
    parts.join(" ")
}

fn shown_stream(stream: &Stream) -> Vec<String> {
    let log = &stream.log;
    let mut parts = vec![format!("{:?}", (log.last_id, log.max_deleted_id, log.entries_added))];
    parts.extend(log.after(StreamId::MIN).map(|entry| format!("{:?}={:?}", entry.id, Vec::from_iter(entry.fields()))));
    for (name, group) in stream.groups.iter() {
        parts.push(format!("{:?}", (name, group.last_id, group.entries_read)));
        parts.extend(group.pending().iter().map(|(id, it)| format!("{:?}", (id, &it.consumer, it.time, it.count))));
        parts.extend(group.consumers().iter().map(|(name, it)| format!("{:?}", (name, it.seen_at, it.pending_len()))));
    }
    parts
}

fn any_stream(strings: &[Vec<u8>]) -> Stream {
    let (mut stream, mut group) = (Stream::default(), ConsumerGroup::default());
    for (ms, string) in (1..).zip(strings) {
        let (id, consumer) = (StreamId { ms, sequence: u64::MAX / ms }, [ms as u8 % 3]);
        stream.log.append(id, &[[&consumer, string]], Packing::default());
        group.advance(id, &stream.log);
        group.see(&consumer, 7);
        group.assign(id, &consumer, 9, ms);
    }
    stream.log.remove(StreamId { ms: 1, sequence: u64::MAX });
    stream.groups.insert(b"group"[..].into(), group);
    stream
}

fn contents(keyspace: &Keyspace) -> Vec<(usize, Vec<u8>, Option<i64>, String)> {
    let mut all = Vec::new();
    for (db, database) in keyspace.databases().iter().enumerate() {
        let entries = database.slots().flat_map(|(_, slot)| slot.entries().iter());
        all.extend(entries.map(|entry| (db, entry.key().to_vec(), entry.deadline(), shown(entry))));
    }
    all.sort();
    all
}

fn any_string(random: &mut fastrand::Rng, max_len: usize) -> Vec<u8> {
    match random.u8(..4) {
        0 => (random.i64(..) >> random.u32(..64)).to_string().into_bytes(),
        1 => vec![random.u8(..); random.usize(..max_len)],
        _ => (0..random.usize(..max_len)).map(|_| random.u8(..)).collect(),
    }
}

/// Every type, at sizes up to `scale`.
fn any_snapshot(seed: u64, keys: usize, scale: usize) -> Snapshot {
    let (mut random, packing) = (fastrand::Rng::with_seed(seed), Packing::default());
    let mut snapshot = Snapshot { keyspace: Keyspace::new(4), functions: vec![b"#!lua".into()], aux: Aux::default() };
    snapshot.aux.push("repl-offset", "12345");
    for number in 0..keys {
        let (name, deadline) = (format!("key:{number}"), random.bool().then(|| random.i64(1..)));
        let (count, max_len) = (1 + random.usize(..scale) / random.usize(1..9), random.usize(1..100));
        let strings: Vec<_> = (0..count).map(|_| any_string(&mut random, max_len)).collect();
        let mut score = || random.choice([0.0, -0.0, 1.5, -7.0, 1e300, 2f64.powi(63), f64::INFINITY, 0.1]).unwrap();
        let value = match number % 8 {
            0 => Some(Value::List(List::from_elements(&strings))),
            1 => Some(Value::Set(Set::from_members(&strings, packing.set_integers))),
            2 => Some(Value::Set(Set::from_members(&[number.pow(5).to_string(), "-3".into()], packing.set_integers))),
            3 => Some(Value::Hash(Hash::from_pairs(&Vec::from_iter(strings.iter().zip(&strings)), packing.hash))),
            4 => {
                let pairs: Vec<_> = strings.iter().map(|member| (member, score())).collect();
                Some(Value::SortedSet(SortedSet::from_pairs(&pairs, packing.sorted_set)))
            }
            5 => Some(Value::Stream(any_stream(&strings))),
            6 => {
                let mut filter = Bloom::new(BloomOptions { capacity: 5, ..Default::default() }).unwrap();
                strings.iter().for_each(|item| _ = filter.insert(item));
                Some(Value::Bloom(filter))
            }
            _ => None,
        };
        let entry = match value {
            Some(value) => Entry::collection(name.as_bytes(), value, deadline),
            None => Entry::from_vec(name.as_bytes(), any_string(&mut random, scale * scale), deadline),
        };
        snapshot.keyspace[random.usize(..4)].insert(Key::new(name.as_bytes()), entry);
    }
    snapshot
}

fn written(snapshot: &Snapshot, options: WriteOptions) -> Vec<u8> {
    let mut file = Vec::new();
    assert_eq!(snapshot.clone().write_to(&mut file, options).unwrap(), file.len() as u64);
    file
}

#[test]
fn the_checksum_is_the_one_that_redis_uses() {
    assert_eq!(Checksum::of(b"123456789"), 0xe9c6_d914_c4b8_d9ca);
}

#[test]
fn a_snapshot_comes_back_and_what_follows_it_stays_unread() {
    let snapshot = any_snapshot(1, 60, 700);
    for (compress, read_bytes) in [(true, 7), (false, 1 << 20)] {
        let stream = [written(&snapshot, WriteOptions { compress, ..Default::default() }), b"after".into()].concat();
        let mut source = BufReader::with_capacity(read_bytes, &stream[..]);
        let loaded = load(&mut source, options()).unwrap();
        assert_eq!(contents(&loaded.snapshot.keyspace), contents(&snapshot.keyspace));
        assert_eq!(loaded.snapshot.functions, snapshot.functions);
        assert_eq!(loaded.snapshot.aux.integer("repl-offset"), Some(12345));
        assert_eq!(loaded.bytes as usize, stream.len() - 5);
        assert_eq!(std::io::read_to_string(source).unwrap(), "after");
    }
}

#[test]
fn a_payload_comes_back() {
    let snapshot = any_snapshot(2, 60, 100);
    for entry in snapshot.keyspace[0].slots().flat_map(|(_, slot)| slot.entries().iter()) {
        let mut payload = dump(entry.held(), true);
        assert!(is_sealed(&payload));
        assert_eq!(shown(&restore(&payload, b"k", None, ReadOptions::default()).unwrap()), shown(entry));
        payload[1] ^= 1;
        assert!(!is_sealed(&payload));
    }
    assert_eq!(restore_functions(&dump_functions(["a", "b"], true), ReadOptions::default()).unwrap(), [b"a", b"b"]);
}

#[test]
fn the_layouts_of_other_versions_load() {
    let ziplist = b"\x17\x17\0\0\0\x13\0\0\0\x04\0\0\x01a\x03\xf3\x02\x02bb\x04\xfe\x80\xff";
    let cases: [(u8, &[u8], &str); 11] = [
        (kind::EXPIRING_HASH_1, b"\x02\x00\x01a\x01b\x3f\x01c\x01d", "a=b c=d@63"),
        (kind::EXPIRING_HASH_LISTPACK_1, b"\x0f\x0f\0\0\0\x03\0\x81a\x02\x81b\x02\x07\x01\xff", "a=b@7"),
        (kind::LIST, b"\x02\x01a\xc0\x07", "a 7"),
        (kind::LIST_ZIPLIST, ziplist, "a 2 bb -128"),
        (kind::LIST_OF_ZIPLISTS, &[b"\x02", &ziplist[..], ziplist].concat(), "a 2 bb -128 a 2 bb -128"),
        (kind::LIST_OF_NODES, b"\x01\x01\x03big", "big"),
        (kind::HASH_ZIPLIST, ziplist, "a=2 bb=-128"),
        (kind::HASH_ZIPMAP, b"\x09\x01\x01f\x01\x02v..\xff", "f=v"),
        (kind::SORTED_SET_ZIPLIST, ziplist, "bb=-128.0 a=2.0"),
        (kind::SORTED_SET_TEXT_SCORES, b"\x02\x01a\x031.5\x01b\xff", "b=-inf a=1.5"),
        (kind::SET_LISTPACK, b"\x0d\x0d\0\0\0\x02\0\x81x\x02\xdf\xff\x02\xff", "-1 x"),
    ];
    for (kind, value, expected) in cases {
        let loaded = load_bytes(&file(&[&[0xfd, 9, 0, 0, 0, 0xf8, 5, kind, 1, b'k'], value].concat())).unwrap();
        assert_eq!(contents(&loaded.snapshot.keyspace), [(0, b"k".into(), Some(9_000), expected.into())], "{kind}");
    }
}

#[test]
fn what_cannot_be_held_is_refused_by_name() {
    let cases: [(&[u8], &str); 9] = [
        (
            &file(b"\x07\x01k\x81\x45\xe2\x52\x38\xdf\x91\x2c\x03"),
            "module type ReJSON-RL, at offset 9, in the key \"k\"",
        ),
        (&file(b"\xf7\x81\x45\xe2\x52\x38\xdf\x91\x2c\x03"), "data of the module ReJSON-RL"),
        (&file(b"\x1c\x01k"), "a value of the type array, at offset 9, in the key \"k\""),
        (&file(b"\xfe\x04\x00\x01k\x01v"), "database 4, since `databases` is 4"),
        (&file(b"\x00\x01k\x01v\x00\x01k\x01v"), "a key occurs twice, at offset 14"),
        (&file(b"\x02\x01k\x02\x01m\x01m"), "a member or field occurs twice"),
        (&file(b"\x00\x01k\x81\x7f\0\0\0\0\0\0\0"), "a string of 9151314442816847872 bytes"),
        (b"REDIS0020\x40\x01k", "the unknown type 64, at offset 9, in the key \"k\""),
        (b"VALKEY081\x17\x01k", "Valkey's unknown type 23"),
    ];
    for (file, expected) in cases {
        let error = load_bytes(file).err().expect(expected).to_string();
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn expired_keys_are_dropped_only_on_request() {
    let file = file(b"\xfc\x09\0\0\0\0\0\0\0\x00\x01k\x01v");
    assert_eq!(load_bytes(&file).unwrap().snapshot.keyspace.len(), 1);
    let loaded = load(&mut &file[..], LoadOptions { drop_expired: true, ..options() }).unwrap();
    assert_eq!((loaded.snapshot.keyspace.len(), loaded.expired_keys), (0, 1));
}

#[test]
fn a_file_cut_or_changed_anywhere_is_an_error() {
    let file = written(&any_snapshot(3, 8, 8), WriteOptions::default());
    for offset in 0..file.len() {
        assert!(matches!(load_bytes(&file[..offset]), Err(Error { fault: Fault::Truncated, .. })), "{offset}");
        for change in [0x01, 0x40, 0x80, 0xff] {
            let mut changed = file.clone();
            changed[offset] ^= change;
            assert!(load_bytes(&changed).is_err(), "{offset} {change}");
        }
    }
}

#[test]
fn the_sinks_error_stops_the_writer() {
    let mut small = [0; 100];
    let error = any_snapshot(4, 60, 700).write_to(&mut &mut small[..], WriteOptions::default()).unwrap_err();
    assert_eq!(error.kind(), std::io::ErrorKind::WriteZero);
}
