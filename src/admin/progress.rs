//! `--wait`: following moves to their end.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use indicatif::{HumanDuration, ProgressBar, ProgressStyle};
use kiloslot_dashboard::api::moves::{MoveStatus, Moves, Phase};
use kiloslot_dashboard::api::status::{ServerStatus, Status};
use kiloslot_proto::printable::tame;
use kiloslot_proto::topology::MoveId;
use tokio::time::sleep;

use super::output::{bytes, count};
use super::{Admin, moves};

/// Moves go on without a dashboard's help for a while, and another may take over.
const OUTAGE_PATIENCE: Duration = Duration::from_secs(60);
const SETTLE_PATIENCE: Duration = Duration::from_secs(3);
/// Where there is no terminal to draw a bar on.
const LINE_PERIOD: Duration = Duration::from_secs(5);

pub async fn wait(admin: &Admin, ids: &[MoveId], slot_count: usize) -> Result<()> {
    if ids.is_empty() {
        return Ok(());
    }
    let bar = ProgressBar::new(1000).with_style(ProgressStyle::with_template("{bar:30} {wide_msg}")?);
    let started = Instant::now();
    let (mut last_answer, mut last_line, mut newest_version) = (started, started, 0);
    loop {
        match admin.dashboard.get::<Moves>("/moves").await {
            Err(error) if last_answer.elapsed() > OUTAGE_PATIENCE => return Err(error),
            Err(error) => bar.set_message(format!("{}; trying again", tame(&format!("{error:#}")))),
            // From a dashboard that is behind the one asked before.
            Ok(answer) if answer.topology_version < newest_version => {}
            Ok(answer) => {
                (last_answer, newest_version) = (Instant::now(), answer.topology_version);
                if let Some(stopped) = answer.stopped.iter().find(|stopped| ids.contains(&stopped.id)) {
                    bar.finish_and_clear();
                    bail!("move {} did not finish: {}", stopped.id, stopped.reason);
                }
                let ours: Vec<&MoveStatus> = answer.moves.iter().filter(|it| ids.contains(&it.id)).collect();
                if ours.is_empty() {
                    break;
                }
                let (done, message) = summary(&ours, slot_count);
                bar.set_position((done * 1000.0) as u64);
                bar.set_message(message);
            }
        }
        if bar.is_hidden() && last_line.elapsed() > LINE_PERIOD {
            last_line = Instant::now();
            eprintln!("{}", bar.message());
        }
        sleep((started.elapsed() / 20).clamp(Duration::from_millis(5), Duration::from_millis(100))).await;
    }
    let _ = tokio::time::timeout(SETTLE_PATIENCE, settle(admin, newest_version)).await;
    bar.finish_and_clear();
    eprintln!("Moved {} in {:.2} s.", count(slot_count, "slot"), started.elapsed().as_secs_f64());
    Ok(())
}

/// The part that is done, and a line about it.
fn summary(moves: &[&MoveStatus], slot_count: usize) -> (f64, String) {
    let sum = |figure: fn(&MoveStatus) -> u64| moves.iter().map(|it| figure(it)).sum::<u64>();
    let slots_done = slot_count.saturating_sub(moves.iter().map(|it| it.slots_total - it.slots_done).sum());
    let (sent, left, rate) = (sum(|it| it.bytes_done), sum(|it| it.bytes_left), sum(|it| it.bytes_per_second));
    let done = (slots_done as f64 / slot_count as f64).max(sent as f64 / (sent + left + 1) as f64);
    let is_measured = moves.iter().all(|it| it.unknown.check("bytes_left", ()).is_some());
    let done = if is_measured { done } else { slots_done as f64 / slot_count as f64 };
    let state = match moves.iter().all(|it| it.phase == Phase::Paused || it.waiting_for_group.is_some()) {
        true => moves::phase(moves[0]),
        false => format!("{}/s, {} left", bytes(rate), time_left(left.checked_div(rate).filter(|_| is_measured))),
    };
    (done, format!("{slots_done}/{slot_count} slots, {} sent, {state}", bytes(sent)))
}

pub fn time_left(seconds: Option<u64>) -> String {
    seconds.map_or("?".into(), |seconds| format!("{:#}", HumanDuration(Duration::from_secs(seconds))))
}

/// Until the servers have acted on `version`, so that a script which goes on to ask them finds the slots moved.
async fn settle(admin: &Admin, version: u64) {
    let lags = |server: &ServerStatus| server.ready && server.topology_version < version;
    while let Ok(status) = admin.dashboard.get::<Status>("/status").await
        && status.groups.iter().flat_map(|group| &group.servers).any(lags)
    {
        sleep(Duration::from_millis(5)).await;
    }
}
