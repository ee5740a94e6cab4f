//! Commands about places, which live in sorted sets.

use crate::commands::builder::*;

pub const FAMILY: Family = Family { name: "geo", category: GEO, flags: Flags::empty(), rows: ROWS };

#[rustfmt::skip]
const ROWS: &[Row] = &[
    command("geoadd", -5).key(1, RW | UPDATE).write().grows()
        .about("3.2.0", "key [NX|XX] [CH] <longitude latitude member>...", "Adds places to a sorted set."),
    command("geodist", -4).key(1, RO | ACCESS).read()
        .about("3.2.0", "key member1 member2 [M|KM|FT|MI]", "Measures the distance between two places."),
    command("geohash", -2).key(1, RO | ACCESS).read()
        .about("3.2.0", "key member...", "Gives places as geohash strings."),
    command("geopos", -2).key(1, RO | ACCESS).read()
        .about("3.2.0", "key member...", "Gives the longitude and latitude of places."),
    
        command("georadius", -6).key(1, RO | ACCESS).key_after("STORE", 6, OW | UPDATE).key_after("STOREDIST", 6, OW | UPDATE)
        .found_by(Finder::GeoRadius).write().grows()
        .about("3.2.0",
            "key longitude latitude radius <M|KM|FT|MI> [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] \
            [ASC|DESC] [STORE key] [STOREDIST key]",
            "Finds places around a point, and may store them."),
    command("georadius_ro", -6).key(1, RO | ACCESS).read()
        .about("3.2.10",
            "key longitude latitude radius <M|KM|FT|MI> [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] \
            [ASC|DESC]",
            "Finds places around a point."),
    
        command("georadiusbymember", -5).key(1, RO | ACCESS).key_after("STORE", 5, OW | UPDATE).key_after("STOREDIST", 5, OW | UPDATE)
        .found_by(Finder::GeoRadius).write().grows()
        .about("3.2.0",
            "key member radius <M|KM|FT|MI> [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC|DESC] \
            [STORE key] [STOREDIST key]",
            "Finds places around another, and may store them."),
    command("georadiusbymember_ro", -5).key(1, RO | ACCESS).read()
        .about("3.2.10",
            "key member radius <M|KM|FT|MI> [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC|DESC]",
            "Finds places around another."),
    command("geosearch", -7).key(1, RO | ACCESS).read()
        .about("6.2.0", "key <<FROMMEMBER member|FROMLONLAT longitude latitude> <BYRADIUS radius <M|KM|FT|MI>|BYBOX \
            width height <M|KM|FT|MI>>|BYPOLYGON numvertices <longitude latitude>...> [ASC|DESC] [COUNT count [ANY]] \
            [WITHCOORD] [WITHDIST] [WITHHASH]",
            "Finds places within a circle, a box or a polygon."),
    command("geosearchstore", -8).key(1, OW | UPDATE).key(2, RO | ACCESS).write().grows()
        .about("6.2.0", "destination source <<FROMMEMBER member|FROMLONLAT longitude latitude> <BYRADIUS radius \
            <M|KM|FT|MI>|BYBOX width height <M|KM|FT|MI>>|BYPOLYGON numvertices <longitude latitude>...> [ASC|DESC] \
            [COUNT count [ANY]] [STOREDIST]",
            "Stores the places within a circle, a box or a polygon."),
];
