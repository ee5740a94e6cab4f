//! RESP: a scanner must find the same, whether its input comes whole or byte by byte, and a shortcut the same as it.

use kiloslot_proto::commands;
use kiloslot_proto::resp::{
    Limits, OwnedRequest, ReplyScanner, Request, RequestScanner, Scan, scan_keyed, scan_scalar,
};

use crate::{Target, seeds};

const BULK_BYTES: usize = 1000;

pub const REQUEST: Target = Target {
    name: "request",
    run: request,
    seeds: || {
        seeds(&[
            b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$0\r\n\r\n",
            b"set 'a b' \"\\x41\\n\"\r\n",
            b"*-1\r\n",
            b"eval s 2 a b c\n",
            b"xread count 1 streams a b 0 0\n",
            b"zunionstore d 2 a b weights 1 2\n",
            b"sort k by p get q store d\n",
            b"migrate h 1 '' 0 5 auth2 u p keys a b\n",
            b"georadius k 1 2 3 m storedist d\n",
        ])
    },
};

pub const REPLY: Target = Target {
    name: "reply",
    run: reply,
    seeds: || {
        seeds(&[
            b"*3\r\n:1\r\n$-1\r\n+OK\r\n",
            b"|1\r\n+a\r\n_\r\n%1\r\n=5\r\ntxt:a\r\n~2\r\n#t\r\n,1.5\r\n",
            b"$2\r\nab\r\n",
            b">1\r\n!1\r\nE\r\n",
        ])
    },
};

fn request(input: &[u8]) {
    let (limits, mut spans) = (Limits::new(BULK_BYTES), Vec::new());
    let whole = RequestScanner::default().scan(input, &limits, &mut spans);
    let (mut scanner, mut piecewise_spans) = (RequestScanner::default(), Vec::new());
    let mut steps = (0..=input.len()).map(|len| scanner.scan(&input[..len], &limits, &mut piecewise_spans));
    assert_eq!(steps.find(|step| *step != Ok(Scan::Partial)).unwrap_or(Ok(Scan::Partial)), whole);
    assert_eq!(piecewise_spans, spans);
    if let Some(keyed) = scan_keyed(&input[..input.len().min(BULK_BYTES)], |name, count| Some((name.to_vec(), count))) {
        assert_eq!(whole, Ok(Scan::Request { len: keyed.len }));
        let request = Request::new(&input[..keyed.len], &spans);
        assert_eq!((keyed.command, keyed.key), ((request.arg(0).to_vec(), request.len()), request.arg(1)));
    }

    let owned = match whole {
        Ok(Scan::Request { len }) => OwnedRequest::from(Request::new(&input[..len], &spans)),
        Ok(Scan::Rewritten { request, .. }) => *request,
        _ => return,
    };
    let request = owned.request();
    if let Ok(command) = commands::resolve(&request) {
        assert!(command.keys(&request).all(|key| (1..request.len()).contains(&key.position)));
    }
}

fn reply(input: &[u8]) {
    let whole = ReplyScanner::default().scan(input);
    if let Some(len) = scan_scalar(input) {
        assert_eq!(whole.as_ref().ok(), Some(&Some(len)));
    }
    let mut scanner = ReplyScanner::default();
    let mut steps = (0..=input.len()).map(|len| scanner.scan(&input[..len]));
    assert_eq!(steps.find(|step| *step != Ok(None)).unwrap_or(Ok(None)).ok(), whole.ok());
}
