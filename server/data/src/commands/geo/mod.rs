//! Places on the earth, kept in a sorted set whose scores are geohashes.

mod earth;
mod search;

use earth::{MAX_LATITUDE, MAX_LONGITUDE, Point};
use kiloslot_store::SortedSet;

use super::prelude::*;
use super::sorted_set::AddOptions;

pub const HANDLERS: &[(&str, Handler)] = &[
    ("geoadd", geoadd),
    ("geopos", geopos),
    ("geohash", geohash),
    ("geodist", geodist),
    ("georadius", |db, args, out| search::by_radius(db, args, out, false, true)),
    ("georadius_ro", |db, args, out| search::by_radius(db, args, out, false, false)),
    ("georadiusbymember", |db, args, out| search::by_radius(db, args, out, true, true)),
    ("georadiusbymember_ro", |db, args, out| search::by_radius(db, args, out, true, false)),
    ("geosearch", |db, args, out| search::geosearch(db, args, out, None)),
    ("geosearchstore", |db, args, out| args.key().and_then(|target| search::geosearch(db, args, out, Some(target)))),
];

fn point(args: &mut Args) -> Result<Point> {
    let (longitude, latitude) = (args.double()?, args.double()?);
    if longitude.abs() > MAX_LONGITUDE || latitude.abs() > MAX_LATITUDE {
        return Err(Error::new(format_args!("invalid longitude,latitude pair {longitude:.6},{latitude:.6}")));
    }
    Ok(Point { longitude, latitude })
}

fn unit_meters(args: &mut Args) -> Result<f64> {
    args.choice(&[("M", 1.0), ("KM", 1000.0), ("FT", 0.3048), ("MI", 1609.34)])
        .map_err(|_| Error::fixed("ERR unsupported unit provided. please use M, KM, FT, MI"))
}

fn locate(set: Option<&SortedSet>, member: &[u8]) -> Option<Point> {
    set?.score(member).map(Point::from_score)
}

fn reply_point(point: Point, out: &mut Reply) {
    out.array(2);
    for degrees in [point.longitude, point.latitude] {
        out.double_text(format!("{degrees:.17}").trim_end_matches('0').trim_end_matches('.'));
    }
}

fn reply_distance(distance: f64, out: &mut Reply) {
    let scaled = (distance * 10_000.0).round_ties_even() as u64;
    out.bulk(format!("{}.{:04}", scaled / 10_000, scaled % 10_000));
}

fn geoadd(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, mut options) = (args.key()?, AddOptions::default());
    loop {
        match () {
            _ if args.flag("NX") => options.only_new = true,
            _ if args.flag("XX") => options.only_existing = true,
            _ if args.flag("CH") => options.count_changed = true,
            _ => break,
        }
    }
    if args.is_empty() || !args.len().is_multiple_of(3) || options.only_new && options.only_existing {
        return Err(Error::SYNTAX);
    }
    let members = (0..args.len() / 3).map(|_| Ok((point(args)?.score(), args.bytes()?))).collect::<Result<Vec<_>>>()?;
    options.add(db, key, members.into_iter(), out)
}

fn geopos(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let set = db.read(args.key()?)?;
    out.array(args.len());
    for member in args.rest() {
        match locate(set, member) {
            Some(point) => reply_point(point, out),
            None => out.null_array(),
        }
    }
    Ok(())
}

fn geohash(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let set = db.read(args.key()?)?;
    out.array(args.len());
    args.rest().for_each(|member| out.bulk_or_null(locate(set, member).map(Point::geohash)));
    Ok(())
}

fn geodist(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, from, to) = (args.key()?, args.bytes()?, args.bytes()?);
    let unit_meters = if args.len() == 1 { unit_meters(args)? } else { args.finish().map(|()| 1.0)? };
    let set = db.read(key)?;
    match locate(set, from).zip(locate(set, to)) {
        Some((from, to)) => reply_distance(from.meters_to(to) / unit_meters, out),
        None => out.null(),
    }
    Ok(())
}
