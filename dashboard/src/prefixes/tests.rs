use kiloslot_proto::insight::{SampledKey, SampledRequest};

use super::*;

fn keys(names: impl IntoIterator<Item = String>, weight: f64) -> Vec<SampledKey> {
    names
        .into_iter()
        .map(|name| SampledKey { has_deadline: name.starts_with("cache"), name, weight, memory: 100 })
        .collect()
}

fn outline(names: impl IntoIterator<Item = String>) -> Vec<String> {
    let line = |it: Prefix| {
        format!("{}{}{} {}", " ".repeat(it.depth), it.pattern, if it.is_rest { " rest" } else { "" }, it.keys.value)
    };
    tree(&[Sample { keys: keys(names, 1.0), ..Sample::default() }]).into_iter().map(line).collect()
}

fn word(rng: &mut fastrand::Rng) -> String {
    (0..10).map(|_| rng.lowercase()).collect()
}

#[test]
fn families_are_found_whatever_their_ids_look_like() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut names = Vec::from_iter((0..900).map(|n| format!("cache:v2:{:08x}-{n:04x}", rng.u32(..))));
    names.extend((0..500).map(|n| format!("user:{{{n}}}:cart")));
    names.extend((0..300).map(|_| format!("user:{}:profile", word(&mut rng))));
    names.extend((0..400).map(|_| format!("sess_{}", word(&mut rng))));
    names.extend((0..200).map(|n| format!("page{n}")));
    names.extend(["config".into(), String::new()]);
    let expected = [
        "* 2302",
        " cache:v2:* 900",
        " user:*:* 800",
        "  user:*:cart 500",
        "  user:*:profile 300",
        " sess_* 400",
        " page* 200",
        " * rest 2",
    ];
    assert_eq!(outline(names), expected);
}

#[test]
fn the_tree_stays_small_for_any_names() {
    for seed in 0..6 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let letters = ["ab:", "abcdefgh:/|", ":", "a1._-#é…", "ab:/|", "abcd:"][seed as usize];
        let letters = Vec::from_iter(letters.chars());
        let mut name = || String::from_iter((0..rng.usize(..96)).map(|_| letters[rng.usize(..letters.len())]));
        let prefixes = tree(&[Sample { keys: keys((0..4000).map(|_| name()), 1.0), ..Sample::default() }]);
        assert!(prefixes.len() < 1000, "seed {seed}: {} prefixes", prefixes.len());
        let top: f64 = prefixes.iter().filter(|it| it.depth == 1).map(|it| it.keys.value).sum();
        assert_eq!(top, 4000.0, "seed {seed}");
    }
}

#[test]
fn the_stated_error_covers_the_truth_19_times_in_20() {
    let is_covered = |seed: &u64| {
        let mut rng = fastrand::Rng::with_seed(*seed);
        let all = (0..10_000).map(|n| format!("{}:{n}", if n < 2000 { "cache" } else { "user" }));
        let prefixes = tree(&[Sample { keys: keys(all.filter(|_| rng.u8(..20) == 0), 20.0), ..Sample::default() }]);
        let cache = prefixes.iter().find(|it| it.pattern == "cache:*").unwrap();
        assert_eq!(cache.share_without_deadline, Some(0.0));
        (cache.memory.value - 200_000.0).abs() <= cache.memory.error
    };
    let covered = (0..200).filter(is_covered).count();
    assert!((180..200).contains(&covered), "{covered} of 200");
}

#[test]
fn requests_for_keys_that_do_not_exist_have_a_prefix_too() {
    let requests = (0..100).map(|n| SampledRequest { name: format!("missing:{n}"), weight: 5.0 }).collect();
    let prefixes = tree(&[Sample { keys: Vec::new(), requests, seconds: 2.0 }]);
    assert_eq!((&prefixes[1].pattern[..], prefixes[1].requests_per_second.value), ("missing:*", 250.0));
    assert_eq!(prefixes[1].share_without_deadline, None);
}
