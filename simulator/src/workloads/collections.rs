//! Many sets, some of them big, each used by one client at a time. So a plain model knows every reply.
//!
//! Values travel between groups in RENAME, COPY and SUNIONSTORE. A key that met an unknown outcome is given up.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;

use anyhow::{Result, ensure};

use super::{Step, Workload, pipeline_depth};
use crate::client::{Client, Outcome, Request};
use crate::connection::{Frame, items_of, text_of};
use crate::draw::{self, one_of};
use crate::words;

/// Far beyond any step of a clock.
const LIFETIME_SECONDS: u64 = 10_000_000;

const RENAME_IF_THERE: &str =
    "return redis.call('exists', KEYS[1]) == 1 and redis.call('rename', KEYS[1], KEYS[2]) or 0";

pub struct Collections {
    /// Those that no client is using.
    idle: RefCell<Vec<Key>>,
    database: u32,
    last_number: Cell<u64>,
    first_violation: RefCell<Option<anyhow::Error>>,
}

#[derive(Clone, Default)]
struct Key {
    name: String,
    members: BTreeSet<String>,
    expires: bool,
    is_unknown: bool,
}

/// Those with two keys write the first from the other.
#[derive(Clone, Copy)]
enum Form {
    Add,
    Pop,
    Delete,
    Expire,
    Read,
    Lifetime,
    Rename,
    Copy,
    Union,
}

impl Collections {
    pub fn draw() -> Self {
        let (idle, last_number, first_violation) = Default::default();
        Self { idle, database: one_of(&[0, 9]), last_number, first_violation }
    }

    fn fresh(&self, prefix: &str) -> String {
        format!("{prefix}{}", self.last_number.replace(self.last_number.get() + 1))
    }

    fn request(&self, form: Form, key: &str, other: &str) -> Request {
        Request::of(match form {
            Form::Add => words!["SADD", key, self.fresh("m"), self.fresh("m")],
            Form::Pop => words!["SPOP", key],
            Form::Delete => words!["DEL", key],
            Form::Expire => words!["EXPIRE", key, LIFETIME_SECONDS],
            Form::Read => words!["SMEMBERS", key],
            Form::Lifetime => words!["TTL", key],
            Form::Rename => words!["EVAL", RENAME_IF_THERE, 2, other, key],
            Form::Copy => words!["COPY", other, key, "REPLACE"],
            Form::Union => words!["SUNIONSTORE", key, key, other],
        })
    }
}

/// Runs a command on the model, and says whether the reply is the right one.
fn apply(form: Form, request: &Request, reply: &Frame, key: &mut Key, other: &mut Key) -> bool {
    let (text, exists) = (text_of(reply), !key.members.is_empty());
    let mut expected = String::new();
    match form {
        Form::Add => {
            key.members.extend(request.0[0][2..].iter().cloned());
            expected += "2";
        }
        Form::Pop if key.members.remove(&text) => expected.clone_from(&text),
        Form::Pop => expected += if exists { "a member" } else { "" },
        Form::Delete | Form::Expire => {
            key.members.retain(|_| matches!(form, Form::Expire));
            (key.expires, expected) = (true, u8::from(exists).to_string());
        }
        Form::Read => return BTreeSet::from_iter(items_of(reply).iter().map(text_of)) == key.members,
        Form::Lifetime if key.expires => return text.parse::<u64>().is_ok_and(|left| left > LIFETIME_SECONDS / 2),
        Form::Lifetime => expected += if exists { "-1" } else { "-2" },
        Form::Rename | Form::Copy if other.members.is_empty() => expected += "0",
        Form::Rename => {
            (key.members, key.expires, expected) = (std::mem::take(&mut other.members), other.expires, "OK".into())
        }
        Form::Copy => (key.members, key.expires, expected) = (other.members.clone(), other.expires, "1".into()),
        Form::Union => {
            key.members.extend(other.members.iter().cloned());
            (key.expires, expected) = (false, key.members.len().to_string());
        }
    }
    [key, other].into_iter().for_each(|key| key.expires &= !key.members.is_empty());
    text == expected
}

