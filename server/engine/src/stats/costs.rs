//! What looks at the size of each request and reply: two of COMMANDLOG's logs, and HOTKEYS while it runs.
//!
//! An ordinary call costs them one comparison together, with [`Costs::notable_bytes`].

use kiloslot_data::config::Config;
use kiloslot_proto::commands::Command;
use kiloslot_proto::resp::Request;
use kiloslot_store::UnixMs;

use super::command_log::CommandLog;
use super::hot_keys::HotKeys;
use crate::session::Session;

#[derive(Default)]
pub struct Costs {
    pub large_requests: CommandLog,
    pub large_replies: CommandLog,
    /// The last measurement, running or not. [`Costs::adopt`] must follow its start and its stop.
    pub hot_keys: Option<Box<HotKeys>>,
    notable_bytes: usize,
}

/// A command that has run.
pub struct Cost<'a> {
    pub session: &'a Session,
    pub command: &'a Command,
    pub request: Request<'a>,
    pub reply_bytes: usize,
    pub nanos: u64,
}

impl Costs {
    /// A call whose request and reply are both smaller is of no interest.
    #[inline]
    pub fn notable_bytes(&self) -> usize {
        self.notable_bytes
    }

    pub fn adopt(&mut self, config: &Config) {
        self.large_requests.set_max_len(config.commandlog_large_request_max_len);
        self.large_replies.set_max_len(config.commandlog_large_reply_max_len);
        self.notable_bytes = match &self.hot_keys {
            Some(hot_keys) if hot_keys.is_running() => 0,
            _ => threshold(config.commandlog_request_larger_than).min(threshold(config.commandlog_reply_larger_than)),
        };
    }

    /// Says whether the link must be asked for the client.
    #[cold]
    pub fn note(&mut self, config: &Config, call: &Cost, unix_nanos: u64) -> bool {
        let (now, mut is_unnamed) = ((unix_nanos / 1_000_000) as UnixMs, false);
        let Cost { session, command, request, .. } = *call;
        let logs = [
            (&mut self.large_requests, request.frame().len(), config.commandlog_request_larger_than),
            (&mut self.large_replies, call.reply_bytes, config.commandlog_reply_larger_than),
        ];
        for (log, bytes, _) in logs.into_iter().filter(|(_, bytes, setting)| *bytes >= threshold(*setting)) {
            is_unnamed |= log.add(config, session, command, request, bytes as u64, unix_nanos);
        }
        if let Some(hot_keys) = &mut self.hot_keys {
            hot_keys.note(command, request, call.nanos, (request.frame().len() + call.reply_bytes) as u64, now);
        }
        self.adopt(config);
        is_unnamed
    }
}

fn threshold(setting: i64) -> usize {
    setting.try_into().unwrap_or(usize::MAX)
}
