//! Long pipelines of every kind of request, each over keys that no other client uses. So a plain model knows every
//! reply, and a request that overtakes another shows at once. A key that met an unknown outcome is given up.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Result, ensure};
use kiloslot_proto::topology::Topology;

use super::{Step, Workload, some_of};
use crate::client::{Client, DELIBERATE_ERROR, Outcome, Request};
use crate::cluster::Cluster;
use crate::connection::{Frame, items_of, text_of};
use crate::draw::{self, one_of, percent};
use crate::words;

const DATABASES: [u32; 2] = [0, 9];
/// Within this, a new primary has learnt the outcome of the votes that it restored.
const RECOVERY_TIME: Duration = Duration::from_secs(3);
/// Each swaps a value into some keys, and gives what they held.
const DECLARED: &str = "return {redis.call('getset', KEYS[1], ARGV[1]), redis.call('getset', KEYS[2], ARGV[1])}";
const ONE_DECLARED: &str = "return {redis.call('getset', KEYS[1], ARGV[1])}";
const HALF_DECLARED: &str = "return {redis.call('getset', KEYS[1], ARGV[1]), redis.call('getset', ARGV[2], ARGV[1])}";
const UNDECLARED: &str = "return {redis.call('getset', ARGV[2], ARGV[1])}";
/// It ignores the replies.
const BLIND: &str = "redis.call('set', KEYS[1], ARGV[1]) redis.call('set', KEYS[2], ARGV[1])";

pub struct Pipelines {
    forms: Vec<Form>,
    /// Those that no client is using.
    idle: RefCell<Vec<Family>>,
    last_number: Cell<u64>,
    first_violation: RefCell<Option<anyhow::Error>>,
}

/// The keys of one pipeline.
struct Family {
    /// Of their names.
    prefix: String,
    keys: Vec<Key>,
}

struct Key {
    name: String,
    /// In each of [`DATABASES`]. Empty stands for none.
    values: [String; 2],
    is_unknown: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Form {
    Get,
    Mget,
    Exists,
    List,
    Swap,
    Mset,
    Delete,
    Block,
    Script,
    StrayingScript,
    BlindScript,
    FailingScript,
    Publish,
    Ping,
    Select,
}

struct Planned {
    form: Form,
    /// Places in the family, and in [`DATABASES`].
    keys: Vec<usize>,
    database: usize,
    value: String,
}

impl Pipelines {
    pub fn draw() -> Self {
        use Form::*;
        let mut forms =
            some_of(&[Mset, Mset, Delete, Block, Block, Script, StrayingScript, BlindScript, FailingScript]);
        forms.extend(some_of(&[Get, Swap, Swap, Mget, Exists, List, Publish, Ping, Select]));
        forms.push(one_of(&[Get, Swap]));
        let (idle, last_number, first_violation) = Default::default();
        Self { forms, idle, last_number, first_violation }
    }

    fn fresh_number(&self) -> u64 {
        self.last_number.replace(self.last_number.get() + 1)
    }

    fn take_family(&self) -> Family {
        let idle = self.idle.borrow_mut().pop();
        let mut family =
            idle.unwrap_or_else(|| Family { prefix: format!("own{}.", self.fresh_number()), keys: Vec::new() });
        let size = family.keys.len().max(one_of(&[2, 3, 3, 6]));
        family.keys.retain(|key| !key.is_unknown);
        family.keys.resize_with(size, || Key {
            name: format!("{}{}", family.prefix, self.fresh_number()),
            values: Default::default(),
            is_unknown: false,
        });
        family
    }

    /// It begins and ends in the first database.
    fn plan(&self, family: &Family, only_reads: bool) -> Vec<Planned> {
        let (mut all, mut database, depth) = (Vec::new(), 0, one_of(&[3, 8, 8, 20, 48]));
        while all.len() < depth || database != 0 {
            let form = match () {
                () if all.len() >= depth => Form::Select,
                () if only_reads => one_of(&[Form::Get, Form::Mget, Form::Exists]),
                () => one_of(&self.forms),
            };
            let count = match form {
                Form::Publish | Form::Ping | Form::Select | Form::List => 0,
                Form::Get | Form::Swap => 1,
                Form::Script | Form::StrayingScript => fastrand::usize(1..=2),
                Form::BlindScript | Form::FailingScript => 2,
                _ => fastrand::usize(1..=3),
            };
            database ^= usize::from(form == Form::Select);
            let keys = draw::several(0..family.keys.len(), count);
            all.push(Planned { form, keys, database, value: self.fresh_number().to_string() });
        }
        all
    }

