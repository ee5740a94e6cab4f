//! CLIENT. It sees the clients of all proxies.

use bytes::Bytes;
use kiloslot_monitor::proxies::Ask;
use kiloslot_proto::client::{self, Filter, Library, Line, Scope};
use kiloslot_proto::link::Cancel;
use kiloslot_proto::resp::{Reply, Request};
use kiloslot_proto::tracking::{NO_SUCH_TARGET, Options};

use super::handler::{Completion, Env};
use crate::clients::Client;

use crate::failure::Result;
use crate::links::{Confirmation, Links};
use crate::mail::Message;
use crate::peers::ask_all;
use crate::pushes::Pushes;
use crate::tasks::Task;
use crate::value;
pub fn id(client: &mut Client, _: &Env, _: &Request, out: &mut Reply) -> Result<()> {
    out.integer(client.session.number() as i64);
    Ok(())
}

pub fn get_name(client: &mut Client, _: &Env, _: &Request, out: &mut Reply) -> Result<()> {
    out.bulk_or_null(Some(client.session.name()).filter(|name| !name.is_empty()));
    Ok(())
}

pub fn set_name(client: &mut Client, _: &Env, request: &Request, out: &mut Reply) -> Result<()> {
    client.session.set_name(client::checked_name(request.arg(2))?);
    out.ok();
    Ok(())
}

pub fn set_info(client: &mut Client, _: &Env, request: &Request, out: &mut Reply) -> Result<()> {
    let session = &mut client.session;
    match client::parse_set_info(request)? {
        Library::Name(name) => session.library_name = name.into(),
        Library::Version(version) => session.library_version = version.into(),
    }
    out.ok();
    Ok(())
}

pub fn no_evict(client: &mut Client, _: &Env, request: &Request, out: &mut Reply) -> Result<()> {
    client.session.no_evict = client::parse_switch(request)?;
    out.ok();
    Ok(())
}

pub fn no_touch(client: &mut Client, _: &Env, request: &Request, out: &mut Reply) -> Result<()> {
    client.session.set_no_touch(client::parse_switch(request)?);
    out.ok();
    Ok(())
}

pub fn capabilities(client: &mut Client, _: &Env, request: &Request, out: &mut Reply) -> Result<()> {
    client.session.follows_redirects |= client::follows_redirects(request);
    out.ok();
    Ok(())
}

pub fn import_source(_: &mut Client, _: &Env, request: &Request, out: &mut Reply) -> Result<()> {
    Ok(client::check_import_source(request).map(|()| out.ok())?)
}

pub fn reply_mode(client: &mut Client, _: &Env, request: &Request, out: &mut Reply) -> Result<()> {
    client.session.replies.set(request.arg(2))?;
    out.ok();
    Ok(())
}

pub fn info(client: &mut Client, env: &Env, request: &Request, out: &mut Reply) -> Result<()> {
    let line = env.describe(client);
    out.verbatim(Line { input_bytes: line.input_bytes + request.frame().len(), ..line }.to_string());
    Ok(())
}

fn filter_of(task: &Task, parse: fn(&Request, &Scope) -> client::Result<Filter>) -> Result<Filter> {
    let (view, databases) = (task.process().view(), task.process().config.databases as usize);
    Ok(parse(&task.args(), &Scope { asker_id: task.client_number(), users: &view.users, databases })?)
}

pub async fn list(task: Task) -> Result<Bytes> {
    let lists = ask_all::<Vec<(u64, String)>>(task.process(), Ask::List(filter_of(&task, Filter::of_list)?)).await?;
    let mut lines = Vec::from_iter(lists.into_iter().flatten());
    lines.sort_unstable();
    task.reply(|out| out.verbatim(String::from_iter(lines.into_iter().map(|(_, line)| line))))
}

pub async fn kill(task: Task) -> Result<Bytes> {
    let (filter, asker) = (filter_of(&task, Filter::of_kill)?, task.client_number());
    let counts = ask_all::<usize>(task.process(), Ask::Kill { filter, asker }).await?;
    Ok(Filter::kill_reply(&task.args(), counts.iter().sum())?.into())
}

pub async fn unblock(task: Task) -> Result<Bytes> {
    let (id, how) = client::parse_unblock(&task.args())?;
    let counts =
        ask_all::<usize>(task.process(), Ask::Unblock { id: id as u64, with_error: how == Cancel::Error }).await?;
    task.reply(|out| out.count(counts.iter().sum()))
}

pub async fn pause(task: Task) -> Result<Bytes> {
    let ((milliseconds, writes_only), asker) = (client::parse_pause(&task.args())?, task.client_number());
    ask_all::<()>(task.process(), Ask::Pause { milliseconds, writes_only, asker }).await.map(|_| value::OK)
}

pub async fn unpause(task: Task) -> Result<Bytes> {
    ask_all::<()>(task.process(), Ask::Unpause).await.map(|_| value::OK)
}
/// Finds the client that CLIENT TRACKING redirects to.
pub async fn tracking(task: Task) -> Result<Completion> {
    let Some(options) = Options::parse(&task.args())? else { return Ok(Completion::Tracking(None)) };
    let Some(number) = options.redirect else { return Ok(Completion::Tracking(Some((options, None)))) };
    let found = task.process().workers.ask_all(|answer| Message::FindClient(number, answer)).await;
    let target = found.into_iter().flatten().next().ok_or(NO_SUCH_TARGET)?;
    Ok(Completion::Tracking(Some((options, Some(target)))))
}

/// CLIENT CACHING, GETREDIR and TRACKINGINFO.
pub fn tracking_state(
    client: &mut Client,
    _: &Env,
    pushes: &mut Pushes,
    _: &mut Links,
    request: &Request,
    out: &mut Reply,
) -> Result<Vec<Confirmation>> {
    pushes.tracking_mut().answer(client.id(), request, out).map(|()| Vec::new())
}
