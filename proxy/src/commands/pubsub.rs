//! Subscribing and MONITOR. They are answered once the primaries have confirmed.

use bytes::Bytes;
use kiloslot_proto::commands::{self, Command, Control};
use kiloslot_proto::link::Topic;
use kiloslot_proto::resp::{Reply, Request};

use super::handler::{Completion, Env};
use crate::clients::Client;
use crate::failure::Result;
use crate::links::{Confirmation, Links};
use crate::pushes::Pushes;
use crate::session::Topics;
use crate::tasks::Task;

/// SUBSCRIBE, UNSUBSCRIBE and their like.
pub fn change_subscriptions(
    client: &mut Client,
    _: &Env,
    pushes: &mut Pushes,
    links: &mut Links,
    request: &Request,
    out: &mut Reply,
) -> Result<Vec<Confirmation>> {
    let (command, mut confirmations) = (commands::resolve_public(request)?, Vec::new());
    let mut names = Vec::from_iter(request.args().skip(1).map(Bytes::copy_from_slice));
    match command.control {
        // One server may send a message while another has yet to confirm. That message waits for the reply.
        Control::Subscribe(_) => client.defer_pushes(),
        Control::Unsubscribe(topic) if names.is_empty() => {
            names.extend(client.session.topics.names(topic).iter().cloned())
        }
        _ => {}
    }
    if names.is_empty() {
        acknowledge(command, None, &client.session.topics, out);
    }
    for name in names {
        match command.control {
            Control::Subscribe(topic) => confirmations.extend(pushes.subscribe(client, topic, &name, links)),
            Control::Unsubscribe(topic) => confirmations.extend(pushes.unsubscribe(client, topic, &name, links)),
            _ => {}
        }
        acknowledge(command, Some(&name), &client.session.topics, out);
    }
    Ok(confirmations)
}

pub async fn monitor(_: Task) -> Result<Completion> {
    Ok(Completion::Monitor)
}

fn acknowledge(command: &Command, name: Option<&[u8]>, topics: &Topics, out: &mut Reply) {
    out.push(3);
    out.bulk(command.name);
    out.bulk_or_null(name);
    out.count(match command.control {
        Control::Subscribe(Topic::Shard) | Control::Unsubscribe(Topic::Shard) => topics.names(Topic::Shard).len(),
        _ => topics.names(Topic::Channel).len() + topics.names(Topic::Pattern).len(),
    });
}
