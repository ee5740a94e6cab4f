//! INFO's section on persistence.

use std::sync::atomic::Ordering;
use std::time::Duration;

use super::load::Progress;
use crate::admin::info::Info;
use crate::engine::Engine;

fn status(is_failing: bool) -> &'static str {
    if is_failing { "err" } else { "ok" }
}

fn seconds(duration: Option<Duration>) -> i64 {
    duration.map_or(-1, |duration| duration.as_secs() as i64)
}

pub fn info(engine: &Engine, info: &mut Info) {
    let super::Disk { aof, saver, loader, rewrite_wanted, .. } = &engine.disk;
    let save = saver.running.as_ref().map(|running| &running.job);
    let written = save.map(|job| (job.keys_written(), job.keys));
    let (keys_written, keys) = written.or(aof.base_job().map(|job| (job.keys_written(), job.keys))).unwrap_or_default();
    let is_scheduled = aof.rewriting_since().is_none() && (*rewrite_wanted || aof.lacks_base());
    info.field("loading", u8::from(engine.gates.loading));
    info.field("async_loading", 0);
    info.field("current_fork_perc", format_args!("{:.2}", 100.0 * keys_written as f64 / keys.max(1) as f64));
    info.field("current_save_keys_processed", keys_written);
    info.field("current_save_keys_total", keys);
    info.field("rdb_changes_since_last_save", engine.unsaved_changes());
    info.field("rdb_bgsave_in_progress", u8::from(save.is_some() || saver.is_wanted));
    info.field("rdb_last_save_time", saver.last_save());
    info.field("rdb_last_bgsave_status", status(saver.record.is_failing()));
    info.field("rdb_last_bgsave_time_sec", seconds(saver.record.last_duration));
    info.field("rdb_current_bgsave_time_sec", seconds(save.map(|job| job.started.elapsed())));
    info.field("rdb_saves", saver.record.started);
    info.field("rdb_last_load_keys_expired", loader.keys_expired);
    info.field("rdb_last_load_keys_loaded", loader.keys_loaded);
    info.field("aof_enabled", u8::from(aof.enabled));
    info.field("aof_rewrite_in_progress", u8::from(aof.rewriting_since().is_some()));
    info.field("aof_rewrite_scheduled", u8::from(is_scheduled));
    info.field("aof_last_rewrite_time_sec", seconds(aof.rewrites.last_duration));
    info.field("aof_current_rewrite_time_sec", seconds(aof.rewriting_since().map(|since| since.elapsed())));
    info.field("aof_last_bgrewrite_status", status(aof.rewrites.is_failing()));
    info.field("aof_rewrites", aof.rewrites.started);
    info.field("aof_rewrites_consecutive_failures", aof.rewrites.failures_in_a_row);
    info.field("aof_last_write_status", status(aof.failure().is_some()));
    if aof.enabled {
        info.field("aof_current_size", aof.bytes());
        info.field("aof_base_size", aof.rewritten_bytes);
        info.field("aof_pending_rewrite", u8::from(is_scheduled));
        info.field("aof_buffer_length", aof.refused_bytes());
        info.field("aof_pending_bio_fsync", u8::from(aof.is_syncing()));
        info.field("aof_delayed_fsync", aof.delayed_syncs);
    }
    if let Some(Progress { started, read_bytes, total_bytes }) = &loader.progress {
        let read_bytes = read_bytes.load(Ordering::Relaxed).min(*total_bytes);
        let seconds_left =
            started.1.elapsed().as_secs_f64() * (total_bytes - read_bytes) as f64 / read_bytes.max(1) as f64;
        info.field("loading_start_time", started.0.as_secs());
        info.field("loading_total_bytes", total_bytes);
        info.field("loading_loaded_bytes", read_bytes);
        info.field(
            "loading_loaded_perc",
            format_args!("{:.2}", 100.0 * read_bytes as f64 / (*total_bytes).max(1) as f64),
        );
        info.field("loading_eta_seconds", seconds_left.ceil());
    }
}
