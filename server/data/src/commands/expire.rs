//! Deadlines: setting, reading and removing them.

use super::prelude::*;

pub const HANDLERS: &[(&str, Handler)] = &[
    ("expire", |db, args, out| expire(db, args, out, TimeUnit::SECONDS)),
    ("pexpire", |db, args, out| expire(db, args, out, TimeUnit::MILLISECONDS)),
    ("expireat", |db, args, out| expire(db, args, out, TimeUnit::UNIX_SECONDS)),
    ("pexpireat", |db, args, out| expire(db, args, out, TimeUnit::UNIX_MILLISECONDS)),
    ("ttl", |db, args, out| ttl(db, args, out, TimeUnit::SECONDS)),
    ("pttl", |db, args, out| ttl(db, args, out, TimeUnit::MILLISECONDS)),
    ("expiretime", |db, args, out| ttl(db, args, out, TimeUnit::UNIX_SECONDS)),
    ("pexpiretime", |db, args, out| ttl(db, args, out, TimeUnit::UNIX_MILLISECONDS)),
    ("persist", persist),
];

/// How a client spells a deadline.
#[derive(Clone, Copy, PartialEq)]
pub struct TimeUnit {
    ms: i64,
    from_now: bool,
}

impl TimeUnit {
    pub const SECONDS: Self = TimeUnit { ms: 1000, from_now: true };
    pub const MILLISECONDS: Self = TimeUnit { ms: 1, from_now: true };
    pub const UNIX_SECONDS: Self = TimeUnit { ms: 1000, from_now: false };
    pub const UNIX_MILLISECONDS: Self = TimeUnit { ms: 1, from_now: false };
    pub const OPTIONS: [(&str, Self); 4] = [
        ("EX", Self::SECONDS),
        ("PX", Self::MILLISECONDS),
        ("EXAT", Self::UNIX_SECONDS),
        ("PXAT", Self::UNIX_MILLISECONDS),
    ];

    fn origin(self, now: UnixMs) -> UnixMs {
        if self.from_now { now } else { 0 }
    }

    /// `None` if it overflows.
    pub fn deadline(self, amount: i64, now: UnixMs) -> Option<UnixMs> {
        amount.checked_mul(self.ms)?.checked_add(self.origin(now))
    }

    /// A deadline that is yet to come, in this unit.
    pub fn rounded_up(self, deadline: UnixMs, now: UnixMs) -> i64 {
        (deadline - self.origin(now) + self.ms - 1) / self.ms
    }

    pub fn invalid(args: &Args) -> Error {
        Error::new(format_args!("invalid expire time in '{}' command", args.command().name))
    }
}

/// Gives an existing key a deadline, or deletes it if that has passed.
pub fn apply_deadline(db: &mut Db, key: Key, deadline: UnixMs) {
    if db.is_past(deadline) {
        db.remove(key);
        db.changed(key, Events::GENERIC, "del");
        db.emit(&[b"DEL", key.name]);
    } else {
        db.set_deadline(key, Some(deadline));
        db.changed(key, Events::GENERIC, "expire");
        db.emit(&[b"PEXPIREAT", key.name, itoa::Buffer::new().format(deadline).as_bytes()]);
    }
}

fn expire(db: &mut Db, args: &mut Args, out: &mut Reply, unit: TimeUnit) -> Result<()> {
    let key = args.key()?;
    let mut amount = *args;
    let mut given = [false; 4];
    for word in args.rest().skip(1) {
        let option = ["NX", "XX", "GT", "LT"].iter().position(|option| word.eq_ignore_ascii_case(option.as_bytes()));
        given[option.ok_or_else(|| Error::quoting("Unsupported option ", word, ""))?] = true;
    }
    let [if_none, if_some, if_later, if_sooner] = given;
    if if_none && (if_some || if_later || if_sooner) {
        return Err(Error::fixed("ERR NX and XX, GT or LT options at the same time are not compatible"));
    }
    if if_later && if_sooner {
        return Err(Error::fixed("ERR GT and LT options at the same time are not compatible"));
    }
    let deadline = unit.deadline(amount.integer()?, db.now()).ok_or_else(|| TimeUnit::invalid(args))?;
    let applies = db.lookup_mut(key).is_some_and(|entry| match entry.deadline() {
        None => !if_some && !if_later,
        Some(old) => !if_none && (!if_later || deadline > old) && (!if_sooner || deadline < old),
    });
    if applies {
        apply_deadline(db, key, deadline);
    }
    out.count(applies.into());
    Ok(())
}

fn ttl(db: &mut Db, args: &mut Args, out: &mut Reply, unit: TimeUnit) -> Result<()> {
    out.integer(match db.lookup_no_touch(args.key()?).map(Entry::deadline) {
        None => -2,
        Some(None) => -1,
        Some(Some(deadline)) => {
            deadline.saturating_sub(unit.origin(db.now())).max(0).saturating_add(unit.ms / 2) / unit.ms
        }
    });
    Ok(())
}

fn persist(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let key = args.key()?;
    let had_deadline = db.lookup_mut(key).is_some_and(|entry| entry.deadline().is_some());
    if had_deadline {
        db.set_deadline(key, None);
        db.changed(key, Events::GENERIC, "persist");
    }
    out.count(had_deadline.into());
    Ok(())
}
