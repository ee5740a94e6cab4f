//! Points, distances and geohash cells. The arithmetic is done in Redis's order, so that every digit agrees.

use std::ops::Range;

const EARTH_RADIUS_METERS: f64 = 6_372_797.560_856;
const HALF_EQUATOR_METERS: f64 = 20_037_726.37;
const RADIANS_PER_DEGREE: f64 = std::f64::consts::PI / 180.0;

pub const MAX_LONGITUDE: f64 = 180.0;
/// Where the square Mercator map ends.
pub const MAX_LATITUDE: f64 = 85.051_128_78;

/// A score is a cell of this level: 26 bits of longitude interleaved with 26 of latitude.
const FINEST_LEVEL: u32 = 26;

#[derive(Clone, Copy, Debug, Default)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

impl Point {
    /// The middle of the cell that a score names.
    pub fn from_score(score: f64) -> Point {
        let bits = if score < 0.0 { score as i64 as u64 } else { score as u64 };
        let cell = Cell { column: even_bits(bits >> 1), row: even_bits(bits), level: FINEST_LEVEL };
        let middle = |span: Range<f64>, max: f64| ((span.start + span.end) / 2.0).clamp(-max, max);
        Point { longitude: middle(cell.longitudes(), MAX_LONGITUDE), latitude: middle(cell.latitudes(), MAX_LATITUDE) }
    }

    pub fn score(self) -> f64 {
        Cell::around(self, FINEST_LEVEL, MAX_LATITUDE).bits() as f64
    }

    /// The standard geohash, whose latitudes reach the poles. Its eleventh character is beyond our precision.
    pub fn geohash(self) -> [u8; 11] {
        let bits = Cell::around(self, FINEST_LEVEL, 90.0).bits();
        let digit = |place: usize| if place < 10 { (bits >> (47 - 5 * place)) as usize & 31 } else { 0 };
        std::array::from_fn(|place| b"0123456789bcdefghjkmnpqrstuvwxyz"[digit(place)])
    }

    /// Along a great circle, by the haversine formula.
    pub fn meters_to(self, other: Point) -> f64 {
        let [from, to] = [self, other].map(|point| point.latitude * RADIANS_PER_DEGREE);
        let across = ((other.longitude * RADIANS_PER_DEGREE - self.longitude * RADIANS_PER_DEGREE) / 2.0).sin();
        if across == 0.0 {
            return EARTH_RADIUS_METERS * (to - from).abs();
        }
        let along = ((to - from) / 2.0).sin();
        2.0 * EARTH_RADIUS_METERS * (along * along + from.cos() * to.cos() * across * across).sqrt().min(1.0).asin()
    }
}

/// Each step moves half of the bits, under the mask of where they land.
const SPREADS: [u64; 6] = [
    0x5555_5555_5555_5555,
    0x3333_3333_3333_3333,
    0x0f0f_0f0f_0f0f_0f0f,
    0x00ff_00ff_00ff_00ff,
    0xffff_0000_ffff,
    0xffff_ffff,
];

fn spread(bits: u32) -> u64 {
    (0..5).rfold(bits.into(), |bits, step| (bits | bits << (1 << step)) & SPREADS[step])
}

fn even_bits(bits: u64) -> u32 {
    (0..5).fold(bits & SPREADS[0], |bits, step| (bits | bits >> (1 << step)) & SPREADS[step + 1]) as u32
}

/// One square of a grid that has 2^level columns and as many rows.
#[derive(Clone, Copy, PartialEq)]
struct Cell {
    column: u32,
    row: u32,
    level: u32,
}

impl Cell {
    fn around(point: Point, level: u32, max_latitude: f64) -> Cell {
        let index = |degrees: f64, max: f64| ((degrees + max) / (2.0 * max) * f64::from(1 << level)) as u32;
        Cell { column: index(point.longitude, MAX_LONGITUDE), row: index(point.latitude, max_latitude), level }
    }

