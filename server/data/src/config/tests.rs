use std::fs;

use super::*;

/// Loads `text` as a file, followed by the words of `args`.
fn load(text: impl AsRef<[u8]>, args: &[&str]) -> (tempfile::TempDir, Result<Config, String>) {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("redis.conf");
    fs::write(&file, text).unwrap();
    let loaded = Config::load([file.into()].into_iter().chain(args.iter().map(Into::into)).collect());
    let hidden = format!("{}/", folder.path().display());
    (folder, loaded.map(|loaded| loaded.0).map_err(|error| error.to_string().replace(&hidden, "")))
}

fn get(config: &Config, name: &str) -> String {
    config.matching([name.as_bytes()]).remove(0).1
}

fn set(config: &Config, changes: &[[&str; 2]]) -> Result<Config, String> {
    config.changed(&changes.iter().map(|change| change.map(str::as_bytes)).collect::<Vec<_>>(), true)
}

#[test]
fn every_default_reads_and_prints_as_itself() {
    let config = Config::default();
    for directive in DIRECTIVES.iter().filter(|directive| directive.name != "dir") {
        assert_eq!(directive.value_in(&config), directive.default, "{}", directive.name);
        assert!(std::ptr::eq(Directive::find(directive.name.as_bytes()).unwrap(), directive), "{}", directive.name);
    }
}

#[test]
fn the_command_line_overrides_the_file() {
    let text = "# a comment\n  PORT 7000\nmaxmemory 2MB\nrequirepass \"a b\\x21\"\nsave 900 1\nsave 60 5\n\
                client-output-buffer-limit replica 1k 1kb 3\nslaveof example.org 6379\n";
    let args = ["--port", "7001", "--masterauth", "--x", "--zone=b", "--bind", "*", "-::1", "--timeout 3"];
    let config = load(text, &args).1.unwrap();
    assert_eq!((config.port, config.maxmemory, config.timeout, &config.zone[..]), (7001, 2 << 20, 3, "b"));
    assert_eq!((config.requirepass.as_deref(), config.masterauth.as_deref()), (Some("a b!"), Some("--x")));
    assert_eq!(config.replicaof, Some(("example.org".into(), 6379)));
    assert_eq!(get(&config, "save"), "900 1 60 5");
    assert_eq!(get(&config, "bind"), "0.0.0.0 -::1");
    assert_eq!(get(&config, "client-output-buffer-limit"), "normal 0 0 0 slave 1000 1024 3 pubsub 33554432 8388608 60");
    for args in [&["--save", ""][..], &["--save", "--port", "1"]] {
        assert_eq!(load(text, args).1.unwrap().save, []);
    }
}

#[test]
fn a_file_saved_on_windows_loads_the_same() {
    let bytes: Vec<u8> = "\u{feff}port 7000\r\nzone é\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let config = load(bytes, &[]).1.unwrap();
    assert_eq!((config.port, &config.zone[..]), (7000, "é"));
}

#[test]
fn a_mistake_stops_the_start_and_says_where() {
    let cases = [
        ("port 1\n\nmaxmemroy 1gb", "redis.conf, line 3: unknown directive 'maxmemroy'; did you mean 'maxmemory'?"),
        ("port", "redis.conf, line 1: 'port': wrong number of arguments"),
        ("port 1 # why", "redis.conf, line 1: 'port': a comment needs a line of its own"),
        ("hz many", "redis.conf, line 1: 'hz': argument couldn't be parsed into an integer (got \"many\")"),
        ("zone \"a", "redis.conf, line 1: unbalanced quotes"),
        ("group 1", "--coordinator and --group go together"),
    ];
    for (text, error) in cases {
        assert_eq!(load(text, &[]).1.err().as_deref(), Some(error));
    }
    assert_eq!(load("", &["--nonesuch", "1"]).1.err().unwrap(), "on the command line: unknown directive 'nonesuch'");
}

#[test]
fn includes_load_in_order_and_cannot_loop() {
    let parts = tempfile::tempdir().unwrap();
    let folder = parts.path().display();
    fs::write(parts.path().join("b.conf"), "port 2").unwrap();
    fs::write(parts.path().join("a.conf"), "port 1\ntimeout 9").unwrap();
    fs::write(parts.path().join("loop"), format!("include {folder}/loop")).unwrap();
    let config = load(format!("dir {folder}\ninclude *.conf"), &[]).1.unwrap();
    assert_eq!((config.port, config.timeout), (2, 9));
    assert!(load(format!("include {folder}/loop"), &[]).1.err().unwrap().ends_with("does a file include itself?"));
}

#[test]
fn directives_that_do_not_apply_are_named() {
    let args = ["--hz", "20", "--port", "1", "--loadmodule", "a.so", "--dynamic-hz", "no"];
    let (config, not_applied) = Config::load(args.map(Into::into).to_vec()).unwrap();
    assert_eq!(not_applied.0.into_values().collect::<Vec<_>>(), [vec!["hz", "dynamic-hz"], vec!["loadmodule"]]);
    assert_eq!(get(&config, "hz"), "20");
}

#[test]
fn set_changes_all_or_nothing() {
    let config = set(&Config::default(), &[["Lua-Time-Limit", "7"], ["notify-keyspace-events", "KEA"]]).unwrap();
    assert_eq!((config.busy_reply_threshold, get(&config, "notify-*")), (7, "AKE".into()));
    let reason = |change| set(&config, &[["timeout", "1"], change]).err().unwrap();
    assert_eq!(reason(["dir", "/"]), set_error("dir", "can't set protected config"));
    assert_eq!(reason(["databases", "1"]), set_error("databases", "can't set immutable config"));
    assert_eq!(reason(["timeout", "2"]), set_error("timeout", "duplicate parameter"));
    assert_eq!(reason(["maxmemory", "-1"]), set_error("maxmemory", "argument must be a memory value"));
}

#[test]
fn rewrite_keeps_comments_and_reloads_to_the_same_settings() {
    let (folder, config) = load("# mine\nmaxmemory 1mb\nsave 900 1\nsave 60 5\ntimeout 1\n# end\n", &["--port", "7"]);
    let config = set(&config.unwrap(), &[["save", "10 2"], ["timeout", "0"], ["masterauth", "a \"b\"\n"]]).unwrap();
    let expected = "# mine\nmaxmemory 1mb\nsave 10 2\ntimeout 0\n# end\n# Generated by CONFIG REWRITE\nport 7\n\
                    masterauth \"a \\\"b\\\"\\n\"\n";
    for _ in 0..2 {
        config.rewrite().unwrap();
        assert_eq!(fs::read_to_string(folder.path().join("redis.conf")).unwrap(), expected);
    }
    assert_eq!(load(expected, &[]).1.unwrap().matching([&b"*"[..]]), config.matching([&b"*"[..]]));
}
