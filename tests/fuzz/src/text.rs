//! Configuration files and glob patterns.

use kiloslot_proto::resp::split_words;
use kiloslot_proto::{glob, text};
use kiloslot_server::config::Config;

use crate::{Target, seeds};

pub const CONFIG: Target = Target {
    name: "config",
    run: config,
    seeds: || {
        let mut seeds = seeds(&[
            b"\xef\xbb\xbf# note\r\nMaxMemory 1gb\r\nsave 1 2\nsave ''\nuser me on >\"p\\x41\"",
            b"\xff\xfep\0o\0r\0t\0 \x001\0",
        ]);
        let defaults = Config::default().matching([&b"*"[..]]);
        seeds.extend(defaults.iter().map(|(name, value)| format!("{name} \"{value}\"").into_bytes()));
        seeds
    },
};

pub const GLOB: Target =
    Target { name: "glob", run: glob, seeds: || seeds(&[b"a*[b-d^]?\\*\nabbcx*", b"*a*a*a*[^\\]]\naaaaaaaab"]) };

fn config(input: &[u8]) {
    // An `include` would read whatever file the input names.
    let is_include = |line: &str| {
        split_words(line.trim().as_bytes())
            .into_iter()
            .flatten()
            .next()
            .is_some_and(|name| String::from_utf8_lossy(&name).to_lowercase() == "include")
    };
    if text::decode(input).is_ok_and(|text| text.lines().any(is_include)) {
        return;
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, input).unwrap();
    if let Ok((config, _)) = Config::load(vec![file.path().into()]) {
        assert!(!config.matching([&b"*"[..]]).is_empty());
    }
}

/// The pattern, a line end, and the text.
fn glob(input: &[u8]) {
    let (pattern, text) = input.split_at(input.iter().position(|&byte| byte == b'\n').unwrap_or(0));
    let text = text.get(1..).unwrap_or_default();
    glob::matches_ignoring_case(pattern, text);
    if glob::matches(pattern, text) && !text.is_empty() {
        assert!(glob::matches(&[b"*", pattern].concat(), &[b"more", text].concat()));
    }
    let quoted = Vec::from_iter(text.iter().flat_map(|&byte| [b'\\', byte]));
    assert!(glob::matches(&quoted, text));
}
