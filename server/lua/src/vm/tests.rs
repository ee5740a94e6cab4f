//! Whatever safe code does to a stack, it gets a panic or an error, and Lua stays whole.

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::*;

fn panics(work: impl FnOnce()) -> bool {
    catch_unwind(AssertUnwindSafe(work)).is_err()
}

/// Runs `native` with the arguments "one" and `{10, 20}`, and says whether it panicked.
fn native_panics(vm: &mut Vm, native: Native) -> bool {
    panics(|| {
        vm.enter(|stack| {
            stack.compile(b"(...)('one', {10, 20})", b"test").unwrap();
            stack.push_native(native);
            stack.call(1, None, None).unwrap();
        });
    })
}

fn done<T>(_: T) -> Outcome {
    Ok(0)
}

fn traverse(stack: &mut Stack, visit: fn(&mut Stack)) -> Outcome {
    stack.for_each(2, |stack| (visit(stack), Ok(())).1).and(Ok(0))
}

#[test]
#[expect(clippy::unit_arg, reason = "it keeps each misuse to a line")]
fn every_misuse_is_a_panic() {
    let misuses: [(&str, Native); 20] = [
        ("popping an argument", |stack| done(stack.pop(1))),
        ("popping a negative count", |stack| done(stack.pop(-50))),
        ("replacing an argument", |stack| done((stack.push_nil(), stack.replace(1)))),
        ("replacing beyond the top", |stack| done((stack.push_nil(), stack.replace(10)))),
        ("inserting beyond the top", |stack| done((stack.push_nil(), stack.insert(10)))),
        ("index 0", |stack| done(stack.kind(0))),
        ("an index below the bottom", |stack| done(stack.push_copy(-3))),
        ("the upvalue that holds the native", |stack| done(stack.push_copy(Stack::CAPTURED - 1))),
        ("a string as a table", |stack| done(stack.get_item(1, 1))),
        ("pushing with no end", |stack| done((0..10_000).for_each(|_| stack.push_nil()))),
        ("more results than values", |_| Ok(3)),
        ("raising nothing", |stack| (stack.clear(), Err(Raise::Top)).1),
        ("calling with too few values", |stack| done((stack.push_nil(), stack.call(1, None, None)))),
        ("a handler beyond the top", |stack| done((stack.push_nil(), stack.call(0, None, Some(9))))),
        ("lending a string that can be popped", |stack| done((stack.push_bytes(b"a"), stack.strings([-1]).is_ok()))),
        ("guarding a function with upvalues", |stack| {
            done((stack.get_field(Stack::GLOBALS, "ipairs"), stack.push_guard(|_| Ok(0))))
        }),
        ("popping the key of a traversal", |stack| traverse(stack, |stack| stack.pop(2))),
        ("turning that key into a string", |stack| traverse(stack, |stack| _ = stack.bytes(-2))),
        ("writing during a traversal", |stack| traverse(stack, |stack| stack.set_item(2, 3))),
        ("calling during a traversal", |stack| traverse(stack, |stack| _ = stack.call(0, None, None))),
    ];
    let mut vm = Vm::new();
    for (misuse, native) in misuses {
        assert!(native_panics(&mut vm, native), "{misuse}");
        assert!(!native_panics(&mut vm, |stack| traverse(stack, |stack| stack.collect_garbage())), "after {misuse}");
    }
    assert!(panics(|| vm.enter(|stack| stack.push_copy(Stack::CAPTURED))));
}

#[test]
fn follows_a_vector_while_the_collector_runs() {
    let mut vm = Vm::new();
    for seed in 0..10 {
        println!("seed {seed}");
        let (mut rng, mut model) = (fastrand::Rng::with_seed(seed), Vec::new());
        vm.enter(|stack| {
            for step in 0..1_000 {
                let at = rng.usize(..model.len().max(1));
                let index = at as Index + 1;
                match rng.u8(..if model.is_empty() { 1 } else { 16 }) {
                    0..8 => stack.push_bytes(model.push_mut(step.to_string().into_bytes())),
                    8 | 9 => (stack.push_copy(index), model.push(model[at].clone())).0,
                    10 | 11 => (stack.pop(1), model.pop()).0,
                    12 => (stack.insert(index), model[at..].rotate_right(1)).0,
                    13 => (stack.replace(index), model.swap_remove(at)).0,
                    14 => stack.collect_garbage(),
                    _ => assert_eq!(stack.bytes(index), Some(&model[at][..])),
                }
            }
            assert_eq!(Vec::from_iter((1..=stack.top()).filter_map(|index| stack.to_bytes(index))), model);
            assert!(model.len() > 200, "it has gone far beyond the room that it began with");
        });
    }
}

#[test]
fn recursion_is_refused_before_the_c_stack_ends() {
    fn descend(stack: &mut Stack) -> usize {
        let frame = std::hint::black_box([0u8; 32 << 10]);
        if stack.reserve(0) { descend(stack) + 1 + usize::from(std::hint::black_box(&frame)[0]) } else { 0 }
    }
    let mut vm = Vm::new();
    assert!(vm.enter(descend) > 100);
    assert!(vm.share_of_c_stack_used() > 0.9);
}

#[test]
fn the_messages_that_lua_makes_unprotected_need_no_memory() {
    let mut vm = Vm::new();
    vm.enter(|stack| {
        // A handler that is no function is an error in error handling.
        stack.push_nil();
        stack.push_native(|stack| {
            stack.push_nil();
            stack.context().limit_bytes.set(0);
            Err(Raise::Top)
        });
        assert_eq!(stack.call(0, None, Some(1)), Err(Failure::Raised));
        assert_eq!(stack.bytes(-1), Some(UNPROTECTED_MESSAGES[0].as_bytes()));
    });
}

/// A table that really overflows takes gigabytes. Here the heap is only said to be big, and the error that the write
/// meets is Lua's limit on nested calls.
#[test]
fn in_a_huge_heap_a_write_that_raises_is_caught() {
    let mut vm = Vm::new();
    vm.context().used_bytes.update(|bytes| bytes + (1 << 30));
    vm.enter(|stack| {
        let source = "local make, depth = ..., 0
            local function down()
                local made = make()
                assert(made[1] == 1 and made.field == 2 and made[true] == 3)
                depth = depth + 1
                assert(pcall(down))
            end
            local _, error = pcall(down)
            return depth, error";
        stack.compile(source.as_bytes(), b"test").unwrap();
        stack.push_native(|stack| {
            let table = stack.push_table(0);
            stack.push_number(1.0);
            stack.set_item(table, 1);
            stack.push_number(2.0);
            stack.set_field(table, "field");
            stack.push_boolean(true);
            stack.push_number(3.0);
            stack.set(table).and(Ok(1))
        });
        stack.call(1, Some(2), None).unwrap();
        assert!(stack.to_number(1).unwrap() > 190.0);
        assert!(stack.bytes(2).unwrap().ends_with(b"not enough memory"));
    });
}
