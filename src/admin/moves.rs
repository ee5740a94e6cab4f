//! Starting, listing and steering moves.

use anyhow::Result;
use hyper::Method;
use kiloslot_dashboard::api::ErrorBody;
use kiloslot_dashboard::api::moves::{Affected, EndedMove, MoveChange, MoveStatus, Moves, Outcome, Phase};
use kiloslot_dashboard::api::plans::{GroupChange, Plan, PlannedMove};
use kiloslot_proto::topology::MoveId;
use serde::Serialize;

use super::output::{ago, bytes, count, known, percent, slots, table};
use super::{Admin, progress};

/// The flags of every command that starts moves.
#[derive(Clone, clap::Args)]
pub struct Pace {
    /// Show progress until the moves are over, and fail unless they all finish
    #[arg(long)]
    pub wait: bool,
    /// Show the plan and change nothing
    #[arg(long, conflicts_with = "wait")]
    pub dry_run: bool,
    /// The most that each move sends in a second, such as 20mb
    #[arg(long, value_name = "BYTES", value_parser = parse_rate)]
    pub rate: Option<u64>,
    /// Let a target that is full evict its own keys, if its maxmemory-policy does that
    #[arg(long)]
    pub evict: bool,
    /// Start exactly what the dry run with this token showed, or else nothing
    #[arg(long, value_name = "TOKEN")]
    pub plan: Option<String>,
}

/// With Redis's units: `1k` is 1,000 and `1kb` is 1,024.
pub fn parse_rate(text: &str) -> Result<u64, String> {
    let lower = text.to_ascii_lowercase();
    let lower = lower.trim_end_matches("/s");
    let (digits, unit) = lower.split_at(lower.find(|c: char| !c.is_ascii_digit()).unwrap_or(lower.len()));
    let units = [("", 1), ("b", 1), ("k", 1000), ("kb", 1 << 10), ("m", 1_000_000), ("mb", 1 << 20)];
    let scale = units.into_iter().chain([("g", 1_000_000_000), ("gb", 1 << 30)]).find(|(name, _)| *name == unit);
    let rate = scale.and_then(|(_, scale)| digits.parse::<u64>().ok()?.checked_mul(scale));
    rate.ok_or_else(|| "expected bytes a second, such as 500kb or 20mb".into())
}

pub async fn start(admin: &Admin, path: &str, request: &impl Serialize, pace: &Pace) -> Result<()> {
    let answer = admin.dashboard.send::<Plan>(Method::POST, path, request).await;
    if let Some(newer) = answer.as_ref().err().and_then(|error| error.downcast_ref::<ErrorBody>()?.plan.as_ref()) {
        admin.output.show(newer, |plan| describe(plan, &Pace { dry_run: true, ..pace.clone() }))?;
    }
    let plan = answer?;
    admin.output.show(&plan, |plan| describe(plan, pace))?;
    let ids: Vec<MoveId> = plan.moves.iter().filter_map(|planned| planned.id).collect();
    let slot_count = plan.moves.iter().map(|planned| planned.size.slots).sum();
    if pace.wait { progress::wait(admin, &ids, slot_count).await } else { Ok(()) }
}

fn describe(plan: &Plan, pace: &Pace) -> String {
    if plan.moves.is_empty() {
        return "Nothing needs to move.".into();
    }
    let move_row = |it: &PlannedMove| {
        let (id, keys) = (it.id.map_or("-".into(), |id| id.to_string()), it.size.keys.to_string());
        [id, it.from.to_string(), it.to.to_string(), slots(&it.slots), keys, bytes(it.size.memory)]
    };
    let group_row = |GroupChange { id, before, after, evicted_memory }: &GroupChange| {
        [
            id.to_string(),
            format!("{} -> {}", before.slots, after.slots),
            format!("{} -> {}", bytes(before.memory), bytes(after.memory))
                + &Some(evicted_memory)
                    .filter(|it| **it > 0)
                    .map(|it| format!(", evicting {}", bytes(*it)))
                    .unwrap_or_default(),
            format!("{:.0} -> {:.0}", before.requests_per_second, after.requests_per_second),
        ]
    };
    let closing = match pace {
        Pace { dry_run: true, .. } if plan.token.is_empty() => "A dry run: nothing was changed.",
        Pace { dry_run: true, .. } => {
            &format!("A dry run: nothing was changed. To start exactly this, add --plan {}", plan.token)
        }
        Pace { wait: false, .. } => "Started. `kiloslot admin moves --wait` shows the progress.",
        _ => "",
    };
    let moves = table(["move", "from", "to", "slots", "keys", "memory"], plan.moves.iter().map(move_row));
    let groups = table(["group", "slots", "memory", "requests/s"], plan.groups.iter().map(group_row));
    format!("{moves}\n{groups}\n{closing}")
}

