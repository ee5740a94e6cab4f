//! `import --check`: whether the sources would fit, and what of them Kiloslot lacks.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use anyhow::{Context, Result, ensure};
use kiloslot_proto::commands::{OutOfScope, lookup};
use kiloslot_server::db::entry_bytes;
use kiloslot_server::rdb::Item;
use serde::Serialize;

use super::Source;
use crate::admin::Admin;
use crate::admin::output::{bytes, count};
use crate::admin::remote::{Frame, Remote, field, items, part_of};
use crate::admin::transfer::{Transfer, now, shown};

#[derive(Default, Serialize)]
struct Findings {
    keys: usize,
    /// What they would take in the cluster, on one copy of each group.
    bytes: u64,
    /// What is left under `maxmemory`; none if there is no limit.
    room_bytes: Option<u64>,
    /// Databases that the cluster lacks.
    databases: BTreeSet<usize>,
    types: BTreeMap<String, Lacking>,
    modules: BTreeSet<String>,
    /// With how often the sources have run them.
    commands: BTreeMap<String, u64>,
    /// What could not be found out.
    unknown: Vec<String>,
}

#[derive(Serialize)]
struct Lacking {
    keys: usize,
    example: Option<String>,
}

pub fn run(admin: &Admin, transfer: &Transfer, sources: Vec<Source>, skips_unknown: bool) -> Result<()> {
    let (mut found, mut databases, now) = (Findings::default(), BTreeSet::new(), now());
    for source in sources {
        let name = source.name();
        match &source {
            Source::Live(shard) => found.ask_about_use(&mut Remote::connect(&shard.url)?, &name)?,
            Source::Stored(..) => found.unknown.push(format!("the commands in use, since {name} has no statistics")),
        }
        let read = source.read(transfer, true, &mut |item| {
            match item {
                Item::Key { db, entry, .. } if !entry.is_expired(now) => {
                    (found.keys, found.bytes) = (found.keys + 1, found.bytes + entry_bytes(&entry) as u64);
                    databases.insert(db);
                }
                Item::Unknown { db, key, what } => {
                    let example = || key.as_ref().map(|key| shown(db, key));
                    found.types.entry(what).or_insert_with(|| Lacking { keys: 0, example: example() }).keys +=
                        usize::from(key.is_some());
                }
                _ => {}
            }
            Ok(())
        });
        read.with_context(|| format!("cannot read {name}"))?;
    }
    let mut target = transfer.connect()?;
    found.databases = databases.into_iter().filter(|&db| target.select(db).is_err()).collect();
    let memory = target.remote.info("memory")?;
    let (limit, used) =
        memory.number("maxmemory").zip(memory.number("used_memory")).context("the cluster hides its memory")?;
    found.room_bytes = (limit > 0).then(|| limit.saturating_sub(used));
    admin.output.show(&found, ToString::to_string)?;

    ensure!(found.room_bytes.is_none_or(|room| found.bytes <= room), "the sources do not fit in the cluster");
    ensure!(found.databases.is_empty(), "the cluster lacks databases of the sources; raise `databases`");
    ensure!(found.types.is_empty() || skips_unknown, "the import would fail without --skip-unknown");
    ensure!(found.commands.is_empty() || skips_unknown, "the sources' clients use commands that Kiloslot lacks");
    Ok(())
}

impl Findings {
    fn ask_about_use(&mut self, remote: &mut Remote, name: &str) -> Result<()> {
        match remote.try_call(&["MODULE", "LIST"])? {
            Frame::Error(_) => self.unknown.push(format!("the modules of {name}, which refuses MODULE LIST")),
            // Valkey's scripting is a module.
            modules => {
                self.modules.extend(items(&modules).iter().filter_map(|it| field(it, "name")).filter(|it| it != "lua"))
            }
        }
        let Ok(statistics) = remote.info("commandstats") else {
            self.unknown.push(format!("the commands in use, since {name} refuses INFO"));
            return Ok(());
        };
        for (command, line) in statistics.starting_with("cmdstat_").filter(|(command, _)| is_lacking(command)) {
            let calls = part_of(line, "calls").and_then(|calls| calls.parse::<u64>().ok()).filter(|&calls| calls > 0);
            calls
                .into_iter()
                .for_each(|calls| *self.commands.entry(command.to_uppercase().replace('|', " ")).or_default() += calls);
        }
        Ok(())
    }
}

/// What Redis's servers, Sentinels and this check say among themselves does not count.
fn is_lacking(name: &str) -> bool {
    let (first, second) = name.split_once('|').map_or((name, None), |(first, second)| (first, Some(second)));
    let command =
        lookup(first.as_bytes()).and_then(|it| second.map_or(Some(it), |name| it.subcommand(name.as_bytes())));
    let is_about_slots = OutOfScope::of(name.as_bytes()).is_some_and(|family| !family.is_about_keys());
    !is_about_slots && command.is_none_or(|command| command.reason_for_absence().is_some())
}

impl fmt::Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let room = self
            .room_bytes
            .map_or("the cluster has no maxmemory".into(), |room| format!("there is room for {}", bytes(room)));
        writeln!(f, "{} would take {}; {room}.", count(self.keys, "key"), bytes(self.bytes))?;
        self.databases.iter().try_for_each(|db| writeln!(f, "Lacking: database {db}"))?;
        for (what, Lacking { keys, example }) in &self.types {
            let keys = example.as_ref().map(|key| format!(", in {}, such as {key}", count(*keys, "key")));
            writeln!(f, "Lacking: {what}{}", keys.unwrap_or_default())?;
        }
        self.modules
            .iter()
            .try_for_each(|name| writeln!(f, "Lacking: the module {name}, which matters only if it is used"))?;
        for (name, calls) in &self.commands {
            writeln!(f, "Lacking: the command {name}, with {}", count(*calls as usize, "call"))?;
        }
        self.unknown.iter().try_for_each(|what| writeln!(f, "Not known: {what}"))?;
        write!(f, "Nothing was written.")
    }
}
