//! Commands, pipelines, blocks and scripts that append their own number to strings, and read them.
//!
//! In the end each key lists its writers in order, and each read shows which of them came before it. That is all it
//! takes to tell whether the history could have come from one Redis.

mod check;
mod graph;

use std::cell::RefCell;

use anyhow::{Context, Result};

use self::check::{History, Operation};
use super::{Step, Workload, key_names, pipeline_depth, some_of};
use crate::client::{Answer, Client, DELIBERATE_ERROR, Outcome, Request};
use crate::connection::{Frame, items_of, text_of};
use crate::draw::{self, one_of, percent};
use crate::words;

/// A number as it is appended: five digits and a comma.
const TOKEN_BYTES: usize = 6;

/// `ARGV` is the token, a letter for each step, and the keys that are not declared.
const SCRIPT: &str = "local out = {} for i = 1, #ARGV[2] do local key = KEYS[i] or ARGV[2 + i - #KEYS] \
    out[i] = ARGV[2]:sub(i, i) == 'a' and redis.call('append', key, ARGV[1]) or redis.call('get', key) or '' end ";
/// It plainly stays within its `KEYS`, which a proxy may make use of.
const PLAIN_SCRIPT: &str = "return {redis.call('append', KEYS[1], ARGV[1]), redis.call('append', KEYS[2], ARGV[1])}";
/// Nests as deeply as a script may.
const DEEP_CALLS: &str = "local function f(n) if n > 0 then string.gsub('x', '.', function() f(n - 1) end) else \
    cjson.decode(('['):rep(990) .. (']'):rep(990)) end end f(190) ";

#[derive(Clone, Copy, PartialEq)]
enum Form {
    Append,
    Get,
    Mget,
    Block,
    Watched,
    Script,
    PlainScript,
}

pub struct Appends {
    keys: Vec<String>,
    forms: Vec<Form>,
    operations: RefCell<Vec<Operation>>,
}

/// What an operation does to a key, in the order of its reply's items.
#[derive(Clone, Copy)]
struct Access {
    key: usize,
    appends: bool,
}

struct Planned {
    number: usize,
    accesses: Vec<Access>,
    request: Request,
}

impl Appends {
    pub fn draw() -> Self {
        use Form::*;
        let mut forms = some_of(&[Append, Append, Mget, Block, Block, Watched, Script, PlainScript]);
        forms.extend([Get, one_of(&[Append, Block])]);
        Self { keys: key_names("a", one_of(&[2, 4, 8, 8, 24, 100])), forms, operations: RefCell::default() }
    }

    fn plan(&self, form: Form, only_reads: bool, client: &Client) -> Planned {
        let number = self.operations.borrow().len();
        let (count, share_of_writes) = match form {
            Form::Append => (1, 100),
            Form::Get => (1, 0),
            Form::Mget => (fastrand::usize(2..=4), 0),
            Form::PlainScript => (2, 100),
            _ => (fastrand::usize(1..=4), if only_reads { 0 } else { 70 }),
        };
        let access = |key| Access { key, appends: percent(share_of_writes) };
        let accesses = Vec::from_iter(draw::several(0..self.keys.len(), count).into_iter().map(access));
        let (token, names) = (format!("{number:05},"), Vec::from_iter(accesses.iter().map(|it| &self.keys[it.key])));
        let command = |it: &Access| match it.appends {
            true => words!["APPEND", self.keys[it.key], token],
            false => words!["GET", self.keys[it.key]],
        };
        let request = match form {
            Form::Append | Form::Get => Request::of(command(&accesses[0])),
            Form::Mget => Request::of(words!["MGET"; names]),
            Form::Block | Form::Watched => Request::block(accesses.iter().map(command)),
            Form::PlainScript => Request::of(words!["EVAL", PLAIN_SCRIPT, 2, names[0], names[1], token]),
            Form::Script => {
                let (declared, others) =
                    names.split_at(if percent(50) { names.len() } else { fastrand::usize(..=names.len()) });
                let steps = String::from_iter(accesses.iter().map(|it| if it.appends { 'a' } else { 'g' }));
                let source = match fastrand::u32(..300) {
                    ..20 => format!("{SCRIPT} error('{DELIBERATE_ERROR}')"),
                    20 => format!("{SCRIPT} {DEEP_CALLS} return out"),
                    _ => format!("{SCRIPT} return out"),
                };
                let rest = declared.iter().copied().chain([&token, &steps]).chain(others.iter().copied());
                Request::of(words!["EVAL", source, declared.len(); rest])
            }
        };
        self.operations.borrow_mut().push(Operation {
            text: format!("{}: {request}", client.name),
            is_split: form == Form::Mget && !client.cluster.plan.is_strict,
            appends: accesses.iter().filter(|it| it.appends).map(|it| (it.key, None)).collect(),
            keys: accesses.iter().map(|it| it.key).collect(),
            ..Operation::default()
        });
        Planned { number, accesses, request }
    }

