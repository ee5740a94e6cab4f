//! Logging in, and what each user may do. The users are the topology's, so they are the same on every proxy.

use std::time::Duration;

use bytes::Bytes;
use kiloslot_coordinator::Member;
use kiloslot_host::time::Instant;
use kiloslot_proto::acl::{self, DEFAULT_USER, Edit, Place, Refused, User, Users};
use kiloslot_proto::commands::{self, Command, Flags};
use kiloslot_proto::link::Topic;
use kiloslot_proto::number::{parse_integer, scan_double};
use kiloslot_proto::protections::import_pass;
use kiloslot_proto::resp::{OwnedRequest, Reply, Request};
use kiloslot_proto::secret::is_same;
use kiloslot_proto::session::{Block, exec_aborted};

use super::handler::Env;
use crate::clients::Client;
use crate::failure::{Result, SYNTAX};
use crate::process::Process;
use crate::session::Session;
use crate::tasks::{Backoff, Task};
use crate::view::{View, users_in};
use crate::{peers, value};
/// How long a change of users waits for the other processes. One that is slower learns of it all the same.
const SPREAD_TIME: Duration = Duration::from_secs(2);
const DEFAULT_LOG_ENTRIES: i64 = 10;

/// Makes a client the default user, as it is on connecting.
pub fn log_out(session: &mut Session, view: &View, process: &Process) {
    session.log_in(view.users.default_user(), view.users.is_open() && !is_protected_from(session, view, process));
}

/// The users have changed. Says whether the client may stay: not if its user is gone, or it listens where that no
/// longer may.
pub fn follow_users(session: &mut Session, view: &View, process: &Process) -> bool {
    let is_open = view.users.is_open() && !is_protected_from(session, view, process);
    let user = view.users.get(session.login().name().as_bytes()).filter(|user| may_stay(user, session));
    user.inspect(|user| session.log_in(user, session.login().is_authenticated() || is_open)).is_some()
}

fn is_protected_from(session: &Session, view: &View, process: &Process) -> bool {
    process.config.protected_mode && view.users.default_user().needs_no_password() && !session.is_on_this_machine()
}

/// Judges a request of a client that is not trusted. `is_final` says that a refused one will not be offered again.
#[cold]
pub fn admit(client: &mut Client, env: &Env, command: &Command, request: &Request, is_final: bool) -> Result<()> {
    let session = &client.session;
    if !session.login().is_authenticated() {
        if is_protected_from(session, env.view, env.process) {
            client.close_intake();
            return Err(acl::PROTECTED_MODE.into());
        } else if !command.is(Flags::NO_AUTH) {
            return Err(acl::NO_AUTH.into());
        }
    }
    let db = session.multi.selected_database().unwrap_or(session.db as usize);
    let Err(denial) = session.login().check(command, request, db) else { return Ok(()) };
    if is_final {
        let place = if session.multi.is_open() { Place::Multi } else { Place::TopLevel };
        log_refusal(client, env, Refused::request(session.login().name(), denial, command, request, place));
    }
    Err(denial.error(command).into())
}

/// Judges a block again at EXEC, since the rules may have changed. It runs whole or not at all.
pub fn admit_block(client: &Client, env: &Env, block: &Block) -> Result<()> {
    let (login, mut db) = (client.session.login(), client.session.db as usize);
    for (command, request) in block.iter().filter(|_| !login.is_trusted()) {
        if let Err(denial) = login.check(command, &request, db) {
            log_refusal(client, env, Refused::request(login.name(), denial, command, &request, Place::Multi));
            return Err(exec_aborted(denial.error_in_exec().as_bytes()).into());
        }
        db = command.selected_database(&request, env.process.config.databases as usize).unwrap_or(db);
    }
    Ok(())
}

fn log_refusal(client: &Client, env: &Env, refused: Refused) {
    let client_info = env.describe(client).to_string().trim_end().into();
    env.process.acl_log().record(refused, client_info, env.view.limits.logged_refusals, Instant::now().0);
}

/// `request` is AUTH or HELLO.
pub fn log_in(client: &mut Client, env: &Env, request: &Request, name: &[u8], password: &[u8]) -> Result<()> {
    let Some(user) = env.view.users.authenticate(name, password) else {
        log_refusal(client, env, Refused::login(name, request, Place::TopLevel));
        return Err(acl::WRONG_PASSWORD.into());
    };
    client.session.log_in(user, true);
    Ok(())
}
fn may_stay(user: &User, session: &Session) -> bool {
    let may_listen =
        |topic| session.topics.names(topic).iter().all(|name| user.may_listen_to(name, topic == Topic::Pattern));
    [Topic::Channel, Topic::Pattern, Topic::Shard].into_iter().all(may_listen)
}

