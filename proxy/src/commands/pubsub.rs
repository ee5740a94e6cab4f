//! Subscribing and MONITOR. They are answered once the primaries have confirmed.

use bytes::Bytes;
use futures_util::future::join_all;
use kiloslot_proto::link::Topic;
use kiloslot_proto::resp::Reply;

use crate::client::Session;
use crate::errand::{Errand, value};
use crate::failure::Result;
use crate::subscriptions::Confirmations;

pub async fn subscribe(errand: Errand) -> Result<Bytes> {
    let (topic, mut out, mut confirmations) = (topic_of(errand.command.name), Vec::new(), Vec::new());
    for name in errand.args().args().skip(1) {
        confirmations.extend(errand.worker().subscribe(errand.client, topic, name));
        acknowledge(&mut out, errand.command.name, Some(name), &errand.session());
    }
    confirmed(&errand, confirmations).await;
    Ok(out.into())
}

pub async fn unsubscribe(errand: Errand) -> Result<Bytes> {
    let (topic, mut out, mut confirmations) = (topic_of(errand.command.name), Vec::new(), Vec::new());
    let mut names: Vec<_> = errand.args().args().skip(1).map(Bytes::copy_from_slice).collect();
    if names.is_empty() {
        names.extend(errand.session().names(topic).iter().cloned());
    }
    if names.is_empty() {
        acknowledge(&mut out, errand.command.name, None, &errand.session());
    }
    for name in names {
        confirmations.extend(errand.worker().unsubscribe(errand.client, topic, &name));
        acknowledge(&mut out, errand.command.name, Some(&name), &errand.session());
    }
    join_all(confirmations).await;
    Ok(out.into())
}

pub async fn monitor(errand: Errand) -> Result<Bytes> {
    if errand.session().is_monitor() {
        return Ok(Bytes::new());
    }
    let confirmations = errand.worker().subscribe(errand.client, Topic::Monitor, b"");
    confirmed(&errand, confirmations).await;
    Ok(value::OK)
}

/// One server may send a message while another has yet to confirm. That message waits for the reply.
async fn confirmed(errand: &Errand, confirmations: Confirmations) {
    errand.worker().clients[errand.client].deferred_pushes.get_or_insert_default();
    join_all(confirmations).await;
}

fn topic_of(command: &str) -> Topic {
    match command {
        "psubscribe" | "punsubscribe" => Topic::Pattern,
        "ssubscribe" | "sunsubscribe" => Topic::Shard,
        _ => Topic::Channel,
    }
}

fn acknowledge(out: &mut Vec<u8>, command: &str, name: Option<&[u8]>, session: &Session) {
    let mut reply = Reply::new(out, session.protocol);
    reply.push(3);
    reply.bulk(command);
    reply.bulk_or_null(name);
    reply.count(match topic_of(command) {
        Topic::Shard => session.names(Topic::Shard).len(),
        _ => session.names(Topic::Channel).len() + session.names(Topic::Pattern).len(),
    });
}
