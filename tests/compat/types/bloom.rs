//! Bloom filters. Their error rates are measured beside the data structure.

use kiloslot_testkit::Server;

use crate::target::{Start, on_both};

on_both!(filters_answer_as_redisbloom_documents);

fn filters_answer_as_redisbloom_documents(start: Start) {
    let target = start(&[]);
    target.client().expect(&[
        ("BF.EXISTS seen a", "0"),
        ("BF.CARD seen", "0"),
        ("BF.INFO seen", "-ERR not found"),
        ("BF.INSERT seen NOCREATE ITEMS a", "-ERR not found"),
        ("BF.ADD seen a", "1"),
        ("BF.MADD seen a b", "[0, 1]"),
        ("BF.MEXISTS seen a b c", "[1, 1, 0]"),
        ("TYPE seen", "MBbloom--"),
        (
            "BF.INFO seen",
            "[Capacity, 100, Size, 152, Number of filters, 1, Number of items inserted, 2, Expansion rate, 2]",
        ),
        ("BF.RESERVE seen 0.1 10", "-ERR item exists"),
        ("BF.INSERT growing CAPACITY 2 ERROR 0.0001 EXPANSION 3 ITEMS a b c", "[1, 1, 1]"),
        ("BF.INFO growing CAPACITY", "[8]"),
        ("BF.RESERVE fixed 0.0001 2 NONSCALING", "OK"),
        ("BF.MADD fixed a b c a", "[1, 1, -ERR non scaling filter is full, 0]"),
        ("BF.INFO fixed EXPANSION", "[nil]"),
        ("COPY fixed other", "1"),
        ("BF.CARD other", "2"),
        ("BF.RESERVE new 1 10", "-ERR (0 < error rate range < 1)"),
        ("BF.RESERVE new x 10", "-ERR bad error rate"),
        ("BF.RESERVE new 0.1 0", "-ERR (capacity should be larger than 0)"),
        ("BF.RESERVE new 0.1 9223372036854775807", "-ERR the filter would take more than 4 GB"),
        ("BF.RESERVE new 0.1 10 EXPANSION 2 NONSCALING", "-ERR Nonscaling filters cannot expand"),
        ("BF.INSERT new CAPACITY 5", "-ERR wrong number of arguments for 'bf.insert' command"),
        ("BF.INFO seen COLOUR", "-ERR Invalid information value"),
        ("SET new text", "OK"),
        ("BF.ADD new a", "-WRONGTYPE ..."),
        ("GET seen", "-WRONGTYPE ..."),
    ]);
    target
        .client()
        .resp3()
        .expect(&[("BF.MEXISTS seen a c", "[true, false]"), ("BF.INFO seen ITEMS", "{Number of items inserted: 2}")]);
}

#[test]
fn filters_survive_the_log_and_a_snapshot() {
    let mut server = Server::start(&["--appendonly", "yes"]);
    let mut client = server.client();
    client.expect(&[("BF.RESERVE empty 0.001 1000000", "OK")]).pipeline((0..1000).map(|n| format!("BF.ADD grown {n}")));
    let contents = client.expect(&[("BF.INFO grown FILTERS", "[4]"), ("SAVE", "OK")]).contents();
    for args in [&["--appendonly", "yes"][..], &[]] {
        server.restart_with(args);
        server.client().expect_contents(&contents);
    }
}

/// The sample pins the layout, and the bits that each item sets.
#[test]
fn version_1_of_the_stored_form_loads() {
    const SAMPLE: &str = concat!(
        r#""\a\x81)&\xe5\xa2\x89\xbe\xf8\x01\x04\xfc\xa9\xf1\xd2MbP?\x02\x02\x02\x02\x02\x02\x02\x02\x02\x02"#,
        r#"\x02\x0c\x02\b\x05\b\xa8\n\x11*\t+\x13`\x02\x04\x02\x01\x02\r\x02\x10\x05\x10\x00\x03\x00A\x00`\x00\x00\x80\x10\x00`\x04\x00\x00\x80\x00\n\x00\x8d\xa00\xf5\x99}\x92\x93""#
    );
    let server = Server::start(&[]);
    server
        .client()
        .expect(&[(&format!("RESTORE sample 0 {SAMPLE}"), "OK"), ("BF.MEXISTS sample a b c d", "[1, 1, 1, 0]")]);
}
