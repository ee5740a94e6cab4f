//! The scanners and the writer, held against redis-protocol with frames split at every byte.

use kiloslot_proto::resp::{
    Limits, OwnedRequest, Protocol, ProtocolError, Reply, ReplyScanner, Request, RequestScanner, Scan, scan_keyed,
    scan_scalar, write_command, write_header,
};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use redis_protocol::{resp2, resp3};

type Args = Vec<Vec<u8>>;

/// Scans a stream that arrives `step` bytes at a time.
fn requests(stream: &[u8], step: usize, limits: &Limits) -> Result<Vec<Args>, ProtocolError> {
    let (mut scanner, mut spans, mut found) = (RequestScanner::default(), Vec::new(), Vec::new());
    let (mut start, mut end) = (0, 0);
    loop {
        let (input, first) = (&stream[start..end], spans.len());
        let mut keep = |request: Request<'_>| {
            let mut rewritten = Vec::new();
            request.write_to(&mut rewritten);
            assert_eq!(rewritten, request.frame());
            found.push(request.args().map(<[u8]>::to_vec).collect());
        };
        match scanner.scan(input, limits, &mut spans)? {
            Scan::Request { len } => {
                keep(Request::new(&input[..len], &spans[first..]));
                start += len;
                continue;
            }
            Scan::Rewritten { len, request } => {
                keep(request.request());
                start += len;
            }
            Scan::Empty { len } => start += len,
            Scan::Partial if end == stream.len() => return Ok(found),
            Scan::Partial => end = stream.len().min(end.saturating_add(step)),
        }
        assert_eq!(spans.len(), first);
    }
}

/// Line ends, type bytes and digits are frequent, since those could fool a scanner.
fn tricky_bytes(max_len: usize) -> impl Strategy<Value = Vec<u8>> {
    vec(prop_oneof![prop::sample::select(&b"\r\n\r\n$*-+:%012 \"'\\x"[..]), any::<u8>()], 0..max_len)
}

#[derive(Clone, Debug)]
enum Value {
    Null,
    Boolean(bool),
    Integer(i64),
    Double(i32),
    Big(u64),
    Simple(String),
    Error(String),
    Bulk(Vec<u8>),
    Verbatim(Vec<u8>),
    Array(Vec<Value>),
    Deferred(Vec<Value>),
    Set(Vec<i64>),
    Map(Vec<Value>),
}

impl Value {
    fn any() -> impl Strategy<Value = Self> {
        let leaf = prop_oneof![
            Just(Self::Null),
            any::<bool>().prop_map(Self::Boolean),
            any::<i64>().prop_map(Self::Integer),
            any::<i32>().prop_map(Self::Double),
            any::<u64>().prop_map(Self::Big),
            "[a-z$*\r\n ]{0,12}".prop_map(Self::Simple),
            "[a-z$*\r\n ]{0,12}".prop_map(Self::Error),
            tricky_bytes(120).prop_map(Self::Bulk),
            tricky_bytes(20).prop_map(Self::Verbatim),
            vec(any::<i64>(), 0..4).prop_map(Self::Set),
        ];
        leaf.prop_recursive(4, 40, 12, |inner| {
            prop_oneof![
                vec(inner.clone(), 0..12).prop_map(Self::Array),
                vec(inner.clone(), 0..12).prop_map(Self::Deferred),
                vec(inner, 0..4).prop_map(Self::Map),
            ]
        })
    }

