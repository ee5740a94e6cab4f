//! LCS: the longest common subsequence of two strings.

use super::prelude::*;

pub const HANDLERS: &[(&str, Handler)] = &[("lcs", lcs)];

/// A stretch that the two strings share: where it starts in each, and its length.
#[derive(Debug, PartialEq)]
struct Run {
    starts: [usize; 2],
    len: usize,
}

/// The subsequence's runs, from the last to the first.
///
/// The classic table holds the answer's length for each pair of prefixes. Walking back through it needs only which of
/// two neighbours was longer, so this keeps two rows of lengths and one bit for each cell: a 32nd of the memory.
fn common_runs(a: &[u8], b: &[u8]) -> Vec<Run> {
    let row_words = b.len().div_ceil(64);
    let mut shorten_a = vec![0u64; a.len() * row_words];
    let (mut above, mut row) = (vec![0u32; b.len() + 1], vec![0u32; b.len() + 1]);
    for (i, x) in a.iter().enumerate() {
        // The two neighbours and the word's bits stay in registers.
        let (mut left, mut diagonal) = (0, 0);
        let cells = b.chunks(64).zip(above[1..].chunks(64)).zip(row[1..].chunks_mut(64));
        for (((b, above), row), word) in cells.zip(&mut shorten_a[i * row_words..]) {
            let mut bits = 0;
            for (j, ((y, &above), cell)) in b.iter().zip(above).zip(row).enumerate() {
                bits |= u64::from(above > left) << j;
                // No neighbour exceeds the diagonal by more than one, so this needs no branch.
                (left, diagonal) = (left.max(above.max(diagonal + u32::from(x == y))), above);
                *cell = left;
            }
            *word = bits;
        }
        std::mem::swap(&mut above, &mut row);
    }
    let (mut runs, mut i, mut j) = (Vec::<Run>::new(), a.len(), b.len());
    while i > 0 && j > 0 {
        if a[i - 1] == b[j - 1] {
            let len = runs.pop_if(|run| run.starts == [i, j]).map_or(0, |run| run.len) + 1;
            (i, j) = (i - 1, j - 1);
            runs.push(Run { starts: [i, j], len });
        } else if shorten_a[(i - 1) * row_words + (j - 1) / 64] >> ((j - 1) % 64) & 1 == 1 {
            i -= 1;
        } else {
            j -= 1;
        }
    }
    runs
}

fn lcs(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (Ok(a), Ok(b)) = (db.read_string(args.key()?), db.read_string(args.key()?)) else {
        return Err(Error::fixed("ERR The specified keys must contain string values"));
    };
    let (a, b) = (a.unwrap_or_default(), b.unwrap_or_default());
    let (mut only_len, mut indexes, mut with_run_len, mut min_run_len) = (false, false, false, 0);
    while !args.is_empty() {
        if args.flag("LEN") {
            only_len = true;
        } else if args.flag("IDX") {
            indexes = true;
        } else if args.flag("WITHMATCHLEN") {
            with_run_len = true;
        } else if args.option("MINMATCHLEN", 1) {
            min_run_len = args.integer()?.max(0) as usize;
        } else {
            return Err(Error::SYNTAX);
        }
    }
    if only_len && indexes {
        return Err(Error::fixed("ERR If you want both the length and indexes, please just use IDX."));
    }
    // Redis's limit on its table, which also bounds the time.
    if (a.len() + 1).saturating_mul(b.len() + 1) > db.config().proto_max_bulk_len / size_of::<u32>() {
        return Err(Error::fixed("ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len"));
    }
    let mut runs = common_runs(a, b);
    let len = runs.iter().map(|run| run.len).sum();
    if only_len {
        out.count(len);
    } else if indexes {
        runs.retain(|run| run.len >= min_run_len);
        out.map(2);
        out.bulk("matches");
        out.array(runs.len());
        runs.iter().for_each(|run| reply_run(run, with_run_len, out));
        out.bulk("len");
        out.count(len);
    } else {
        out.bulk(runs.iter().rev().flat_map(|run| &a[run.starts[0]..][..run.len]).copied().collect::<Vec<_>>());
    }
    Ok(())
}

fn reply_run(run: &Run, with_len: bool, out: &mut Reply) {
    out.array(2 + usize::from(with_len));
    for start in run.starts {
        out.array(2);
        out.count(start);
        out.count(start + run.len - 1);
    }
    if with_len {
        out.count(run.len);
    }
}
