//! Logging in, and what each user may do. The users are the topology's, so they are the same on every proxy.

use std::sync::{Arc, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use kiloslot_coordinator::Role;
use kiloslot_host::time::Instant;
use kiloslot_proto::acl::{self, DEFAULT_USER, Denial, Edit, Place, Refused, User, Users};
use kiloslot_proto::commands::{self, Command, Flags};
use kiloslot_proto::link::Topic;
use kiloslot_proto::number::{parse_integer, scan_double};
use kiloslot_proto::protections::import_pass;
use kiloslot_proto::resp::{OwnedRequest, Reply, Request};
use kiloslot_proto::secret::is_same;
use kiloslot_proto::topology::Topology;

use super::config::change_topology;
use crate::client::{ClientId, Session};
use crate::errand::{Errand, Retries, Target, value};
use crate::failure::{Result, SYNTAX};
use crate::worker::Worker;

/// How long a change of users waits for the other processes. One that is slower learns of it all the same.
const SPREAD_TIME: Duration = Duration::from_secs(2);
const DEFAULT_LOG_ENTRIES: i64 = 10;

/// Who a client is.
#[derive(Default)]
pub struct Login {
    /// `None` only until the client has been adopted.
    user: Option<Arc<User>>,
    pub is_authenticated: bool,
    /// It has logged in and may do anything, so its requests need no look.
    pub is_trusted: bool,
}

impl Login {
    fn new(user: &Arc<User>, is_authenticated: bool) -> Self {
        Self { user: Some(user.clone()), is_authenticated, is_trusted: is_authenticated && user.is_unrestricted() }
    }

    pub fn name(&self) -> &str {
        self.user.as_ref().map_or(DEFAULT_USER, |user| user.name())
    }

    pub fn check(&self, command: &Command, request: &Request, db: usize) -> std::result::Result<(), Denial> {
        self.user.as_ref().ok_or(Denial::Command)?.check(command, request, db)
    }
}

pub fn users_in(topology: &Topology) -> Users {
    let mut users = Users::from_rules(&topology.users);
    users.start_with_all_channels = topology.settings.get("acl-pubsub-default").is_some_and(|it| it == "allchannels");
    users
}

impl Worker {
    /// Makes a client the default user, as it is on connecting.
    pub fn log_out(&mut self, id: ClientId) {
        let is_open = self.view.users.is_open() && !self.is_protected_from(id);
        self.clients[id].session.login = Login::new(self.view.users.default_user(), is_open);
    }

    fn is_protected_from(&self, id: ClientId) -> bool {
        let is_exposed = self.shared.config.protected_mode && self.view.users.default_user().needs_no_password();
        is_exposed && !self.clients[id].is_on_this_machine()
    }

    /// Judges a request of a client that is not trusted. Earlier requests must have been answered if it is refused.
    #[cold]
    pub fn admit(&mut self, id: ClientId, command: &Command, request: &Request) -> Result<()> {
        let (client, is_protected) = (&self.clients[id], self.is_protected_from(id));
        let session = &client.session;
        if !session.login.is_authenticated {
            if is_protected {
                self.close_intake(id);
                return Err(acl::PROTECTED_MODE.into());
            } else if !command.is(Flags::NO_AUTH) {
                return Err(acl::NO_AUTH.into());
            }
        }
        let db = session.transaction.as_ref().and_then(|block| block.selects).unwrap_or(session.db as usize);
        let Err(denial) = session.login.check(command, request, db) else { return Ok(()) };
        // Otherwise the request is offered again, and would be counted twice.
        if client.is_settled() {
            let place = if session.transaction.is_some() { Place::Multi } else { Place::TopLevel };
            self.log_refusal(id, Refused::request(session.login.name(), denial, command, request, place));
        }
        Err(denial.error(command).into())
    }

    /// Judges a block again at EXEC, since the rules may have changed. It runs whole or not at all.
    pub fn admit_block(&self, id: ClientId, block: &[(&'static Command, OwnedRequest)]) -> Result<()> {
        let (login, mut db) = (&self.clients[id].session.login, self.clients[id].session.db as usize);
        for (command, request) in block.iter().filter(|_| !login.is_trusted) {
            if let Err(denial) = login.check(command, &request.request(), db) {
                self.log_refusal(id, Refused::request(login.name(), denial, command, &request.request(), Place::Multi));
                return Err(format!("EXECABORT Transaction discarded because of: {}", denial.error_in_exec()).into());
            }
            db = command.selected_database(&request.request(), self.shared.config.databases as usize).unwrap_or(db);
        }
        Ok(())
    }

    fn log_refusal(&self, id: ClientId, refused: Refused) {
        let client_info = self.describe_client(id).to_string().trim_end().into();
        let mut log = self.shared.refusals.lock().unwrap_or_else(PoisonError::into_inner);
        log.record(refused, client_info, self.view.limits.logged_refusals, Instant::now().0);
    }

    /// `request` is AUTH or HELLO.
    pub fn log_in(&mut self, id: ClientId, request: &Request, name: &[u8], password: &[u8]) -> Result<()> {
        let Some(user) = self.view.users.authenticate(name, password) else {
            self.log_refusal(id, Refused::login(name, request, Place::TopLevel));
            return Err(acl::WRONG_PASSWORD.into());
        };
        let session = &mut self.clients[id].session;
        session.login = Login::new(user, true);
        let number = session.id;
        self.forget_speaker(number);
        Ok(())
    }

    /// The users have changed. Clients of one that is gone, or that listen where it no longer may, are closed.
    pub fn follow_users(&mut self) {
        for id in self.client_ids() {
            let is_open = self.view.users.is_open() && !self.is_protected_from(id);
            let session = &mut self.clients[id].session;
            match self.view.users.get(session.login.name().as_bytes()).filter(|user| may_stay(user, session)) {
                Some(user) => session.login = Login::new(user, session.login.is_authenticated || is_open),
                None => {
                    self.close_intake(id);
                    self.touch(id);
                }
            }
        }
    }
}

fn may_stay(user: &User, session: &Session) -> bool {
    let may_listen = |topic| session.names(topic).iter().all(|name| user.may_listen_to(name, topic == Topic::Pattern));
    [Topic::Channel, Topic::Pattern, Topic::Shard].into_iter().all(may_listen)
}

pub fn auth(worker: &mut Worker, id: ClientId, request: &Request, out: &mut Reply) -> Result<()> {
    match request.len() {
        2 if worker.view.users.default_user().needs_no_password() => return Err(acl::NO_PASSWORD_SET.into()),
        2 => worker.log_in(id, request, DEFAULT_USER.as_bytes(), request.arg(1))?,
        3 => worker.log_in(id, request, request.arg(1), request.arg(2))?,
        _ => return Err(SYNTAX.into()),
    }
    out.ok();
    Ok(())
}

/// Whether this is `KS.IMPORT pass` with the right pass. Without that it is as unknown as any internal command.
pub fn shows_import_pass(command: &Command, request: &Request, topology: &Topology) -> bool {
    command.id == const { commands::id("ks.import") }
        && command.accepts(request.len())
        && is_same(import_pass(topology).as_bytes(), request.arg(1))
}

/// The subcommands of ACL that change no user.
pub fn answer(worker: &mut Worker, id: ClientId, request: &Request, out: &mut Reply) -> Result<()> {
    let (command, session) = (commands::resolve_public(request)?, &worker.clients[id].session);
    let mut log = worker.shared.refusals.lock().unwrap_or_else(PoisonError::into_inner);
    acl::answer(
        command,
        request,
        &worker.view.users,
        (session.login.name().as_bytes(), session.db as usize),
        &mut log,
        out,
    );
    Ok(())
}

/// This proxy's refusals, and the servers', which are those of commands in scripts.
pub async fn log(errand: Errand) -> Result<Bytes> {
    let (mut own, protocol) = (Vec::new(), errand.session().protocol);
    answer(&mut errand.worker(), errand.client, &errand.args(), &mut Reply::new(&mut own, protocol))?;
    let theirs = errand.groups().into_iter().map(|group| errand.try_briefly(Target::Group(group), &errand.request));
    let theirs = join_all(theirs).await;
    if !own.starts_with(b"*") {
        return Ok(own.into());
    }
    let lists = theirs.iter().flatten().map(|reply| &reply[..]).filter(|reply| reply.starts_with(b"*"));
    let mut entries = Vec::from_iter([&own[..]].into_iter().chain(lists).flat_map(value::elements));
    let age = |entry: &[u8]| {
        let field = value::pairs(entry).find(|(name, _)| value::text(name) == b"age-seconds");
        field.map_or(0.0, |(_, age)| scan_double(value::text(age)).0)
    };
    entries.sort_by(|one, other| age(one).total_cmp(&age(other)));
    entries.truncate(errand.args().get(2).and_then(parse_integer).unwrap_or(DEFAULT_LOG_ENTRIES).max(0) as usize);
    errand.reply(|out| {
        out.array(entries.len());
        entries.iter().for_each(|entry| out.raw(entry));
    })
}

/// ACL SETUSER and ACL DELUSER.
pub async fn edit(errand: Errand) -> Result<Bytes> {
    let request = errand.request.clone();
    let edit = change_users(&errand, move |users| Edit::apply(users, &request.request())).await??;
    errand.reply(|out| edit.write_to(out))
}

/// Swaps the users in the topology, and gives the other proxies and the primaries time to act on that.
pub async fn change_users<T: Send + 'static>(
    errand: &Errand,
    change: impl Fn(&mut Users) -> T + Send + 'static,
) -> Result<T> {
    let outcome = change_topology(errand, move |topology| {
        let mut users = users_in(topology);
        let outcome = change(&mut users);
        users.check_level(topology.level())?;
        topology.users = users.to_rules();
        Ok::<_, String>(outcome)
    });
    let outcome = outcome.await??;
    let (version, deadline) = (errand.worker().view.topology.version, Instant::now() + SPREAD_TIME);
    let mut retries = Retries::default();
    while !has_spread(errand, version).await && Instant::now() < deadline && retries.pause(errand).await.is_ok() {}
    Ok(outcome)
}

/// Whether every proxy and primary that answers has this version of the topology.
async fn has_spread(errand: &Errand, version: u64) -> bool {
    let (shared, question) = (errand.shared(), OwnedRequest::from_args(["INFO", "server"]));
    let proxies = shared.runtime.clone().spawn(async move {
        let members = shared.coordinator.members(Role::Proxy).await.unwrap_or_default();
        members.iter().all(|member| member.run == shared.run || member.topology_version >= version)
    });
    let is_behind = |info: &Bytes| {
        let field = value::text(info)
            .split(|&byte| byte == b'\n')
            .find_map(|it| it.strip_prefix(b"kiloslot_topology_version:"));
        field.and_then(|number| parse_integer(number.trim_ascii_end())).is_some_and(|known| (known as u64) < version)
    };
    let infos = join_all(errand.groups().into_iter().map(|group| errand.try_briefly(Target::Group(group), &question)));
    !infos.await.iter().flatten().any(is_behind) && proxies.await.unwrap_or(true)
}
