//! A moment as one RDB file.

use std::collections::BTreeSet;
use std::io::Write;

use anyhow::{Context, Result, bail};
use kiloslot_data::rdb::{Item, WriteOptions, Writer, version};
use kiloslot_host::{task, thread};
use tokio::sync::mpsc;

use crate::cut::Found;
use crate::link::Moment;

const BATCH_ITEMS: usize = 64;

enum Message {
    Version(u16),
    Items(Vec<Item>),
    End(Result<()>),
}

/// The groups take turns, so that none of them waits long enough to give up on its link.
pub fn write(moment: Moment, sink: &mut dyn Write) -> Result<()> {
    let mut groups = Vec::new();
    for (part, mut stream) in moment.parts.into_iter().filter(|(part, _)| !part.slots.is_empty()) {
        let (sender, receiver) = mpsc::channel(2);
        groups.push(receiver);
        thread::spawn("rdb-part", move || {
            let (send, mut batch) =
                (|message| task::wait_for(sender.send(message)).ok().context("nobody reads"), Vec::new());
            let outcome = part.read(&mut stream, &mut |found| match found {
                Found::Version(version) => send(Message::Version(version)),
                Found::Item(item) => {
                    batch.push(item);
                    if batch.len() < BATCH_ITEMS { Ok(()) } else { send(Message::Items(std::mem::take(&mut batch))) }
                }
            });
            let _ = send(Message::End(outcome.and_then(|()| send(Message::Items(batch)))));
        })?;
    }
    let receive = |group: &mut mpsc::Receiver<Message>| match task::wait_for(group.recv()) {
        Some(Message::End(Err(error))) => Err(error),
        message => message.context("a group's reader has ended"),
    };
    let mut needed = version::PLAIN;
    for group in &mut groups {
        let Message::Version(version) = receive(group)? else { bail!("a snapshot has no header") };
        needed = needed.max(version);
    }

    let (mut writer, mut libraries) = (Writer::new(sink, needed, WriteOptions::default()), BTreeSet::new());
    while let Some(mut group) = groups.pop() {
        let Message::Items(items) = receive(&mut group)? else { continue };
        groups.insert(0, group);
        for item in items {
            match item {
                Item::Key { db, entry, .. } => writer.entry(db, &entry)?,
                Item::Function(source) if libraries.insert(source.clone()) => writer.function(&source),
                _ => {}
            }
        }
    }
    Ok(writer.finish().map(drop)?)
}