    fn record(&self, planned: &Planned, answer: Answer, pipeline: usize) -> Result<()> {
        let operation = &mut self.operations.borrow_mut()[planned.number];
        (operation.start, operation.end, operation.pipeline) = (answer.start, answer.end, pipeline);
        let is_voided = planned.request.0.len() > 1 && answer.reply() == Some(&Frame::Null);
        operation.has_run = match answer.outcome {
            Outcome::Done(_) => Some(!is_voided),
            Outcome::NotRun => Some(false),
            Outcome::Unknown => None,
        };
        let Some(reply) = answer.reply().filter(|reply| !is_voided && !matches!(reply, Frame::Error(_))) else {
            return Ok(());
        };
        let wrong = format!("{} gives {:.200}", operation.text, text_of(reply));
        anyhow::ensure!(items_of(reply).len() == planned.accesses.len(), wrong);
        operation.appends.clear();
        for (access, item) in planned.accesses.iter().zip(items_of(reply)) {
            match item {
                Frame::Integer(len) if access.appends => {
                    operation.appends.push((access.key, Some(*len as usize / TOKEN_BYTES)))
                }
                _ => operation
                    .reads
                    .push((access.key, numbers_in(item).filter(|_| !access.appends).context(wrong.clone())?)),
            }
        }
        Ok(())
    }

    /// WATCH, a read, and a block. If the block runs, what was read is still true at that moment.
    async fn watched(&self, client: &mut Client) -> Result<()> {
        let read = self.plan(Form::Get, true, client);
        let watch = Request::of(words!["WATCH", self.keys[read.accesses[0].key]]);
        let mut answers = client.pipeline(&[watch, read.request.clone()]).await?;
        let may_go_on = client.is_connected() && answers.iter().all(|answer| answer.reply().is_some());
        self.record(&read, answers.remove(1), read.number)?;
        if !may_go_on {
            client.hang_up();
            return Ok(());
        }
        kiloslot_host::time::sleep(draw::micros(1, 300_000)).await;
        let block = self.plan(Form::Watched, false, client);
        self.record(&block, client.call(&block.request).await?, block.number)?;
        let operations = &mut self.operations.borrow_mut();
        let watched = operations[read.number].reads.clone();
        operations[block.number].reads.extend(watched);
        Ok(())
    }
}

fn numbers_in(value: &Frame) -> Option<Vec<usize>> {
    let number = |token: &[u8]| str::from_utf8(token.strip_suffix(b",")?).ok()?.parse().ok();
    match value {
        Frame::Null => Some(Vec::new()),
        Frame::BulkString(bytes) => bytes.chunks(TOKEN_BYTES).map(number).collect(),
        _ => None,
    }
}

impl Workload for Appends {
    fn name(&self) -> &'static str {
        "appends"
    }

    fn step<'a>(&'static self, client: &'a mut Client, only_reads: bool) -> Step<'a> {
        Box::pin(async move {
            let form =
                || one_of(if only_reads { &[Form::Get, Form::Get, Form::Mget, Form::Block] } else { &self.forms });
            if form() == Form::Watched {
                return self.watched(client).await;
            }
            let planned = Vec::from_iter((0..pipeline_depth()).map(|_| self.plan(form(), only_reads, client)));
            let answers = client.pipeline(&Vec::from_iter(planned.iter().map(|it| it.request.clone()))).await?;
            planned.iter().zip(answers).try_for_each(|(it, answer)| self.record(it, answer, planned[0].number))
        })
    }

    fn check<'a>(&'static self, client: &'a mut Client) -> Step<'a> {
        Box::pin(async move {
            // A write, which no lock that was left behind would let through.
            let touch = self.keys.iter().map(|key| words!["APPEND", key, ""]);
            let replies = client.insist(&[Request::block(touch), Request::of(words!["MGET"; &self.keys])]).await?;
            let finals = items_of(&replies[1]).iter().map(numbers_in).collect::<Option<_>>();
            let history = History {
                keys: &self.keys,
                operations: &self.operations.borrow(),
                finals: finals.context("a key ends with a value that nobody wrote")?,
                is_strict: client.cluster.plan.is_strict,
                may_forget: client.cluster.losses.may_forget(),
            };
            history.check()
        })
    }
}
