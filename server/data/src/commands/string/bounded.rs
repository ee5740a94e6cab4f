//! INCREX: a sum that must stay within bounds, with a change to the key's deadline.

use std::fmt::Display;

use kiloslot_proto::number::{LongDouble, parse_integer};

use super::{Lifetime, set_number};
use crate::commands::expire::{TimeUnit, apply_deadline};
use crate::commands::prelude::*;

pub const HANDLERS: &[(&str, Handler)] = &[("increx", increx)];

/// An integer or a long double.
trait Number: Copy + Default + PartialOrd + Display {
    /// How an error goes on after the name of an argument that is none.
    const COMPLAINT: &str;
    const EVENT: &str;

    fn parse(text: &[u8]) -> Option<Self>;
    fn extremes() -> [Self; 2];
    fn is_finite(self) -> bool;
    fn plus(self, other: Self) -> Option<Self>;
    fn minus(self, other: Self) -> Result<Self>;
    fn reply(self, out: &mut Reply);

    fn read(text: &[u8], name: &str) -> Result<Self> {
        Self::parse(text).ok_or_else(|| Error::new(format_args!("{name} {}", Self::COMPLAINT)))
    }
}

impl Number for i64 {
    const COMPLAINT: &str = "is not an integer or out of range";
    const EVENT: &str = "incrby";

    fn parse(text: &[u8]) -> Option<Self> {
        parse_integer(text)
    }

    fn extremes() -> [Self; 2] {
        [i64::MIN, i64::MAX]
    }

    fn is_finite(self) -> bool {
        true
    }

    fn plus(self, other: Self) -> Option<Self> {
        self.checked_add(other)
    }

    fn minus(self, other: Self) -> Result<Self> {
        self.checked_sub(other).ok_or(Error::fixed("ERR applied increment would overflow"))
    }

    fn reply(self, out: &mut Reply) {
        out.integer(self);
    }
}

impl Number for LongDouble {
    const COMPLAINT: &str = "is not a valid float";
    const EVENT: &str = "incrbyfloat";

    fn parse(text: &[u8]) -> Option<Self> {
        LongDouble::parse(text)
    }

    fn extremes() -> [Self; 2] {
        [-LongDouble::MAX, LongDouble::MAX]
    }

    fn is_finite(self) -> bool {
        LongDouble::is_finite(self)
    }

    fn plus(self, other: Self) -> Option<Self> {
        self.checked_add(other)
    }

    fn minus(self, other: Self) -> Result<Self> {
        self.checked_add(-other).ok_or(Error::fixed("ERR applied increment would be Infinity"))
    }

    fn reply(self, out: &mut Reply) {
        out.double_text(self.to_string());
    }
}

#[derive(Default)]
struct Options<'a> {
    lowest: Option<&'a [u8]>,
    highest: Option<&'a [u8]>,
    saturates: bool,
    persists: bool,
    deadline: Option<UnixMs>,
    /// A key that has a deadline keeps it.
    only_first_deadline: bool,
}

fn increx(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, mut options, mut integer, mut float) = (args.key()?, Options::default(), None, None);
    let mut lifetime = None;
    while !args.is_empty() {
        let (has_step, has_lifetime) = (integer.is_some() || float.is_some(), options.persists || lifetime.is_some());
        if !has_step && args.option("BYINT", 1) {
            integer = Some(i64::read(args.bytes()?, "Increment")?);
        } else if !has_step && args.option("BYFLOAT", 1) {
            let step = Some(LongDouble::read(args.bytes()?, "Increment")?).filter(|step| step.is_finite());
            float = Some(step.ok_or(Error::fixed("ERR BYFLOAT increment cannot be Infinity"))?);
        } else if options.lowest.is_none() && args.option("LBOUND", 1) {
            options.lowest = Some(args.bytes()?);
        } else if options.highest.is_none() && args.option("UBOUND", 1) {
            options.highest = Some(args.bytes()?);
        } else if !options.saturates && args.flag("SATURATE") {
            options.saturates = true;
        } else if !options.only_first_deadline && !options.persists && args.flag("ENX") {
            options.only_first_deadline = true;
        } else if !has_lifetime && !options.only_first_deadline && args.flag("PERSIST") {
            options.persists = true;
        } else if !has_lifetime && args.len() > 1 {
            lifetime = Some(Lifetime::Given(args.choice(&TimeUnit::OPTIONS)?, args.bytes()?));
        } else {
            return Err(Error::SYNTAX);
        }
    }
    let deadline = lifetime.map_or(Ok(None), |lifetime| lifetime.deadline(db, args));
    match float {
        Some(step) => options.add(db, key, step, deadline, out),
        None => options.add(db, key, integer.unwrap_or(1), deadline, out),
    }
}

impl Options<'_> {
    /// What is wrong with the bounds is told before what is wrong with the deadline.
    fn add<N: Number>(
        mut self,
        db: &mut Db,
        key: Key,
        step: N,
        deadline: Result<Option<UnixMs>>,
        out: &mut Reply,
    ) -> Result<()> {
        let lowest = self.lowest.map_or(Ok(N::extremes()[0]), |text| N::read(text, "LBOUND"))?;
        let highest = self.highest.map_or(Ok(N::extremes()[1]), |text| N::read(text, "UBOUND"))?;
        if lowest > highest {
            return Err(Error::fixed("ERR LBOUND can't be greater than UBOUND"));
        }
        self.deadline = deadline?;
        if self.only_first_deadline && self.deadline.is_none() {
            return Err(Error::fixed("ERR ENX flag requires an expiration"));
        }
        let old = db.lookup_quietly(key).map_or(Ok(N::default()), |entry| N::read(as_string(entry)?, "value"))?;
        if !old.is_finite() {
            return Err(Error::fixed("ERR value cannot be Infinity"));
        }
        let (new, applied) = match old.plus(step) {
            Some(sum) if lowest <= sum && sum <= highest => (Some(sum), sum.minus(old)?),
            _ if !self.saturates => (None, N::default()),
            sum => {
                let bound = if sum.map_or(step > N::default(), |sum| sum > highest) { highest } else { lowest };
                (Some(bound), bound.minus(old)?)
            }
        };
        out.array(2);
        new.unwrap_or(old).reply(out);
        applied.reply(out);
        new.inspect(|new| self.store(db, key, new.to_string().as_bytes(), N::EVENT));
        Ok(())
    }

    fn store(&self, db: &mut Db, key: Key, digits: &[u8], event: &'static str) {
        let old_deadline = db.lookup_quietly(key).map(Entry::deadline);
        let had_deadline = old_deadline.flatten().is_some();
        let deadline = self.deadline.filter(|_| !(self.only_first_deadline && had_deadline));
        if let Some(deadline) = deadline.filter(|&deadline| db.is_past(deadline)) {
            old_deadline.inspect(|_| apply_deadline(db, key, deadline));
            return;
        }
        set_number(db, key, digits);
        db.changed(key, Events::STRING, event);
        if let Some(deadline) = deadline {
            db.set_deadline(key, Some(deadline));
            db.notify(key, Events::GENERIC, "expire");
            db.emit(&[b"SET", key.name, digits, b"PXAT", itoa::Buffer::new().format(deadline).as_bytes()]);
        } else if self.persists && had_deadline {
            db.set_deadline(key, None);
            db.notify(key, Events::GENERIC, "persist");
            db.emit(&[b"SET", key.name, digits]);
        } else {
            db.emit(&[b"SET", key.name, digits, b"KEEPTTL"]);
        }
    }
}