pub async fn list(admin: &Admin, wait: bool) -> Result<()> {
    let answer: Moves = admin.dashboard.get("/moves").await?;
    admin.output.show(&answer, |it| {
        let running = if it.moves.is_empty() { "Nothing is moving.\n".into() } else { table_of(&it.moves) };
        Vec::from_iter([running].into_iter().chain(endings(&it.ended))).join("\n")
    })?;
    let ids: Vec<MoveId> = answer.moves.iter().map(|it| it.id).collect();
    if wait { progress::wait(admin, &ids, answer.moves.iter().map(|it| it.slots_total).sum()).await } else { Ok(()) }
}

pub fn table_of(moves: &[MoveStatus]) -> String {
    let row = |it: &MoveStatus| {
        let (id, from, to) = (it.id.to_string(), it.from.to_string(), it.to.to_string());
        let (done, rate) =
            (format!("{}/{}", it.slots_done, it.slots_total), format!("{}/s", bytes(it.bytes_per_second)));
        let share = known(it.unknown.check("bytes_left", it.share_done()), percent);
        let limit = it.max_bytes_per_second.map_or("none".into(), |limit| format!("{}/s", bytes(limit)));
        [id, from, to, phase(it), share, done, bytes(it.bytes_done), rate, limit, progress::time_left(it.seconds_left)]
    };
    table(["move", "from", "to", "phase", "done", "slots", "sent", "rate", "limit", "left"], moves.iter().map(row))
}

/// A table of the moves that have ended lately, if any have.
pub fn endings(ended: &[EndedMove]) -> Option<String> {
    let row = |it: &EndedMove| {
        let outcome = match it.outcome {
            Outcome::Finished => "finished".into(),
            Outcome::Cancelled => "cancelled".into(),
            Outcome::GivenUp => format!("GIVEN UP: {}", it.reason.as_deref().unwrap_or_default()),
        };
        let slots = format!("{}/{}", it.slots_done, it.slots_total);
        [it.id.to_string(), it.from.to_string(), it.to.to_string(), slots, ago(it.unix_ms), outcome]
    };
    (!ended.is_empty()).then(|| table(["move", "from", "to", "slots", "ended", "outcome"], ended.iter().map(row)))
}

pub fn phase(status: &MoveStatus) -> String {
    match (status.phase, status.waiting_for_group) {
        (Phase::Paused, _) => "paused".into(),
        (_, Some(group)) => format!("waiting for group {group}"),
        (Phase::Waiting, None) => "waiting".into(),
        (Phase::Copying, None) => "copying".into(),
        (Phase::Sealed, None) => "sealed".into(),
    }
}

/// Changes one move or all; with no `change`, cancels.
pub async fn steer(admin: &Admin, id: Option<MoveId>, change: Option<MoveChange>, done: &str) -> Result<()> {
    let path = id.map_or("/moves".into(), |id| format!("/moves/{id}"));
    let affected: Affected = match change {
        Some(change) => admin.dashboard.send(Method::PATCH, &path, &change).await?,
        None => admin.dashboard.delete(&path).await?,
    };
    admin.output.show(&affected, |affected| match affected.moves.len() {
        0 => "Nothing is moving.".into(),
        moves => format!("{done} {}.", count(moves, "move")),
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn rates_have_redis_units() {
        let rates = ["0", "5k", "5KB", "2mb/s", "", "mb", "-1", "1.5mb", "99999999999999gb"].map(super::parse_rate);
        assert_eq!(rates[..4], [Ok(0), Ok(5000), Ok(5120), Ok(2 << 20)]);
        assert!(rates[4..].iter().all(Result::is_err));
    }
}
