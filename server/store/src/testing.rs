//! What the model tests of the collections share.

use fastrand::Rng;

/// One generator for each seed. The seed is printed, and so shows if the test fails.
pub fn seeds(count: u64) -> impl Iterator<Item = Rng> {
    (0..count).inspect(|seed| println!("seed {seed}")).map(Rng::with_seed)
}

/// One of `variety` strings, which between them take every form of storage.
pub fn any_string(random: &mut Rng, variety: u32) -> Vec<u8> {
    let n = random.u32(..variety);
    match n % 16 {
        _ if n == 0 => Vec::new(),
        0..3 => n.to_string().into_bytes(),
        3 => (-i64::from(n) << (n % 47)).to_string().into_bytes(),
        4 => format!("0{n}").into_bytes(),
        5 => [&n.to_le_bytes()[..], &[249, 248, 240]].concat(),
        6 if n > 100 => format!("{n:x>width$}", width = 230 + n as usize % 20).into_bytes(),
        _ => format!("element:{n}").into_bytes(),
    }
}

/// Clones of a collection taken between writes, each with what it must still hold at the end.
pub struct Snapshots<T, M>(Vec<(T, M)>);

impl<T, M> Default for Snapshots<T, M> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Clone + Send, M: Clone + Send> Snapshots<T, M> {
    pub fn sometimes(&mut self, random: &mut Rng, one_in: u32, collection: &T, model: &M) {
        if random.u32(..one_in) == 0 {
            self.0.push((collection.clone(), model.clone()));
        }
    }

    /// Checks the final state and drops it, then checks the clones on another thread.
    pub fn check(self, last: (T, M), assert_same: impl Fn(&T, &M) + Send) {
        assert_same(&last.0, &last.1);
        drop(last);
        std::thread::scope(|scope| {
            scope.spawn(move || self.0.into_iter().for_each(|(clone, model)| assert_same(&clone, &model)));
        });
    }
}
