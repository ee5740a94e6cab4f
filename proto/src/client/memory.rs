//! `maxmemory-clients`: which clients go when their buffers together are too big.

/// A lower limit counts as this, as in Redis, so that a client can still send the command that raises it.
const LEAST_LIMIT_BYTES: usize = 128 * 1024;

/// The limit that a setting of so many bytes comes to; `None` for no limit.
#[inline]
pub fn limit(bytes: usize) -> Option<usize> {
    (bytes > 0).then(|| bytes.max(LEAST_LIMIT_BYTES))
}

/// What one client is known to hold.
#[derive(Default)]
pub struct Counted(usize);

impl Counted {
    /// Gives the growth since the last call. Adding up only growth gives a bound on the total, so that all clients need
    /// to be measured only when that bound passes the limit.
    #[inline]
    pub fn update(&mut self, bytes: usize) -> usize {
        bytes.saturating_sub(std::mem::replace(&mut self.0, bytes))
    }
}

/// Takes each client's bytes. Leaves in the list the biggest that must go, and gives the bytes of those that stay.
pub fn choose_victims<Id>(clients: &mut Vec<(usize, Id)>, limit: usize) -> usize {
    let mut total: usize = clients.iter().map(|(bytes, _)| bytes).sum();
    clients.sort_unstable_by_key(|(bytes, _)| std::cmp::Reverse(*bytes));
    clients.retain(|(bytes, _)| {
        let must_go = total > limit;
        total -= if must_go { *bytes } else { 0 };
        must_go
    });
    total
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_biggest_go_until_the_rest_fit() {
        let mut clients = vec![(30, 'a'), (70, 'b'), (10, 'c'), (60, 'd')];
        assert_eq!(choose_victims(&mut clients, 40), 40);
        assert_eq!(clients, [(70, 'b'), (60, 'd')]);
    }
}