    async fn run(&self, client: &mut Client, family: &mut Family, all: &[Planned]) -> Result<()> {
        let requests = Vec::from_iter(all.iter().map(|planned| planned.request(family)));
        for ((planned, request), answer) in all.iter().zip(&requests).zip(client.pipeline(&requests).await?) {
            match answer.outcome {
                Outcome::Done(_) if planned.form == Form::List && may_lag(client.cluster, answer.start) => {}
                Outcome::Done(reply) => {
                    if let Err(error) = planned.verify(family, &reply) {
                        let error = error.context(format!("a reply is wrong: {}: {request}", client.name));
                        self.first_violation
                            .borrow_mut()
                            .get_or_insert(error.context(format!("at {:.6?}", answer.end)));
                    }
                }
                Outcome::Unknown if planned.written().is_some() => {
                    planned.keys.iter().for_each(|&key| family.keys[key].is_unknown = true);
                }
                Outcome::Unknown | Outcome::NotRun => {}
            }
        }
        Ok(())
    }
}

/// A group that a fault keeps from hearing of a commit has the keys locked, and KEYS lists them as they were.
fn may_lag(cluster: &Cluster, start: Duration) -> bool {
    let epochs = |topology: &Topology| Vec::from_iter(topology.groups.values().map(|group| group.epoch));
    let since = start.saturating_sub(RECOVERY_TIME);
    cluster.plan.allows_errors() || cluster.timeline.has_changed_since(since, |old, new| epochs(old) != epochs(new))
}

impl Planned {
    fn request(&self, family: &Family) -> Request {
        let (names, value) = (Vec::from_iter(self.keys.iter().map(|&key| &family.keys[key].name)), &self.value);
        let swap = |name: &String| words!["SET", name, value, "GET"];
        Request::of(match (self.form, &names[..]) {
            (Form::Get, _) => words!["GET"; names],
            (Form::Mget, _) => words!["MGET"; names],
            (Form::Exists, _) => words!["EXISTS"; names],
            (Form::List, _) => words!["KEYS", format!("{}*", family.prefix)],
            (Form::Swap, _) => swap(names[0]),
            (Form::Mset, _) => words!["MSET"; names.into_iter().flat_map(|name| [name, value])],
            (Form::Delete, _) => words![one_of(&["DEL", "UNLINK"]); names],
            (Form::Block, _) => {
                let publish = percent(10).then(|| words!["PUBLISH", "unheard", value]);
                return Request::block(names.into_iter().map(swap).chain(publish));
            }
            (Form::Script, [key]) => words!["EVAL", ONE_DECLARED, 1, key, value],
            (Form::Script, _) => words!["EVAL", DECLARED, 2, names[0], names[1], value],
            (Form::StrayingScript, [key]) => words!["EVAL", UNDECLARED, 0, value, key],
            (Form::StrayingScript, _) => words!["EVAL", HALF_DECLARED, 1, names[0], value, names[1]],
            (Form::BlindScript, _) => words!["EVAL", BLIND, 2, names[0], names[1], value],
            (Form::FailingScript, _) => {
                words!["EVAL", format!("{BLIND} error('{DELIBERATE_ERROR}')"), 2, names[0], names[1], value]
            }
            (Form::Publish, _) => words!["PUBLISH", "unheard", value],
            (Form::Ping, _) => words!["PING", value],
            (Form::Select, _) => words!["SELECT", DATABASES[self.database]],
        })
    }

    /// What it leaves in its keys.
    fn written(&self) -> Option<&str> {
        match self.form {
            Form::Get | Form::Mget | Form::Exists => None,
            Form::Delete => Some(""),
            _ => Some(&self.value),
        }
    }

    /// Runs it on the model, and compares the replies.
    fn verify(&self, family: &mut Family, reply: &Frame) -> Result<()> {
        let is_known = self.keys.iter().all(|&key| !family.keys[key].is_unknown);
        let held = Vec::from_iter(self.keys.iter().map(|&key| family.keys[key].values[self.database].clone()));
        if let Some(value) = self.written() {
            self.keys.iter().for_each(|&key| family.keys[key].values[self.database] = value.into());
        }
        let mut items = Vec::from_iter(items_of(reply).iter().map(text_of));
        let expected = match self.form {
            Form::Get | Form::Mget | Form::Swap | Form::Script | Form::StrayingScript => held,
            Form::Block => {
                items.truncate(held.len());
                held
            }
            Form::Exists | Form::Delete => vec![held.iter().filter(|value| !value.is_empty()).count().to_string()],
            Form::List => {
                let known = || family.keys.iter().filter(|key| !key.is_unknown);
                items.retain(|name| known().any(|key| key.name == *name));
                items.sort();
                let present = known().filter(|key| !key.values[self.database].is_empty());
                BTreeSet::from_iter(present.map(|key| key.name.clone())).into_iter().collect()
            }
            Form::Mset | Form::Select => vec!["OK".into()],
            Form::BlindScript => vec![String::new()],
            Form::FailingScript => {
                items.iter_mut().for_each(|text| *text = text.contains(DELIBERATE_ERROR).to_string());
                vec![true.to_string()]
            }
            Form::Publish => vec!["0".into()],
            Form::Ping => vec![self.value.clone()],
        };
        ensure!(items == expected || !is_known, "it gives {}, and should give {expected:?}", text_of(reply));
        Ok(())
    }
}

impl Workload for Pipelines {
    fn name(&self) -> &'static str {
        "pipelines"
    }

    fn step<'a>(&'static self, client: &'a mut Client, only_reads: bool) -> Step<'a> {
        Box::pin(async move {
            let mut family = self.take_family();
            let all = self.plan(&family, only_reads);
            self.run(client, &mut family, &all).await?;
            self.idle.borrow_mut().push(family);
            Ok(())
        })
    }

    fn check<'a>(&'static self, client: &'a mut Client) -> Step<'a> {
        Box::pin(async move {
            self.first_violation.take().map_or(Ok(()), Err)?;
            for key in self.idle.take().iter().flat_map(|family| &family.keys).filter(|key| !key.is_unknown) {
                let read = |database: u32| Request(vec![words!["SELECT", database], words!["GET", key.name]]);
                let found = Vec::from_iter(client.insist(&DATABASES.map(read)).await?.iter().map(text_of));
                ensure!(found == key.values, "a key ends wrong: {} has {found:?}, not {:?}", key.name, key.values);
            }
            Ok(())
        })
    }
}