pub fn auth(client: &mut Client, env: &Env, request: &Request, out: &mut Reply) -> Result<()> {
    match request.len() {
        2 if env.view.users.default_user().needs_no_password() => return Err(acl::NO_PASSWORD_SET.into()),
        2 => log_in(client, env, request, DEFAULT_USER.as_bytes(), request.arg(1))?,
        3 => log_in(client, env, request, request.arg(1), request.arg(2))?,
        _ => return Err(SYNTAX.into()),
    }
    out.ok();
    Ok(())
}

/// Whether this is `KS.IMPORT pass` with the right pass. Without that it is as unknown as any internal command.
pub fn shows_import_pass(command: &Command, request: &Request, view: &View) -> bool {
    command.id == const { commands::id("ks.import") }
        && command.accepts(request.len())
        && is_same(import_pass(&view.topology).as_bytes(), request.arg(1))
}

/// The subcommands of ACL that change no user.
pub fn answer(client: &mut Client, env: &Env, request: &Request, out: &mut Reply) -> Result<()> {
    let me = (client.session.login().name().as_bytes(), client.session.db as usize);
    acl::answer(commands::resolve_public(request)?, request, &env.view.users, me, &mut env.process.acl_log(), out);
    Ok(())
}
/// This proxy's refusals, and the servers', which are those of commands in scripts.
pub async fn log(task: Task) -> Result<Bytes> {
    let (mut own, process) = (Vec::new(), task.process());
    let mut out = Reply::new(&mut own, task.protocol());
    acl::answer(task.command, &task.args(), &process.view().users, (b"", 0), &mut process.acl_log(), &mut out);
    let theirs = task.try_primaries(&task.request).await;
    if !own.starts_with(b"*") {
        return Ok(own.into());
    }
    let lists = theirs.iter().map(|reply| &reply[..]).filter(|reply| reply.starts_with(b"*"));
    let mut entries = Vec::from_iter([&own[..]].into_iter().chain(lists).flat_map(value::elements));
    let age = |entry: &[u8]| {
        let field = value::pairs(entry).find(|(name, _)| value::text(name) == b"age-seconds");
        field.map_or(0.0, |(_, age)| scan_double(value::text(age)).0)
    };
    entries.sort_by(|one, other| age(one).total_cmp(&age(other)));
    entries.truncate(task.args().get(2).and_then(parse_integer).unwrap_or(DEFAULT_LOG_ENTRIES).max(0) as usize);
    task.reply(|out| value::write_array(&entries, out))
}

/// ACL SETUSER and ACL DELUSER.
pub async fn edit(task: Task) -> Result<Bytes> {
    let request = task.request.clone();
    let edit = change_users(&task, move |users| Edit::apply(users, &request.request())).await??;
    task.reply(|out| edit.write_to(out))
}

/// Swaps the users in the topology, and gives the other proxies and the primaries time to act on that.
pub async fn change_users<T: Send + 'static>(
    task: &Task,
    change: impl Fn(&mut Users) -> T + Send + 'static,
) -> Result<T> {
    let outcome = task.process().change_topology(move |topology| {
        let mut users = users_in(topology);
        let outcome = change(&mut users);
        users.check_level(topology.level())?;
        topology.set_users(users.to_rules());
        Ok::<_, String>(outcome)
    });
    let outcome = outcome.await??;
    spread(task).await;
    Ok(outcome)
}

/// Gives the other proxies and the primaries time to act on this proxy's topology.
async fn spread(task: &Task) {
    let (process, deadline) = (task.process(), Instant::now() + SPREAD_TIME);
    let version = process.view().topology.version;
    let proxies = async {
        if !peers::spread_topology(process).await {
            // At the first level they can only be watched: each writes its version in its record, every two seconds.
            let is_behind = |it: &Member| it.run != process.run && it.topology_version < version;
            wait_until(task, deadline, async || !process.recent_peers().await.iter().any(is_behind)).await;
        }
    };
    tokio::join!(proxies, wait_until(task, deadline, async || primaries_have(task, version).await));
}

async fn wait_until(task: &Task, deadline: Instant, condition: impl AsyncFn() -> bool) {
    let mut backoff = Backoff::default();
    while !condition().await && Instant::now() < deadline && backoff.wait(task).await.is_ok() {}
}

/// Whether every primary that answers has this version of the topology.
async fn primaries_have(task: &Task, version: u64) -> bool {
    let is_behind = |info: &Bytes| {
        let field = value::text(info)
            .split(|&byte| byte == b'\n')
            .find_map(|it| it.strip_prefix(b"kiloslot_topology_version:"));
        field.and_then(|number| parse_integer(number.trim_ascii_end())).is_some_and(|known| (known as u64) < version)
    };
    !task.try_primaries(&OwnedRequest::from_args(["INFO", "server"])).await.iter().any(is_behind)
}
