//! REPLCONF and SYNC, as far as `redis-cli --rdb` needs them. A server makes the file, and the proxy passes it on.

use bytes::Bytes;
use kiloslot_proto::resp::{OwnedRequest, Reply, Request};
use kiloslot_proto::topology::Level;

use super::handler::Env;
use crate::clients::{Client, UNREAD_BYTES};
use crate::clock::MILLISECOND;
use crate::failure::{Failure, Result};
use crate::routes::Target;
use crate::tasks::{CallOptions, Task};
use crate::value;

pub const NO_REPLICAS: &str = "the data lives on several servers; see `kiloslot admin export`";
const RDB: &[u8] = b"KS.RDB";
const PAUSE: u64 = 2 * MILLISECOND;

pub fn configure(client: &mut Client, env: &Env, request: &Request, out: &mut Reply) -> Result<()> {
    let level = env.view.topology.level();
    if request.len() == 3 && request.arg_is(1, "rdb-only") && request.arg(2) == b"1" {
        if level < Level::SECOND {
            return Err(level.refusal("a snapshot through a proxy").into());
        }
        client.session.wants_snapshot = true;
    } else if !request.arg_is(1, "capa") {
        client.session.wants_snapshot = false;
        return Err(format!("ERR a proxy has no replicas: {NO_REPLICAS}").into());
    }
    out.ok();
    Ok(())
}

/// A replica would take a snapshot with no log after it for a quiet primary, so the client must have asked for no more.
pub async fn sync(task: Task, wants_snapshot: bool) -> Result<Bytes> {
    if !wants_snapshot {
        return Err(Failure::not_through_proxy(task.command, NO_REPLICAS));
    }
    let home = task
        .routes()
        .groups()
        .iter()
        .find(|route| !route.slots.is_empty())
        .map_or(Target::Any, |it| Target::Group(it.group));
    let id = value::integer(&task.ask(home, &[RDB]).await?).to_string();
    let request = OwnedRequest::from_args([RDB, id.as_bytes()]);
    let next = async || loop {
        let reply = value::checked(task.call(home, &request, CallOptions::ONCE).await?)?;
        if !value::is_null(&reply) {
            return Ok::<_, Failure>(reply.slice_ref(value::text(&reply)));
        }
        task.sleep(PAUSE).await;
    };

    let (mut piece, mark) =
        (next().await?, String::from_iter(kiloslot_host::process::random::<20>().map(|it| format!("{it:02x}"))));
    task.send_part(Some(format!("$EOF:{mark}\r\n").into())).await;
    while !piece.is_empty() {
        let mut unread = task.send_part(Some(piece)).await;
        while unread.is_some_and(|bytes| bytes > UNREAD_BYTES) {
            task.sleep(PAUSE).await;
            unread = task.send_part(Some(Bytes::new())).await;
        }
        unread.ok_or("ERR the client has left")?;
        piece = match next().await {
            Ok(piece) => piece,
            // It would be taken for a part of the file.
            Err(failure) => {
                tracing::warn!("a snapshot for a client is cut short: {}", failure.text().escape_ascii());
                task.send_part(None).await;
                return Err(failure);
            }
        };
    }
    Ok(mark.into())
}
