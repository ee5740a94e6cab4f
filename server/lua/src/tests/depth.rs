//! How deep a script can go, and what it takes to hold that.

use super::*;
use crate::library::check_syntax;

#[test]
fn the_deepest_script_takes_under_half_of_the_c_stack_and_none_of_the_threads() {
    let on_a_small_stack = std::thread::Builder::new().stack_size(64 << 10).spawn(|| {
        let mut lua = Interpreter::default();
        assert_eq!(eval(&mut lua, include_str!("deepest.lua")), ":54");
        let reply = eval(&mut lua, "local t = 1 for i = 1, 1000 do t = {map = {t}} end return t");
        assert_eq!(reply, format!("{}:1", "*2 :1 ".repeat(1000)));
        lua.share_of_c_stack_used()
    });
    let share = on_a_small_stack.unwrap().join().unwrap();
    assert!((0.1..0.5).contains(&share), "{share}");
}

#[test]
fn a_long_pattern_is_refused_for_the_mistakes_that_the_matcher_finds_and_no_others() {
    let mut lua = Interpreter::default();
    let matcher = script(
        "for i = 2, #ARGV do
            local ok, error = pcall(string.gsub, ARGV[i], ARGV[1], 0)
            if not ok then return error end
        end",
    );
    let pieces = ["a", "a", "(", "(", ")", "()", "[", "]", "[^", "%", "%1", "%0", "%b", "%f", "%a", "*", "?", "^", "$"];
    let (mut rng, mut found) = (fastrand::Rng::with_seed(1024), std::collections::BTreeSet::new());
    let random = (0..2_000).map(|_| String::from_iter((0..rng.usize(..7)).map(|_| *rng.choice(&pieces).unwrap())));
    for pattern in random.chain(["()".repeat(32), "()".repeat(33)]) {
        let arguments = [pattern.as_bytes(), b"", b"aaaaaaaa", pattern.as_bytes()];
        let (_, reply) = run(&mut lua, &matcher, &arguments, &mut Strict::default());
        // Without an error, the matcher may just not have got that far.
        if let Some((_, error)) = reply.split_once(' ') {
            assert_eq!(check_syntax(pattern.as_bytes()), Err(error), "{pattern}");
            found.insert(error.to_owned());
        } else if pattern.bytes().all(|byte| b"a()".contains(&byte)) {
            assert_eq!(check_syntax(pattern.as_bytes()), Ok(()), "{pattern}");
        }
    }
    assert_eq!(found.len(), 7, "{found:?}");
    for (pattern, subject) in [
        ("(%w+)%s*=%s*(%b())%1", "a = (b)a"),
        ("[]%]][^]]%f[%z]", "]a"),
        ("%((a(b)%2)()%)%%", "(abb)%"),
        ("%b[][(]", "[]("),
    ] {
        let source = format!("return string.find([=[{subject}]=], ('x?'):rep(40) .. [==[{pattern} ?]==])");
        assert_eq!(eval(&mut lua, &source), ":1", "{pattern}");
    }
}
