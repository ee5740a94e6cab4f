//! The disk's commands, and its section of INFO.

use kiloslot_data::error::{Error, Result};
use kiloslot_engine::engine::{Call, Engine};
use kiloslot_engine::info::Info;
use kiloslot_engine::shard::Shard;

use super::Disk;
use super::read::Plan;
use super::record::{seconds, status};
use super::saver::cannot_save;

impl Disk {
    pub fn save(&mut self, engine: &mut Engine, call: Call) -> Result<()> {
        self.saver.save(engine, &mut self.claim, call)
    }

    pub fn bgsave(&mut self, engine: &mut Engine, call: Call) -> Result<()> {
        self.saver.save_in_background(engine, &mut self.claim, call)
    }

    pub fn lastsave(&self, call: Call) -> Result<()> {
        call.out.integer(self.saver.last_save() as i64);
        Ok(())
    }

    pub fn bgrewriteaof(&mut self, engine: &mut Engine, Call { origin, out, .. }: Call) -> Result<()> {
        if self.appender.aof().rewriting_since().is_some() {
            return Err(Error::fixed("ERR Background append only file rewriting already in progress"));
        } else if origin.is_nested() {
            self.appender.schedule_rewrite();
            out.simple("Background append only file rewriting scheduled");
            return Ok(());
        }
        self.appender.start_rewrite(engine, &mut self.claim);
        if self.appender.aof().rewriting_since().is_none() {
            return Err(Error::fixed(
                "ERR Can't execute an AOF background rewriting. Please check the server logs for more information.",
            ));
        }
        out.simple("Background append only file rewriting started");
        Ok(())
    }

    /// `DEBUG RELOAD [NOSAVE]`, after its first two words.
    pub fn reload(&mut self, engine: &mut Engine, call: Call) -> Result<()> {
        let saves = !call.args.flag("nosave");
        if !call.args.is_empty() {
            return Err(Error::fixed("ERR DEBUG RELOAD only supports the NOSAVE option."));
        }
        check_may_load(&engine.shard, &call)?;
        if saves {
            self.saver.save_now(engine, &mut self.claim).map_err(|error| cannot_save(&error))?;
        } else if engine.shard.is_grouped() {
            return Err(Error::fixed("ERR DEBUG RELOAD NOSAVE would leave this server with other data than its group"));
        }
        Plan::snapshot(engine.config()).and_then(|plan| self.loader.load_now(engine, &plan)).map_err(cannot_load)?;
        if !saves {
            self.appender.restart();
            self.refresh_gates(&mut engine.shard);
        }
        call.out.ok();
        Ok(())
    }

    /// `DEBUG LOADAOF`
    pub fn load_aof(&mut self, engine: &mut Engine, call: Call) -> Result<()> {
        check_may_load(&engine.shard, &call)?;
        self.appender.complete(engine, &mut self.claim).map_err(|error| cannot_load(error.into()))?;
        self.appender.wait_for_rewrite();
        let mut config = (**engine.config()).clone();
        config.appendonly = true;
        Plan::at_start(&config).and_then(|plan| self.loader.load_now(engine, &plan)).map_err(cannot_load)?;
        call.out.ok();
        Ok(())
    }

    pub fn write_info(&self, shard: &Shard, info: &mut Info) {
        let (aof, is_scheduled) = (self.appender.aof(), self.appender.is_rewrite_scheduled());
        let progress = self.saver.progress().or(aof.base_job().map(|job| (job.keys_written(), job.keys)));
        let (keys_written, keys) = progress.unwrap_or_default();
        info.field("loading", u8::from(shard.gates().loading));
        info.field("async_loading", 0);
        info.field("current_fork_perc", format_args!("{:.2}", 100.0 * keys_written as f64 / keys.max(1) as f64));
        info.field("current_save_keys_processed", keys_written);
        info.field("current_save_keys_total", keys);
        self.saver.write_info(shard, info);
        self.loader.write_info(info);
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
    }
}

fn check_may_load(shard: &Shard, call: &Call) -> Result<()> {
    if shard.gates().loading {
        return Err(Error::LOADING);
    }
    if call.origin.is_nested() { Err(Error::fixed("ERR Command not allowed inside a transaction")) } else { Ok(()) }
}

fn cannot_load(error: anyhow::Error) -> Error {
    Error::new(format_args!("{error:#}"))
}