    fn write(&self, out: &mut Reply<'_>) {
        match self {
            Self::Null => out.null(),
            Self::Boolean(value) => out.boolean(*value),
            Self::Integer(value) => out.integer(*value),
            Self::Double(value) => out.double_text(format!("{value}.5")),
            Self::Big(value) => out.big_number(format!("{value}000")),
            Self::Simple(text) => out.simple(text),
            Self::Error(text) => out.error(text),
            Self::Bulk(bytes) => out.bulk(bytes),
            Self::Verbatim(bytes) => out.verbatim(bytes),
            Self::Array(items) => {
                out.array(items.len());
                items.iter().for_each(|item| item.write(out));
            }
            Self::Deferred(items) => {
                let deferred = out.defer();
                items.iter().for_each(|item| item.write(out));
                out.close_array(deferred, items.len());
            }
            Self::Set(members) => {
                out.set(members.len());
                members.iter().for_each(|&member| out.integer(member));
            }
            Self::Map(values) => {
                out.map(values.len());
                for (key, value) in values.iter().enumerate() {
                    out.count(key);
                    value.write(out);
                }
            }
        }
    }
}

proptest! {
    #![proptest_config(Config { cases: 200, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn requests_match_redis_protocol(pipeline in vec(vec(tricky_bytes(130), 1..13), 1..4), step in 2..200usize) {
        let mut stream = Vec::new();
        for args in &pipeline {
            let start = stream.len();
            write_command(&mut stream, &args.iter().map(Vec::as_slice).collect::<Vec<_>>());
            let expected = args.iter().cloned().map(resp2::types::OwnedFrame::BulkString).collect();
            let expected = (resp2::types::OwnedFrame::Array(expected), stream.len() - start);
            prop_assert_eq!(resp2::decode::decode(&stream[start..]).unwrap(), Some(expected));
        }
        for step in [1, step, usize::MAX] {
            prop_assert_eq!(requests(&stream, step, &Limits::DEFAULT), Ok(pipeline.clone()));
        }
    }

    #[test]
    fn damaged_requests_scan_the_same_however_they_arrive(noise in tricky_bytes(6), at in 0..30usize, cut in 0..3usize) {
        let mut stream = b"*2\r\n$3\r\nGET\r\n$10\r\n0123456789\r\nECHO 'a b'\r\n".to_vec();
        stream.splice(at..at + cut, noise);
        prop_assert_eq!(requests(&stream, 1, &Limits::DEFAULT), requests(&stream, usize::MAX, &Limits::DEFAULT));
    }

    #[test]
    fn the_quick_look_at_a_request_agrees_with_the_scanner(noise in tricky_bytes(3), at in 0..40usize, cut in 0..2usize) {
        let mut stream = b"*3\r\n$3\r\nSET\r\n$10\r\n0123456789\r\n$1\r\nv\r\nPING\r\n".to_vec();
        stream.splice(at..at + cut, noise);
        for input in (0..=stream.len()).map(|end| &stream[..end]) {
            let mut spans = Vec::new();
            let expected = match RequestScanner::default().scan(input, &Limits::DEFAULT, &mut spans) {
                Ok(Scan::Request { len }) if spans.len() > 1 => Some((Request::new(input, &spans), len)),
                _ => None,
            };
            let expected = expected.map(|(request, len)| ((request.arg(0).to_vec(), request.len()), request.arg(1), len));
            let found = scan_keyed(input, |name, count| Some((name.to_vec(), count)));
            prop_assert_eq!(found.map(|it| (it.command, it.key, it.len)), expected);
        }
    }

    #[test]
    fn numbers_of_every_length_are_written_in_decimal(number: usize, shift in 0..64u32) {
        let power = 10usize.pow(shift % 19);
        for number in [number >> shift, power, power - 1] {
            let mut out = b"x".to_vec();
            write_header(&mut out, b':', number);
            prop_assert_eq!(out, format!("x:{number}\r\n").into_bytes());
        }
    }

    #[test]
    fn replies_end_where_redis_protocol_says(value in Value::any(), is_resp3: bool) {
        let mut stream = Vec::new();
        value.write(&mut Reply::new(&mut stream, if is_resp3 { Protocol::Resp3 } else { Protocol::Resp2 }));
        let len = stream.len();
        stream.extend_from_slice(b"+next\r\n");
        let decoded_len = match is_resp3 {
            true => resp3::decode::complete::decode(&stream).unwrap().unwrap().1,
            false => resp2::decode::decode(&stream).unwrap().unwrap().1,
        };
        prop_assert_eq!(decoded_len, len);
        let mut scanner = ReplyScanner::default();
        for end in 0..len {
            prop_assert_eq!(scanner.scan(&stream[..end]), Ok(None));
            prop_assert!(scanner.announced_len() <= len && scan_scalar(&stream[..end]).is_none());
        }
        prop_assert_eq!(scanner.scan(&stream[..len]), Ok(Some(len)));
        prop_assert_eq!(scanner.scan(&stream), Ok(Some(len)));
        prop_assert!(scan_scalar(&stream).is_none_or(|found| found == len));
    }

    #[test]
    fn noise_is_never_a_reply_longer_than_itself(noise in tricky_bytes(40)) {
        if let Ok(Some(len)) = ReplyScanner::default().scan(&noise) {
            prop_assert!(len <= noise.len());
        }
    }
}

