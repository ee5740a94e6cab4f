//! Batches of commands to the cluster, or to a Redis.

use anyhow::{Result, bail};
use kiloslot_proto::link::IMPORT;
use kiloslot_proto::resp::write_command;

use crate::admin::login::Url;
use crate::admin::remote::{Frame, Remote};

/// Big enough that round trips cost little; small enough that the cluster's other clients hardly wait.
pub const BATCH_COMMANDS: usize = 1024;
pub const BATCH_BYTES: usize = 1 << 20;

pub struct Target {
    pub remote: Remote,
    db: usize,
    requests: Vec<u8>,
    /// For each request in the batch, whether it is a SELECT that was slipped in.
    selects: Vec<bool>,
}

impl Target {
    pub fn connect(url: &Url, pass: Option<&str>) -> Result<Target> {
        let mut remote = Remote::connect(url)?;
        if let Some(pass) = pass {
            // A plain server does not know it, and will say so of any command that it has renamed.
            remote.try_call(&[IMPORT, pass.as_bytes()])?;
        }
        Ok(Target { remote, db: 0, requests: Vec::new(), selects: Vec::new() })
    }

    /// Whether commands have been renamed there, INFO itself perhaps.
    pub fn wants_pass(url: &Url) -> Result<bool> {
        Ok(match Remote::connect(url)?.try_call(&["INFO", "proxy"])? {
            Frame::BulkString(text) => {
                let text = String::from_utf8_lossy(&text);
                text.lines().filter_map(|line| line.strip_prefix("proxy_renamed_commands:")).any(|count| count != "0")
            }
            Frame::Error(error) => error.starts_with("ERR unknown command"),
            _ => false,
        })
    }

    /// Switches at once, outside any batch. A SELECT that failed inside one would send the rest to another database.
    pub fn select(&mut self, db: usize) -> Result<()> {
        if self.db != db {
            if let Frame::Error(error) = self.remote.try_call(&["SELECT", &db.to_string()])? {
                bail!("the target refused database {db}: {error}");
            }
            self.db = db;
        }
        Ok(())
    }

    /// Adds a command to the batch. The cluster is known to have this database.
    pub fn push(&mut self, db: usize, args: &[&[u8]]) {
        if std::mem::replace(&mut self.db, db) != db {
            write_command(&mut self.requests, &[b"SELECT", db.to_string().as_bytes()]);
            self.selects.push(true);
        }
        write_command(&mut self.requests, args);
        self.selects.push(false);
    }

    /// Sends the batch, and gives the reply to each command that was pushed.
    pub fn exchange(&mut self) -> Result<Vec<Frame>> {
        let (requests, selects) = (std::mem::take(&mut self.requests), std::mem::take(&mut self.selects));
        self.remote.send(&requests)?;
        let mut replies = Vec::with_capacity(selects.len());
        for is_select in selects {
            let reply = self.remote.receive()?;
            if is_select { accept(&reply, || "SELECT".into())? } else { replies.push(reply) }
        }
        Ok(replies)
    }

    /// Sends a batch of which no command may fail.
    pub fn run(&mut self, what: impl Fn() -> String) -> Result<Vec<Frame>> {
        let replies = self.exchange()?;
        replies.iter().try_for_each(|reply| accept(reply, &what))?;
        Ok(replies)
    }
}

/// Fails on an error, also on one among the replies of EXEC.
pub fn accept(reply: &Frame, what: impl Fn() -> String) -> Result<()> {
    let parts = if let Frame::Array(parts) = reply { parts } else { std::slice::from_ref(reply) };
    match parts.iter().find(|part| matches!(part, Frame::Error(_))) {
        Some(Frame::Error(error)) => bail!("the target refused {}: {error}", what()),
        _ => Ok(()),
    }
}

/// A key as it is shown on a terminal.
pub fn shown(db: usize, key: &[u8]) -> String {
    let place = if db == 0 { String::new() } else { format!(" in database {db}") };
    format!("the key \"{}\"{place}", key.escape_ascii())
}