fn verify(form: Form, request: &Request, reply: &Frame, key: &mut Key, other: &mut Key) -> Result<()> {
    let held = key.members.len();
    let is_right = apply(form, request, reply, key, other);
    let (count, time) = (items_of(reply).len(), crate::world::now());
    ensure!(
        is_right,
        "a reply is wrong: {request} gives {count} items, {:.200}, at {time:.6?}; it had {held}",
        text_of(reply)
    );
    Ok(())
}

impl Workload for Collections {
    fn name(&self) -> &'static str {
        "collections"
    }

    fn database(&self) -> u32 {
        self.database
    }

    fn prepare<'a>(&'static self, client: &'a mut Client) -> Step<'a> {
        let key = |size| {
            let members = (0..size).map(|_| format!("{:-<40}", self.fresh("m"))).collect();
            Key { name: self.fresh("c"), members, ..Key::default() }
        };
        let sizes = (0..one_of(&[6, 20, 100])).map(|_| draw::scale(1, 8)).chain([one_of(&[1, 200, 200, 600, 3500])]);
        self.idle.replace(sizes.map(key).collect());
        let fill =
            Vec::from_iter(self.idle.borrow().iter().map(|key| Request::of(words!["SADD", key.name; &key.members])));
        Box::pin(async move { client.insist(&fill).await.map(drop) })
    }

    fn step<'a>(&'static self, client: &'a mut Client, only_reads: bool) -> Step<'a> {
        use Form::*;
        Box::pin(async move {
            let take = || {
                let mut idle = self.idle.borrow_mut();
                let place = fastrand::choice(0..idle.len());
                place.map_or_else(|| Key { name: self.fresh("c"), ..Key::default() }, |place| idle.swap_remove(place))
            };
            let mut keys = [take(), take()];
            let is_big = keys.iter().any(|key| key.members.len() > 100);
            let forms: &[Form] = match only_reads {
                true => &[Lifetime],
                false if is_big && draw::percent(90) => &[Add, Add, Pop, Lifetime],
                false => &[Add, Add, Add, Pop, Delete, Expire, Read, Read, Lifetime, Rename, Copy, Union],
            };
            let steps = Vec::from_iter((0..2 * pipeline_depth()).map(|_| (one_of(forms), fastrand::usize(..2))));
            let requests =
                Vec::from_iter(steps.iter().map(|&(form, at)| self.request(form, &keys[at].name, &keys[1 - at].name)));
            let answers = client.pipeline(&requests).await?;
            for (((form, at), request), answer) in steps.into_iter().zip(&requests).zip(answers) {
                let [key, other] = keys.get_disjoint_mut([at, 1 - at])?;
                let has_two = matches!(form, Rename | Copy | Union);
                match answer.outcome {
                    Outcome::NotRun => {}
                    Outcome::Unknown if matches!(form, Read | Lifetime) => {}
                    Outcome::Done(reply) if !(key.is_unknown || (has_two && other.is_unknown)) => {
                        if let Err(error) = verify(form, request, &reply, key, other) {
                            self.first_violation.borrow_mut().get_or_insert(error);
                        }
                    }
                    _ => (key.is_unknown, other.is_unknown) = (true, other.is_unknown || has_two),
                }
            }
            self.idle.borrow_mut().extend(keys.into_iter().filter(|key| !key.is_unknown));
            Ok(())
        })
    }

    fn check<'a>(&'static self, client: &'a mut Client) -> Step<'a> {
        Box::pin(async move {
            self.first_violation.take().map_or(Ok(()), Err)?;
            let mut keys = self.idle.take();
            for form in [Form::Read, Form::Lifetime] {
                let requests = Vec::from_iter(keys.iter().map(|key| self.request(form, &key.name, "")));
                for ((key, request), reply) in keys.iter_mut().zip(&requests).zip(client.insist(&requests).await?) {
                    verify(form, request, &reply, key, &mut Key::default())?;
                }
            }
            Ok(())
        })
    }
}
