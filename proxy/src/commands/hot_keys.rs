//! HOTKEYS. Each primary measures its own keys, and the reports are joined into one.

use std::collections::BTreeMap;

use bytes::Bytes;
use kiloslot_proto::resp::Reply;

use super::admin::from_every_primary;
use crate::failure::Result;
use crate::tasks::Task;
use crate::value;

pub async fn stop(task: Task) -> Result<Bytes> {
    Ok(from_every_primary(&task).await?.into_iter().min_by_key(|reply| value::is_null(reply)).unwrap_or_default())
}

pub async fn get(task: Task) -> Result<Bytes> {
    let replies = from_every_primary(&task).await?;
    let reports = Vec::from_iter(replies.iter().filter(|it| !value::is_null(it)).map(|it| value::element(it, 0)));
    task.reply(|out| {
        let Some(first) = reports.first() else { return out.null() };
        // To a link, a server gives the count that START was given after its report.
        let count = replies.iter().map(|reply| value::integer(value::element(reply, 1))).fold(0, i64::max) as usize;
        out.array(1);
        out.map(value::pairs(first).count());
        for (name, own) in value::pairs(first) {
            let all = reports.iter().flat_map(|report| value::pairs(report)).filter(|field| field.0 == name);
            let all = all.map(|(_, theirs)| theirs);
            out.raw(name);
            match value::text(name) {
                b"sample-ratio" | b"selected-slots" | b"collection-start-time-unix-ms" => out.raw(own),
                b"tracking-active" | b"collection-duration-ms" => {
                    out.integer(all.map(value::integer).fold(0, i64::max))
                }
                b"by-cpu-time-us" | b"by-net-bytes" => join_rankings(all, count, out),
                _ => out.integer(all.map(value::integer).sum()),
            }
        }
    })
}

fn join_rankings<'a>(rankings: impl Iterator<Item = &'a [u8]>, count: usize, out: &mut Reply) {
    let mut costs = BTreeMap::<_, i64>::new();
    // A key that has moved is in two of them.
    rankings.flat_map(value::pairs).for_each(|(key, cost)| *costs.entry(key).or_default() += value::integer(cost));
    let mut costs = Vec::from_iter(costs);
    costs.sort_by_key(|(_, cost)| std::cmp::Reverse(*cost));
    costs.truncate(count);
    out.array(2 * costs.len());
    for (key, cost) in costs {
        out.raw(key);
        out.integer(cost);
    }
}
