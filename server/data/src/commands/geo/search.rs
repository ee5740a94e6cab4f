//! GEOSEARCH, and the older GEORADIUS commands that it replaced.

use std::ops::Bound;

use kiloslot_store::{Element, SortedSet};

use super::earth::{Area, Point, Polygon, Shape};
use super::{locate, point, reply_distance, reply_point, unit_meters};
use crate::commands::prelude::*;

/// The options that all searches share.
#[derive(Default)]
struct Options<'a> {
    with_distance: bool,
    with_hash: bool,
    with_point: bool,
    descending: Option<bool>,
    count: Option<usize>,
    /// The first `count` found will do, though they may not be the nearest.
    any: bool,
    target: Option<Key<'a>>,
    stores_distance: bool,
}

enum Region {
    Around(Area),
    Within(Polygon),
}

impl Region {
    fn unit_meters(&self) -> f64 {
        if let Region::Around(area) = self { area.unit_meters } else { 1.0 }
    }
}

struct Found<'d> {
    member: Element<'d>,
    score: f64,
    point: Point,
    meters: f64,
}

impl Options<'_> {
    fn parse_next(&mut self, args: &mut Args) -> Result<()> {
        if args.flag("WITHDIST") {
            self.with_distance = true;
        } else if args.flag("WITHHASH") {
            self.with_hash = true;
        } else if args.flag("WITHCOORD") {
            self.with_point = true;
        } else if args.flag("ANY") {
            self.any = true;
        } else if args.option("COUNT", 1) {
            let count = usize::try_from(args.integer()?).ok().filter(|&count| count > 0);
            self.count = Some(count.ok_or(Error::fixed("ERR COUNT must be > 0"))?);
        } else {
            self.descending = Some(args.choice(&[("ASC", false), ("DESC", true)])?);
        }
        Ok(())
    }

    fn extras(&self) -> usize {
        usize::from(self.with_distance) + usize::from(self.with_hash) + usize::from(self.with_point)
    }

    fn check_storable(&self, what: &str) -> Result<()> {
        if self.target.is_some() && self.extras() > 0 {
            return Err(Error::new(format_args!(
                "{what} is not compatible with WITHDIST, WITHHASH and WITHCOORD options"
            )));
        }
        Ok(())
    }

    fn find<'d>(&self, set: Option<&'d SortedSet>, region: &Region) -> Result<Vec<Found<'d>>> {
        if self.any && self.count.is_none() {
            return Err(Error::fixed("ERR the ANY argument requires COUNT argument"));
        }
        let Some(set) = set else { return Ok(Vec::new()) };
        let ranges = match region {
            Region::Around(area) => area.score_ranges(),
            Region::Within(polygon) => polygon.score_ranges(),
        };
        let candidates = ranges.into_iter().flat_map(|scores| {
            set.range(set.ranks_by_score(Bound::Included(scores.start), Bound::Excluded(scores.end)))
        });
        let inside = candidates.filter_map(|(member, score)| {
            let point = Point::from_score(score);
            let meters = match region {
                Region::Around(area) => area.meters_within(point),
                Region::Within(polygon) => polygon.meters_within(point),
            };
            Some(Found { member, score, point, meters: meters? })
        });
        let mut found: Vec<_> = inside.take(self.count.filter(|_| self.any).unwrap_or(usize::MAX)).collect();
        match self.descending.or((self.count.is_some() && !self.any).then_some(false)) {
            Some(false) => found.sort_by(|a, b| a.meters.total_cmp(&b.meters)),
            Some(true) => found.sort_by(|a, b| b.meters.total_cmp(&a.meters)),
            None => {}
        }
        found.truncate(self.count.unwrap_or(usize::MAX));
        Ok(found)
    }

    fn reply(&self, found: &Found, region: &Region, out: &mut Reply) {
        if self.extras() > 0 {
            out.array(1 + self.extras());
        }
        out.bulk(found.member);
        if self.with_distance {
            reply_distance(found.meters / region.unit_meters(), out);
        }
        if self.with_hash {
            out.integer(found.score as i64);
        }
        if self.with_point {
            reply_point(found.point, out);
        }
    }

    fn run(&self, db: &mut Db, key: Key, region: &Region, event: &'static str, out: &mut Reply) -> Result<()> {
        let found = self.find(db.read_no_stats(key)?, region)?;
        let Some(target) = self.target else {
            out.array(found.len());
            found.iter().for_each(|found| self.reply(found, region, out));
            return Ok(());
        };
        let score =
            |found: &Found| if self.stores_distance { found.meters / region.unit_meters() } else { found.score };
        let pairs: Vec<_> = found.iter().map(|found| (found.member, score(found))).collect();
        let result = SortedSet::from_pairs(&pairs, db.config().packing().sorted_set);
        out.count(result.len());
        db.store(target, result, Events::SORTED_SET, event);
        if let Region::Within(_) = region {
            db.emit_value(target);
        }
        Ok(())
    }
}

