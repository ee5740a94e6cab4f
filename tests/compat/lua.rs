//! Scripts and functions against real Redis.

use crate::target::{Start, Target, on_both};

on_both!(scripts_run_as_in_redis, scripting_commands_answer_as_in_redis, functions_run_as_in_redis);

fn quoted(source: &str) -> String {
    format!("\"{}\"", source.as_bytes().escape_ascii())
}

/// Each line of the table is a script, which gets the keys `a` and `b` and the arguments `x` and `1`.
fn evaluate(target: &Target, table: &str) {
    let scripts = table.lines().filter(|line| !line.is_empty() && !line.starts_with("--"));
    let lines = scripts.map(|script| format!("EVAL {} 2 a b x 1", quoted(&script.replace(" ¶ ", "\n"))));
    target.answers_as_redis(&Vec::from_iter(lines));
}

fn scripts_run_as_in_redis(start: Start) {
    evaluate(&start(&[]), include_str!("scripts.txt"));
}

fn scripting_commands_answer_as_in_redis(start: Start) {
    start(&[]).answers_as_redis(&[
        "SCRIPT FLUSH",
        "EVALSHA e0e1f9fabfc9d4800c877a703b823ac0578ff8db 0",
        "SCRIPT LOAD 'return 1'",
        "EVALSHA E0E1F9FABFC9D4800C877A703B823AC0578FF8DB 0",
        "EVALSHA_RO e0e1f9fabfc9d4800c877a703b823ac0578ff8db 1 a",
        "EVALSHA short 0",
        "EVAL 'return 2' 1 b",
        "EVALSHA 7f923f79fe76194c868d7e1d0820de36700eb649 1 c",
        "SCRIPT EXISTS e0e1f9fabfc9d4800c877a703b823ac0578ff8db 7f923f79fe76194c868d7e1d0820de36700eb649 nope",
        "SCRIPT LOAD 'return +'",
        "SCRIPT LOAD '#!lua'",
        "SCRIPT FLUSH LATER",
        "SCRIPT FLUSH ASYNC",
        "SCRIPT EXISTS e0e1f9fabfc9d4800c877a703b823ac0578ff8db",
        "SCRIPT KILL",
        "SCRIPT DEBUG NO",
        "SCRIPT DEBUG MAYBE",
        "EVAL 'return 1' x",
        "EVAL 'return 1' -1",
        "EVAL 'return 1' 2 a",
        r#"EVAL_RO "return redis.call('get', KEYS[1])" 1 a"#,
        r#"EVAL_RO "return redis.call('set', KEYS[1], 1)" 1 a"#,
        r#"EVAL_RO "return redis.call('publish', 'c', 1)" 0"#,
        r##"EVAL_RO "#!lua\nreturn 1" 0"##,
        r##"EVAL_RO "#!lua flags=no-writes\nreturn 1" 0"##,
        "MULTI",
        r#"EVAL "return redis.call('mset', 'a', 1, 'b', 2, 'c', 3)" 0"#,
        "EVALSHA e0e1f9fabfc9d4800c877a703b823ac0578ff8db 0",
        "MGET a b c",
        "EXEC",
        "FLUSHALL",
    ]);
}

fn functions_run_as_in_redis(start: Start) {
    let load = |code: &str| format!("FUNCTION LOAD {}", quoted(&format!("#!lua name=other\n{code}")));
    let library = quoted(
        "#!lua name=lib
        local function add(keys, args) return {redis.call('incrby', keys[1], args[1]), redis.call('incr', 'c')} end
        redis.register_function('add', add)",
    );
    let reader = "redis.register_function{function_name='read', description='Reads.', flags={'no-writes', 'allow-oom'}, \
        callback=function(keys, args) return redis.call(args[1], keys[1]) end}";
    let mut lines = vec![format!("FUNCTION LOAD {library}"), format!("FUNCTION LOAD {library}")];
    lines.extend([format!("FUNCTION LOAD REPLACE {library}"), format!("FUNCTION LOAD NOW {library}")]);
    lines.extend(
        [
            "return 1",
            "return +",
            "x = 1",
            "error('no')",
            "redis.call('ping')",
            "return math.random()",
            "redis.register_function('ADD', function() end)",
            "redis.register_function('a-b', function() end)",
            "redis.register_function('f', 1)",
            "redis.register_function({}, function() end)",
            "redis.register_function()",
            "redis.register_function('f')",
            "redis.register_function{function_name='f'}",
            "redis.register_function{callback=function() end}",
            "redis.register_function{function_name='f', callback=function() end, colour=1}",
            "redis.register_function{function_name='f', callback=function() end, flags={'fast'}}",
            "redis.register_function('f', function() end) redis.register_function('f', function() end)",
            reader,
        ]
        .map(load),
    );
    lines.extend(
        [
            "FUNCTION LOAD 'return 1'",
            "FUNCTION LOAD '#!lua name=x'",
            r##"FUNCTION LOAD "#!lua\n""##,
            r##"FUNCTION LOAD "#!js name=x\n""##,
            r##"FUNCTION LOAD "#!lua name=x name=y\n""##,
            r##"FUNCTION LOAD "#!lua name=x colour=red\n""##,
            "FCALL add 1 a 5",
            "FCALL ADD 1 b x",
            "FCALL_RO add 1 a 5",
            "FCALL_RO read 1 a get",
            "FCALL read 1 a del",
            "FCALL nope 0",
            "FCALL add x",
            "FCALL add 2 a",
            "FCALL add -1",
            "~FUNCTION LIST",
            "FUNCTION LIST LIBRARYNAME O* WITHCODE",
            "FUNCTION LIST LIBRARYNAME",
            "FUNCTION LIST ALL",
            "FUNCTION STATS",
            "FUNCTION KILL",
            "?FUNCTION DUMP",
            "FUNCTION RESTORE junk",
            "FUNCTION RESTORE junk MERGE",
            "FUNCTION RESTORE junk FLUSH NOW",
            "FUNCTION DELETE other",
            "FUNCTION DELETE other",
            "FCALL read 1 a get",
            "FUNCTION FLUSH LATER",
            "FUNCTION FLUSH SYNC NOW",
            "FUNCTION FLUSH SYNC",
            "FUNCTION DUMP",
            "FLUSHALL",
        ]
        .map(String::from),
    );
    start(&[]).answers_as_redis(&lines);
}
