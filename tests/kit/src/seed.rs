//! Randomness that can be replayed.

/// The seed in `KILOSLOT_SEED`: a number, or `random` to explore. Without it, every run has the same seed.
///
/// It is printed, so that a failing test shows it.
pub fn seed() -> u64 {
    let seed = match std::env::var("KILOSLOT_SEED").as_deref() {
        Ok("random") => fastrand::u64(..),
        Ok(number) => number.parse().expect("KILOSLOT_SEED must be a number or `random`"),
        Err(_) => 1024,
    };
    eprintln!("KILOSLOT_SEED={seed}");
    seed
}

/// A generator that starts from [`seed`].
pub fn rng() -> fastrand::Rng {
    fastrand::Rng::with_seed(seed())
}
