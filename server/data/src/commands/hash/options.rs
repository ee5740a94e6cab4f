//! The arguments of the commands that name fields after the word FIELDS.

use kiloslot_store::MAX_FIELD_DEADLINE;

use crate::commands::expire::TimeUnit;
use crate::commands::prelude::*;

/// `FIELDS numfields field...`, with nothing before or after it.
pub fn only_fields<'a>(args: &mut Args<'a>) -> Result<Vec<&'a [u8]>> {
    if !args.flag("FIELDS") {
        return Err(Error::fixed("ERR Mandatory argument FIELDS is missing or not at the right position"));
    }
    let count = args.integer_or(1..=i64::MAX, Error::fixed("ERR Number of fields must be a positive integer"))?;
    if count as usize != args.len() {
        return Err(Error::fixed("ERR The `numfields` parameter must match the number of arguments"));
    }
    Ok(args.rest().collect())
}

pub fn deadline(db: &Db, args: &mut Args, unit: TimeUnit) -> Result<UnixMs> {
    let amount = args.integer()?;
    if amount < 0 {
        return Err(Error::fixed("ERR invalid expire time, must be >= 0"));
    }
    // Valkey's log may hold later ones.
    let is_in_range = |&deadline: &UnixMs| deadline <= MAX_FIELD_DEADLINE || db.is_replaying();
    unit.deadline(amount, db.now()).filter(is_in_range).ok_or_else(|| TimeUnit::invalid(args))
}

/// Reads options in any order around `FIELDS numfields`, and gives the `width` arguments of each field. `option` takes
/// the next one, or returns false. FIELDS must be followed by at `least` so many arguments.
fn fields_among_options<'a>(
    args: &mut Args<'a>,
    width: usize,
    (least, too_few): (usize, Error),
    bad_count: Error,
    mut option: impl FnMut(&mut Args<'a>) -> Result<bool>,
) -> Result<Vec<&'a [u8]>> {
    let mut fields = None;
    while let Some(word) = args.peek() {
        if args.flag("FIELDS") {
            if fields.is_some() {
                return Err(Error::fixed("ERR FIELDS keyword specified multiple times"));
            } else if args.len() < least {
                return Err(too_few);
            }
            let count = args.integer_or(1..=i32::MAX.into(), bad_count.clone())? as usize * width;
            if count > args.len() {
                return Err(Error::fixed("ERR wrong number of arguments"));
            }
            fields = Some((0..count).map(|_| args.bytes()).collect::<Result<_>>()?);
        } else if !option(args)? {
            return Err(Error::quoting("unknown argument: ", word, ""));
        }
    }
    fields.ok_or(Error::fixed("ERR missing FIELDS argument"))
}

const NO_COUNT: Error = Error::fixed("ERR FIELDS requires at least numfields and one field argument");

/// When HEXPIRE and its like replace a field's deadline.
#[derive(Clone, Copy, PartialEq)]
pub enum Condition {
    Always,
    IfNone,
    IfSome,
    IfLater,
    IfSooner,
}

impl Condition {
    /// With the fields.
    pub fn parse<'a>(args: &mut Args<'a>) -> Result<(Self, Vec<&'a [u8]>)> {
        let words = [("NX", Self::IfNone), ("XX", Self::IfSome), ("GT", Self::IfLater), ("LT", Self::IfSooner)];
        let bad_count = Error::fixed("ERR Parameter `numFields` should be greater than 0");
        let mut given = Vec::new();
        let fields = fields_among_options(args, 1, (2, NO_COUNT), bad_count, |args| {
            Ok(args.choice(&words).map(|it| given.push(it)).is_ok())
        })?;
        given.dedup();
        match given[..] {
            [] => Ok((Self::Always, fields)),
            [condition] => Ok((condition, fields)),
            _ => Err(Error::fixed("ERR Multiple condition flags specified")),
        }
    }

    pub fn holds(self, old: Option<UnixMs>, new: UnixMs) -> bool {
        match self {
            Self::Always => true,
            Self::IfNone => old.is_none(),
            Self::IfSome => old.is_some(),
            Self::IfLater => old.is_some_and(|old| new > old),
            Self::IfSooner => old.is_none_or(|old| new < old),
        }
    }
}

/// What HGETEX and HSETEX do with the deadlines of their fields.
#[derive(Clone, Copy, PartialEq)]
pub enum Lifetime {
    Keep,
    Persist,
    Until(UnixMs),
}

/// The arguments of HGETEX or HSETEX.
#[derive(Default)]
pub struct Options<'a> {
    pub lifetime: Option<Lifetime>,
    pub key_must_exist: Option<bool>,
    pub fields_must_exist: Option<bool>,
    /// For HSETEX, each followed by its value.
    pub fields: Vec<&'a [u8]>,
}

impl<'a> Options<'a> {
    pub fn parse(db: &Db, args: &mut Args<'a>, sets: bool) -> Result<Self> {
        let bad_count = Error::fixed("ERR invalid number of fields");
        let mut options = Options::default();
        options.fields =
            fields_among_options(args, 1 + usize::from(sets), (1, args.wrong_count()), bad_count, |args| {
                Ok(options.take_lifetime(db, args, sets)? || (sets && options.take_condition(args)?))
            })?;
        Ok(options)
    }

    fn take_lifetime(&mut self, db: &Db, args: &mut Args, sets: bool) -> Result<bool> {
        let (word, lifetime) = if sets { ("KEEPTTL", Lifetime::Keep) } else { ("PERSIST", Lifetime::Persist) };
        let unit = args.choice(&TimeUnit::OPTIONS).ok();
        if unit.is_none() && !args.flag(word) {
            return Ok(false);
        } else if self.lifetime.is_some() {
            return Err(Error::new(format_args!(
                "Only one of EX, PX, EXAT, PXAT or {word} arguments can be specified"
            )));
        }
        self.lifetime = Some(match unit {
            Some(_) if args.is_empty() => return Err(Error::fixed("ERR missing expire time")),
            Some(unit) => Lifetime::Until(deadline(db, args, unit)?),
            None => lifetime,
        });
        Ok(true)
    }

    fn take_condition(&mut self, args: &mut Args) -> Result<bool> {
        if let Ok(must_exist) = args.choice(&[("FNX", false), ("FXX", true)]) {
            let is_first = self.fields_must_exist.replace(must_exist).is_none();
            is_first.then_some(true).ok_or(Error::fixed("ERR Only one of FXX or FNX arguments can be specified"))
        } else if let Ok(must_exist) = args.choice(&[("NX", false), ("XX", true)]) {
            let agrees = self.key_must_exist.replace(must_exist) != Some(!must_exist);
            agrees.then_some(true).ok_or(Error::SYNTAX)
        } else {
            Ok(false)
        }
    }
}
