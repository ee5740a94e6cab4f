//! `health` and `history`: how the cluster is doing.

use std::time::Duration;

use anyhow::{Result, ensure};
use kiloslot_coordinator::unix_ms;
use kiloslot_dashboard::api::history::History;
use kiloslot_dashboard::api::status::Status;
use kiloslot_dashboard::health::{Level, Problem};
use kiloslot_dashboard::traffic::Point;
use kiloslot_proto::printable::tame;

use super::Admin;
use super::output::{ago, bytes, known, rate, table};

pub async fn health(admin: &Admin) -> Result<()> {
    let Status { problems, .. } = admin.dashboard.get("/status").await?;
    let is_healthy = problems.iter().all(|problem| problem.level == Level::Notice);
    let verdict = if is_healthy { "The cluster is healthy.\n" } else { "" };
    admin.output.show(&serde_json::json!({ "problems": problems }), |_| format!("{verdict}{}", describe(&problems)))?;
    ensure!(is_healthy, "the cluster needs attention");
    Ok(())
}

pub fn describe(problems: &[Problem]) -> String {
    let line = |Problem { level, what, advice, .. }: &Problem| format!("{level:?}: {} {advice}\n", tame(what));
    problems.iter().map(line).collect()
}

pub async fn history(admin: &Admin, minutes: u64) -> Result<()> {
    let after = unix_ms().saturating_sub(minutes.saturating_mul(60_000));
    admin.output.show(&admin.dashboard.get(&format!("/history?after={after}")).await?, |history: &History| {
        let row = |point: &Point| {
            let time =
                |micros: Option<u64>| micros.map_or("-".into(), |it| format!("{:.1?}", Duration::from_micros(it)));
            [
                ago(point.unix_ms),
                known(point.unknown.check("requests_per_second", point.requests_per_second), rate),
                known(point.unknown.check("errors_per_second", point.errors_per_second), rate),
                time(point.p50_micros),
                time(point.p99_micros),
                point.hit_rate.map_or("-".into(), |share| format!("{:.1}%", share * 100.0)),
                known(point.evictions_per_second, rate),
                known(point.unknown.check("keys", point.keys), |keys| keys.to_string()),
                known(point.unknown.check("used_memory", point.used_memory), bytes),
            ]
        };
        let headings = ["when", "requests/s", "errors/s", "p50", "p99", "hit rate", "evictions/s", "keys", "memory"];
        table(headings, history.points.iter().map(row))
    })
}
