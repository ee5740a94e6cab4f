//! Telling operators who has changed the settings, the users or the functions. Of changes to keys a server tells, since
//! those may come from a block or a script.

use bytes::Bytes;
use kiloslot_proto::audit::{Sender, describe};

use crate::clients::Client;
use crate::failure::Result;
use crate::tasks::Task;

/// Runs the handler, and makes an event if that succeeds.
pub fn run<F: Future<Output = Result<Bytes>>>(
    client: &Client,
    task: Task,
    handler: fn(Task) -> F,
) -> impl Future<Output = Result<Bytes>> + use<F> {
    let (user, addr, db) = (client.session.login().name().to_owned(), client.session.address(), client.session.db);
    async move {
        let reply = handler(task.clone()).await?;
        if let Some(audit) = task.command.audit.filter(|_| !reply.starts_with(b"-")) {
            let sender = Sender { user: user.as_bytes(), addr: addr.as_bytes(), db: db as usize };
            task.process().auditor.tell(audit, describe(task.command, &task.args(), &sender));
        }
        Ok(reply)
    }
}