#[test]
fn inline_commands_follow_redis_quoting() {
    let stream = b"\r\n  set \"a\\x41\\n\\xZ\" 'it\\'s\\n' pre\"fix x\"\n*0\r\n*-1\r\n*1\r_$4\r_PING__";
    let words = |words: &[&str]| words.iter().map(|word| word.as_bytes().to_vec()).collect::<Args>();
    let expected = vec![words(&["set", "aA\nxZ", "it's\\n", "prefix x"]), words(&["PING"])];
    assert_eq!(requests(stream, 1, &Limits::DEFAULT), Ok(expected));
}

#[test]
fn broken_requests_get_redis_texts() {
    let long = "1".repeat(70_000);
    let (open, closed) = (&Limits::DEFAULT, &Limits::UNAUTHENTICATED);
    let cases = [
        ("*2147483648\r\n", open, "invalid multibulk length"),
        ("*01\r\n", open, "invalid multibulk length"),
        ("*1\r\nfoo\r\n", open, "expected '$', got 'f'"),
        ("*1\r\n$-1\r\n", open, "invalid bulk length"),
        ("*1\r\n$536870913\r\n", open, "invalid bulk length"),
        ("get \"a\"b\r\n", open, "unbalanced quotes in request"),
        ("POST / HTTP/1.1\r\n", open, "this looks like HTTP, and this port speaks RESP"),
        ("PUT / HTTP/1.1\r\nhost: a\r\n", closed, "this looks like HTTP, and this port speaks RESP"),
        (&long, open, "too big inline request"),
        (&format!("*{long}"), open, "too big mbulk count string"),
        (&format!("*1\r\n${long}"), open, "too big bulk count string"),
        ("*11\r\n", closed, "unauthenticated multibulk length"),
        ("*1\r\n$16385\r\n", closed, "unauthenticated bulk length"),
    ];
    for (stream, limits, text) in cases {
        for step in [1, usize::MAX] {
            let error = requests(stream.as_bytes(), step, limits).unwrap_err();
            assert_eq!(error.to_string(), format!("Protocol error: {text}"));
        }
    }
    assert_eq!(requests(b"*2147483647\r\n$536870912\r\n", 1, open), Ok(vec![]));
}

#[test]
fn deep_nesting_needs_no_stack() {
    let reply = "*1\r\n".repeat(200_000) + "|1\r\n+key\r\n!1\r\nx\r\n>1\r\n$-1\r\n";
    assert_eq!(ReplyScanner::default().scan(reply.as_bytes()), Ok(Some(reply.len())));
}

#[test]
fn a_skipped_view_is_written_without_its_head() {
    let whole = OwnedRequest::from_args(["KS.CALL", "7", "", "0123456789"]);
    let mut out = Vec::new();
    whole.request().skip(2).write_to(&mut out);
    assert_eq!(out, b"*2\r\n$0\r\n\r\n$10\r\n0123456789\r\n");
    assert!(whole.request().skip(9).is_empty());
}
