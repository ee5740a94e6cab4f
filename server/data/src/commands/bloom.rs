//! Bloom filters, with RedisBloom's commands and replies.

use kiloslot_store::{Bloom, BloomLayer, BloomOptions, Collection, Full};

use super::prelude::*;

pub const HANDLERS: &[(&str, Handler)] = &[
    ("bf.reserve", reserve),
    ("bf.add", |db, args, out| add(db, args.key()?, Some(BloomOptions::default()), args, out)),
    ("bf.madd", madd),
    ("bf.insert", insert),
    ("bf.exists", exists),
    ("bf.mexists", mexists),
    ("bf.card", card),
    ("bf.info", info),
];

const NOT_FOUND: Error = Error::fixed("ERR not found");

fn error_rate(args: &mut Args) -> Result<f64> {
    let rate = args.double().map_err(|_| Error::fixed("ERR bad error rate"))?;
    if rate > 0.0 && rate < 1.0 { Ok(rate) } else { Err(Error::fixed("ERR (0 < error rate range < 1)")) }
}

fn capacity(args: &mut Args) -> Result<u64> {
    let capacity = args.integer().map_err(|_| Error::fixed("ERR bad capacity"))?;
    u64::try_from(capacity).ok().filter(|&n| n > 0).ok_or(Error::fixed("ERR (capacity should be larger than 0)"))
}

/// EXPANSION and NONSCALING, as far as they were given.
#[derive(Default)]
struct Growth {
    expansion: Option<u64>,
    fixed: bool,
}

impl Growth {
    fn parse_option(&mut self, args: &mut Args) -> Result<()> {
        if args.choice(&[("EXPANSION", true), ("NONSCALING", false)])? {
            let error = Error::fixed("ERR expansion should be greater or equal to 1");
            self.expansion = Some(args.integer_or(1..=i64::MAX, error)? as u64);
        } else {
            self.fixed = true;
        }
        Ok(())
    }

    fn apply(self, options: BloomOptions) -> Result<BloomOptions> {
        match (self.expansion, self.fixed) {
            (Some(_), true) => Err(Error::fixed("ERR Nonscaling filters cannot expand")),
            (None, true) => Ok(BloomOptions { expansion: 0, ..options }),
            (given, false) => Ok(BloomOptions { expansion: given.unwrap_or(options.expansion), ..options }),
        }
    }
}

fn create(db: &mut Db, key: Key, options: BloomOptions) -> Result<()> {
    let filter = Bloom::new(options).ok_or(Error::fixed("ERR the filter would take more than 4 GB"))?;
    db.insert(key, Entry::collection(key.name, filter.into_value(), None));
    Ok(())
}

fn reserve(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, mut growth) = (args.key()?, Growth::default());
    let options = BloomOptions { error_rate: error_rate(args)?, capacity: capacity(args)?, ..Default::default() };
    while !args.is_empty() {
        growth.parse_option(args)?;
    }
    let options = growth.apply(options)?;
    if db.read_no_stats::<Bloom>(key)?.is_some() {
        return Err(Error::fixed("ERR item exists"));
    }
    create(db, key, options)?;
    db.changed(key, Events::MODULE, "bf.reserve");
    out.ok();
    Ok(())
}

/// Writes a reply for each of the items that are left. A filter that is absent is made if there are `options`.
fn add(db: &mut Db, key: Key, options: Option<BloomOptions>, args: &mut Args, out: &mut Reply) -> Result<()> {
    if db.read_no_stats::<Bloom>(key)?.is_none() {
        create(db, key, options.ok_or(NOT_FOUND)?)?;
    }
    let (filter, mut added) = (db.write::<Bloom>(key)?.ok_or(NOT_FOUND)?, 0);
    for item in args.rest() {
        match filter.insert(item).inspect(|&is_new| added += usize::from(is_new)) {
            Ok(is_new) => out.boolean(is_new),
            Err(Full) if filter.options().expansion == 0 => out.error("ERR non scaling filter is full"),
            Err(Full) => out.error("ERR the filter is full, and its next layer would be too big"),
        }
    }
    if added > 0 {
        db.changed(key, Events::MODULE, "bf.add");
        db.count_as(added);
    }
    Ok(())
}

fn madd(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    out.array(args.len() - 1);
    add(db, args.key()?, Some(BloomOptions::default()), args, out)
}

fn insert(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, mut options, mut growth, mut may_create) =
        (args.key()?, BloomOptions::default(), Growth::default(), true);
    while !args.option("ITEMS", 1) {
        if args.len() < 2 {
            return Err(args.wrong_count());
        } else if args.flag("CAPACITY") {
            options.capacity = capacity(args)?;
        } else if args.flag("ERROR") {
            options.error_rate = error_rate(args)?;
        } else if args.flag("NOCREATE") {
            may_create = false;
        } else {
            growth.parse_option(args)?;
        }
    }
    out.array(args.len());
    add(db, key, Some(growth.apply(options)?).filter(|_| may_create), args, out)
}

fn exists(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let filter = db.read::<Bloom>(args.key()?)?;
    args.rest().for_each(|item| out.boolean(filter.is_some_and(|filter| filter.contains(item))));
    Ok(())
}

fn mexists(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    out.array(args.len() - 1);
    exists(db, args, out)
}

fn card(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    out.count(db.read(args.key()?)?.map_or(0, Bloom::len));
    Ok(())
}

fn info(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    if args.len() > 2 {
        return Err(args.wrong_count());
    }
    let filter = db.read::<Bloom>(args.key()?)?.ok_or(NOT_FOUND)?;
    let total = |part: fn(&BloomLayer) -> usize| Some(filter.layers().iter().map(part).sum());
    let figures = [
        ("CAPACITY", "Capacity", total(|layer| layer.capacity as usize)),
        ("SIZE", "Size", total(|layer| layer.bytes)),
        ("FILTERS", "Number of filters", total(|_| 1)),
        ("ITEMS", "Number of items inserted", Some(filter.len())),
        ("EXPANSION", "Expansion rate", Some(filter.options().expansion as usize).filter(|&factor| factor > 0)),
    ];
    let shown = match args.is_empty() {
        true => &figures[..],
        false => {
            figures.chunks(1).find(|one| args.flag(one[0].0)).ok_or(Error::fixed("ERR Invalid information value"))?
        }
    };
    let is_labelled = shown.len() > 1 || out.is_resp3();
    if is_labelled {
        out.map(shown.len())
    } else {
        out.array(1)
    }
    for &(_, label, figure) in shown {
        if is_labelled {
            out.simple(label);
        }
        out.count_or_null(figure);
    }
    Ok(())
}