/// In a set that does not exist nothing will be found, so any center will do.
fn member_point(set: Option<&SortedSet>, args: &mut Args) -> Result<Point> {
    let point = locate(set, args.bytes()?).or(set.is_none().then(Point::default));
    point.ok_or(Error::fixed("ERR could not decode requested zset member"))
}

fn length(args: &mut Args, name: &str) -> Result<f64> {
    args.double().map_err(|_| Error::new(format_args!("need numeric {name}")))
}

fn circle(args: &mut Args) -> Result<(Shape, f64)> {
    match length(args, "radius")? {
        ..0.0 => Err(Error::fixed("ERR radius cannot be negative")),
        radius => Ok((Shape::Circle { radius }, unit_meters(args)?)),
    }
}

fn rectangle(args: &mut Args) -> Result<(Shape, f64)> {
    match (length(args, "width")?, length(args, "height")?) {
        (..0.0, _) | (_, ..0.0) => Err(Error::fixed("ERR height or width cannot be negative")),
        (width, height) => Ok((Shape::Box { width, height }, unit_meters(args)?)),
    }
}

fn polygon(args: &mut Args) -> Result<Polygon> {
    let count = args.integer_or(i32::MIN.into()..=i32::MAX.into(), Error::fixed("ERR invalid number of vertices"))?;
    if count < 3 || count as usize > args.len() / 2 {
        return Err(Error::fixed("ERR GEOSEARCH BYPOLYGON must have at least 3 vertices"));
    }
    (0..count).map(|_| point(args)).collect::<Result<_>>().map(Polygon::new)
}

pub fn by_radius(db: &mut Db, args: &mut Args, out: &mut Reply, from_member: bool, may_store: bool) -> Result<()> {
    let key = args.key()?;
    let set = db.read::<SortedSet>(key)?;
    let center = if from_member { member_point(set, args)? } else { point(args)? };
    let (shape, unit_meters) = if from_member && set.is_none() {
        args.keys(2).map(|_| (Shape::Circle { radius: 0.0 }, 1.0))?
    } else {
        circle(args)?
    };
    let mut options = Options::default();
    while !args.is_empty() {
        if may_store && args.option("STORE", 1) {
            (options.target, options.stores_distance) = (Some(args.key()?), false);
        } else if may_store && args.option("STOREDIST", 1) {
            (options.target, options.stores_distance) = (Some(args.key()?), true);
        } else {
            options.parse_next(args)?;
        }
    }
    options.check_storable("STORE option in GEORADIUS")?;
    options.run(db, key, &Region::Around(Area { center, shape, unit_meters }), "georadiusstore", out)
}

pub fn geosearch<'a>(db: &mut Db, args: &mut Args<'a>, out: &mut Reply, target: Option<Key<'a>>) -> Result<()> {
    let key = args.key()?;
    let set = db.read::<SortedSet>(key)?;
    let (mut options, mut member, mut coordinates) = (Options { target, ..Default::default() }, None, None);
    let (mut by_circle, mut by_box, mut by_polygon) = (None, None, None);
    while !args.is_empty() {
        let is_around = member.or(coordinates).is_some() || by_circle.or(by_box).is_some();
        if target.is_some() && args.flag("STOREDIST") {
            options.stores_distance = true;
        } else if !is_around && args.option("BYPOLYGON", 2) {
            by_polygon = Some(polygon(args)?);
        } else if by_polygon.is_some() {
            options.parse_next(args)?;
        } else if coordinates.is_none() && args.option("FROMMEMBER", 1) {
            member = Some(member_point(set, args)?);
        } else if member.is_none() && args.option("FROMLONLAT", 2) {
            coordinates = Some(point(args)?);
        } else if by_box.is_none() && args.option("BYRADIUS", 2) {
            by_circle = Some(circle(args)?);
        } else if by_circle.is_none() && args.option("BYBOX", 3) {
            by_box = Some(rectangle(args)?);
        } else {
            options.parse_next(args)?;
        }
    }
    options.check_storable("GEOSEARCHSTORE")?;
    if let Some(polygon) = by_polygon {
        return options.run(db, key, &Region::Within(polygon), "geosearchstore", out);
    }
    let needs =
        |what| Error::quoting(&format!("exactly one of {what} can be specified for "), args.request().arg(0), "");
    let center = member.or(coordinates).ok_or_else(|| needs("FROMMEMBER or FROMLONLAT"))?;
    let (shape, unit_meters) = by_circle.or(by_box).ok_or_else(|| needs("BYRADIUS and BYBOX"))?;
    options.run(db, key, &Region::Around(Area { center, shape, unit_meters }), "geosearchstore", out)
}
