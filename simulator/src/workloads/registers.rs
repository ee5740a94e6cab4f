//! Sets of keys that are only ever overwritten and deleted together, so that any read finds them all alike.

use std::cell::RefCell;
use std::time::Duration;

use anyhow::{Result, bail, ensure};

use super::{Step, Workload, key_names, pipeline_depth, some_of};
use crate::client::{Answer, Client, Outcome, Request};
use crate::connection::{Frame, items_of, text_of};
use crate::draw::{one_of, percent};
use crate::words;

#[derive(Clone, Copy, PartialEq)]
enum Form {
    Mset,
    Msetnx,
    Block,
    Delete,
    Flush,
    Mget,
    Exists,
    Count,
}

pub struct Registers {
    sets: Vec<Vec<String>>,
    forms: Vec<Form>,
    /// A write's value is its place here.
    history: RefCell<Vec<Operation>>,
}

struct Operation {
    form: Form,
    set: usize,
    text: String,
    answer: Option<Answer>,
}

/// A write of a set, as the check sees it.
struct Write<'a> {
    /// Empty for a deletion.
    value: String,
    start: Duration,
    /// `Duration::MAX` if it is not known to have run.
    end: Duration,
    text: &'a str,
}

impl Registers {
    pub fn draw() -> Self {
        use Form::*;
        let size = one_of(&[2, 2, 3, 5]);
        let sets = key_names("r", size * one_of(&[1, 2, 6])).chunks(size).map(Vec::from).collect();
        let mut forms = some_of(&[Mset, Msetnx, Block, Delete, Exists, Mget]);
        forms.extend([Mset, Mget].into_iter().chain(percent(30).then_some(Flush)).chain(percent(30).then_some(Count)));
        Self { sets, forms, history: RefCell::default() }
    }

    fn plan(&self, form: Form, set: usize, client: &Client) -> (usize, Request) {
        let (number, keys) = (self.history.borrow().len(), crate::draw::several(&self.sets[set], usize::MAX));
        let pairs = keys.iter().flat_map(|&key| [key.clone(), number.to_string()]);
        let request = match form {
            Form::Mset => Request::of(words!["MSET"; pairs]),
            Form::Msetnx => Request::of(words!["MSETNX"; pairs]),
            Form::Block => Request::block(keys.iter().map(|key| words!["SET", key, number])),
            Form::Delete => Request::of(words![one_of(&["DEL", "UNLINK"]); keys]),
            Form::Flush => Request::of(words!["FLUSHDB"]),
            Form::Mget => Request::of(words!["MGET"; keys]),
            Form::Exists => Request::of(words!["EXISTS"; keys]),
            Form::Count => Request::block([words!["DBSIZE"]]),
        };
        self.history.borrow_mut().push(Operation {
            form,
            set,
            text: format!("{}: {request}", client.name),
            answer: None,
        });
        (number, request)
    }

    fn check_set(&self, set: usize) -> Result<()> {
        let history = self.history.borrow();
        let mut writes =
            vec![Write { value: String::new(), start: Duration::ZERO, end: Duration::ZERO, text: "the start" }];
        let mut reads = Vec::new();
        for (number, Operation { form, set: its_set, text, answer }) in history.iter().enumerate() {
            let concerns_it = *its_set == set || *form == Form::Flush;
            let Some(answer) = answer.as_ref().filter(|it| concerns_it && it.outcome != Outcome::NotRun) else {
                continue;
            };
            let items = Vec::from_iter(answer.reply().map(items_of).unwrap_or_default().iter().map(text_of));
            let is_whole = match form {
                Form::Mget => items.iter().all(|item| *item == items[0]),
                Form::Delete | Form::Exists | Form::Count => {
                    items.iter().all(|count| count.parse::<usize>().is_ok_and(|it| it % self.sets[set].len() == 0))
                }
                _ => true,
            };
            ensure!(is_whole, "a read saw half of a transaction: {text} gives {items:?} at {:.6?}", answer.end);
            let (start, end) = (answer.start, if items.is_empty() { Duration::MAX } else { answer.end });
            match form {
                Form::Msetnx if answer.reply() == Some(&Frame::Integer(0)) => {}
                Form::Mset | Form::Msetnx | Form::Block => {
                    writes.push(Write { value: number.to_string(), start, end, text })
                }
                Form::Delete | Form::Flush => writes.push(Write { value: String::new(), start, end, text }),
                Form::Mget => reads.extend(items.first().map(|value| Write { value: value.clone(), start, end, text })),
                Form::Exists | Form::Count => {}
            }
        }
        reads.iter().try_for_each(|read| check_read(read, &writes))
    }
}

/// Some write of the value must have begun in time, and not have been overwritten for certain before the read began.
fn check_read(read: &Write, writes: &[Write]) -> Result<()> {
    let Write { value, text, end, .. } = read;
    let last = writes.iter().filter(|write| write.end <= read.start).max_by_key(|write| write.start);
    let mut sources = writes.iter().filter(|write| write.value == *value && write.start < read.end).peekable();
    ensure!(sources.peek().is_some(), "a write that was refused has run: {text} gives {value} at {end:.6?}");
    match last {
        Some(last) if sources.all(|source| source.end < last.start) => {
            bail!("a read is stale: {text} gives {value:?} at {end:.6?}, after {} at {:.6?}", last.text, last.end)
        }
        _ => Ok(()),
    }
}

impl Workload for Registers {
    fn name(&self) -> &'static str {
        "registers"
    }

    fn database(&self) -> u32 {
        1
    }

    fn step<'a>(&'static self, client: &'a mut Client, only_reads: bool) -> Step<'a> {
        Box::pin(async move {
            let form = || one_of(if only_reads { &[Form::Mget, Form::Exists] } else { &self.forms });
            let plan = |_| self.plan(form(), fastrand::usize(..self.sets.len()), client);
            let (numbers, requests): (Vec<_>, Vec<_>) = (0..pipeline_depth()).map(plan).unzip();
            for (number, answer) in numbers.into_iter().zip(client.pipeline(&requests).await?) {
                self.history.borrow_mut()[number].answer = Some(answer);
            }
            Ok(())
        })
    }

    fn check<'a>(&'static self, client: &'a mut Client) -> Step<'a> {
        Box::pin(async move {
            for set in 0..self.sets.len() {
                let ((number, request), start) = (self.plan(Form::Mget, set, client), crate::world::now());
                let outcome = Outcome::Done(client.insist(&[request]).await?.remove(0));
                self.history.borrow_mut()[number].answer = Some(Answer { start, end: crate::world::now(), outcome });
                self.check_set(set)?;
            }
            Ok(())
        })
    }
}
