//! Fuzz targets for the parsers that we wrote.
//!
//! A target takes any bytes, and panics if the parser does or if it breaks a rule that the target states.
//! `scripts/fuzz` drives them with libFuzzer. The test here runs each on its seeds and on blind mutations of those.

mod data;
mod files;
mod lua;
mod text;
mod wire;

pub struct Target {
    pub name: &'static str,
    pub run: fn(&[u8]),
    /// Inputs to start from, and those that once made it fail.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub const TARGETS: &[Target] = &[
    wire::REQUEST,
    wire::REPLY,
    files::RDB,
    files::AOF,
    data::RESTORE,
    data::COMMANDS,
    text::CONFIG,
    text::GLOB,
    lua::JSON,
    lua::MESSAGE_PACK,
    lua::STRUCT,
];

fn seeds(texts: &[&[u8]]) -> Vec<Vec<u8>> {
    texts.iter().map(|text| text.to_vec()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run(target: &Target, input: &[u8]) {
        let survived = std::panic::catch_unwind(|| (target.run)(input)).is_ok();
        assert!(survived, "{} fails on \"{}\"", target.name, input.escape_ascii());
    }

    #[test]
    fn every_target_survives_mutations_of_its_seeds() {
        let mut random = kiloslot_testkit::rng();
        for target in TARGETS {
            let seeds = (target.seeds)();
            seeds.iter().for_each(|seed| run(target, seed));
            for seed in seeds.iter().cycle().take(500) {
                let mut input = seed.clone();
                for _ in 0..random.u8(1..4) {
                    let (at, from) = (random.usize(..=input.len()), random.usize(..seed.len()));
                    let piece = if random.bool() { &[random.u8(..)] } else { &seed[from..seed.len().min(from + 3)] };
                    input.splice(at..input.len().min(at + random.usize(..3)), piece.iter().copied());
                }
                run(target, &input);
            }
        }
    }
}