    fn bits(self) -> u64 {
        spread(self.column) << 1 | spread(self.row)
    }

    fn span(self, index: u32, max: f64) -> Range<f64> {
        let edge = |index: u32| -max + f64::from(index) / f64::from(1 << self.level) * (2.0 * max);
        edge(index)..edge(index.wrapping_add(1))
    }

    fn longitudes(self) -> Range<f64> {
        self.span(self.column, MAX_LONGITUDE)
    }

    fn latitudes(self) -> Range<f64> {
        self.span(self.row, MAX_LATITUDE)
    }

    /// The grid wraps around at its edges.
    fn neighbour(self, east: i32, north: i32) -> Cell {
        let moved = |index: u32, by| if by == 0 { index } else { index.wrapping_add_signed(by) % (1 << self.level) };
        Cell { column: moved(self.column, east), row: moved(self.row, north), ..self }
    }

    fn scores(self) -> Range<f64> {
        let shift = 2 * (FINEST_LEVEL - self.level);
        (self.bits() << shift) as f64..((self.bits() + 1) << shift) as f64
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Shape {
    Circle { radius: f64 },
    Box { width: f64, height: f64 },
}

/// Its edges are straight on a map of longitudes and latitudes.
pub struct Polygon {
    vertices: Vec<Point>,
    center: Point,
}

impl Polygon {
    /// Distances are from the point that lies above the mean of the vertices.
    pub fn new(vertices: Vec<Point>) -> Self {
        let (mut x, mut y, mut z) = (0.0, 0.0, 0.0);
        for vertex in &vertices {
            let (longitude, latitude) = (vertex.longitude * RADIANS_PER_DEGREE, vertex.latitude * RADIANS_PER_DEGREE);
            (x, y, z) =
                (x + latitude.cos() * longitude.cos(), y + latitude.cos() * longitude.sin(), z + latitude.sin());
        }
        let [x, y, z]: [f64; 3] = [x, y, z].map(|sum| sum / vertices.len() as f64);
        let (longitude, latitude) = (y.atan2(x), z.atan2((x * x + y * y).sqrt()));
        let center = Point { longitude: longitude / RADIANS_PER_DEGREE, latitude: latitude / RADIANS_PER_DEGREE };
        Polygon { vertices, center }
    }

    /// How many meters a point is from the center, if a line from it to the east crosses an odd number of edges.
    pub fn meters_within(&self, point: Point) -> Option<f64> {
        let crosses = |(from, to): &(&Point, &Point)| {
            let east =
                (to.longitude - from.longitude) * (point.latitude - from.latitude) / (to.latitude - from.latitude);
            (from.latitude > point.latitude) != (to.latitude > point.latitude)
                && point.longitude < east + from.longitude
        };
        let edges = self.vertices.iter().cycle().skip(1).zip(&self.vertices);
        (edges.filter(crosses).count() % 2 == 1).then(|| self.center.meters_to(point))
    }

    /// The scores of up to sixteen cells that cover it.
    pub fn score_ranges(&self) -> Vec<Range<f64>> {
        let corner = |pick: fn(f64, f64) -> f64, level| {
            let far = |of: fn(&Point) -> f64| self.vertices.iter().map(of).reduce(pick).unwrap_or_default();
            Cell::around(
                Point { longitude: far(|it| it.longitude), latitude: far(|it| it.latitude) },
                level,
                MAX_LATITUDE,
            )
        };
        let corners = (1..=FINEST_LEVEL).rev().map(|level| (corner(f64::min, level), corner(f64::max, level)));
        let fitting = corners.filter(|(low, high)| (high.column - low.column).max(high.row - low.row) < 4).take(1);
        let cells = fitting.flat_map(|(low, high)| {
            (low.column..=high.column)
                .flat_map(move |column| (low.row..=high.row).map(move |row| Cell { column, row, ..low }))
        });
        cells.map(Cell::scores).collect()
    }
}

/// A shape around a point, with its lengths in some unit.
#[derive(Clone, Copy, Debug)]
pub struct Area {
    pub center: Point,
    pub shape: Shape,
    pub unit_meters: f64,
}

impl Area {
    /// How many meters a point is from the center, if it is inside.
    pub fn meters_within(&self, point: Point) -> Option<f64> {
        let Shape::Box { width, height } = self.shape else {
            return Some(self.center.meters_to(point)).filter(|&meters| meters <= self.reach_meters().0);
        };
        // Width is measured along the point's own parallel.
        let corner = Point { longitude: self.center.longitude, ..point };
        let is_within = |from: Point, to, length: f64| from.meters_to(to) <= length * self.unit_meters / 2.0;
        (is_within(corner, self.center, height) && is_within(point, corner, width))
            .then(|| self.center.meters_to(point))
    }

    /// From the center to the farthest point, to the east and to the north.
    fn reach_meters(&self) -> (f64, f64, f64) {
        let (farthest, east, north) = match self.shape {
            Shape::Circle { radius } => (radius, radius, radius),
            Shape::Box { width, height } => {
                let (east, north) = (width / 2.0, height / 2.0);
                ((east * east + north * north).sqrt(), east, north)
            }
        };
        (farthest * self.unit_meters, east * self.unit_meters, north * self.unit_meters)
    }

    /// The longitudes and latitudes of a rectangle around the area, which is widest on the side nearer the pole.
    fn bounds(&self) -> (Range<f64>, Range<f64>) {
        let (Point { longitude, latitude }, (_, east, north)) = (self.center, self.reach_meters());
        let north = north / EARTH_RADIUS_METERS / RADIANS_PER_DEGREE;
        let poleward = if latitude < 0.0 { latitude - north } else { latitude + north };
        let east = east / EARTH_RADIUS_METERS / (poleward * RADIANS_PER_DEGREE).cos() / RADIANS_PER_DEGREE;
        (longitude - east..longitude + east, latitude - north..latitude + north)
    }

    /// A level whose cells are about as big as the area. Cells narrow towards the poles.
    fn first_guess_of_level(&self) -> u32 {
        let doublings = (0..64).take_while(|&n| self.reach_meters().0 * 2f64.powi(n) < HALF_EQUATOR_METERS).count();
        let narrowing = [66.0, 80.0].into_iter().filter(|&degrees| self.center.latitude.abs() > degrees).count();
        (doublings.saturating_sub(1 + narrowing) as u32).clamp(1, FINEST_LEVEL)
    }

    /// The scores of up to nine cells that cover the area, in the order in which Redis lists what it finds.
    pub fn score_ranges(&self) -> Vec<Range<f64>> {
        let (longitudes, latitudes) = self.bounds();
        let mut middle = Cell::around(self.center, self.first_guess_of_level(), MAX_LATITUDE);
        let (north_east, south_west) = (middle.neighbour(1, 1), middle.neighbour(-1, -1));
        let falls_short = north_east.latitudes().end < latitudes.end
            || south_west.latitudes().start > latitudes.start
            || north_east.longitudes().end < longitudes.end
            || south_west.longitudes().start > longitudes.start;
        if falls_short && middle.level > 1 {
            middle = Cell::around(self.center, middle.level - 1, MAX_LATITUDE);
        }
        let covers = |direction, cell: Range<f64>, area: &Range<f64>| {
            middle.level > 1 && (direction < 0 && cell.start < area.start || direction > 0 && cell.end > area.end)
        };
        let mut ranges = Vec::new();
        for (east, north) in [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)] {
            let needless =
                covers(east, middle.longitudes(), &longitudes) || covers(north, middle.latitudes(), &latitudes);
            let scores = middle.neighbour(east, north).scores();
            if !needless && !ranges.contains(&scores) {
                ranges.push(scores);
            }
        }
        ranges
    }
}
