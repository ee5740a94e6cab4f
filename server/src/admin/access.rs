//! Who may connect, and what each user may do.
//!
//! A single server has its own users. In a cluster they are the topology's, and a link's requests have been checked by
//! its proxy already: only what a script sends is left to check here.

use std::path::PathBuf;

use anyhow::{Context, anyhow, ensure};
use bytes::Bytes;
use kiloslot_host::fs;
use kiloslot_host::time::Instant;
use kiloslot_proto::acl::{self, DEFAULT_USER, Denial, Edit, Log, Place, Refused, User, Users};
use kiloslot_proto::commands::{Command, Flags};
use kiloslot_proto::link::Topic;

use crate::config::{Config, DefaultChannels};
use crate::engine::prelude::*;

pub const HANDLERS: &[(&str, Handler)] = &[
    ("auth", auth),
    ("acl|cat", answer),
    ("acl|dryrun", answer),
    ("acl|genpass", answer),
    ("acl|getuser", answer),
    ("acl|list", answer),
    ("acl|log", answer),
    ("acl|users", answer),
    ("acl|whoami", answer),
    ("acl|setuser", edit),
    ("acl|deluser", edit),
    ("acl|load", load),
    ("acl|save", save),
];

pub const USERS_ARE_THE_CLUSTERS: &str = "the users belong to the cluster; change them through a proxy";

#[derive(Default)]
pub struct Access {
    users: Users,
    /// Whether any user is kept from anything.
    has_limits: bool,
    log: Log,
}

impl Access {
    pub fn new(config: &Config) -> anyhow::Result<Self> {
        let users = configured_users(config)?;
        Ok(Self { has_limits: has_limits(&users), users, log: Log::default() })
    }

    pub fn users(&self) -> &Users {
        &self.users
    }

    #[inline]
    pub fn has_limits(&self) -> bool {
        self.has_limits
    }

    fn user_of(&self, session: &Session) -> Option<&User> {
        self.users.get(user_name(session)).map(AsRef::as_ref)
    }
}

pub(super) fn user_name(session: &Session) -> &[u8] {
    session.user.as_deref().unwrap_or(DEFAULT_USER.as_bytes())
}

fn has_limits(users: &Users) -> bool {
    !users.iter().all(|user| user.is_unrestricted())
}

/// Those of `requirepass`, and of the `user` lines or else of `aclfile`.
fn configured_users(config: &Config) -> anyhow::Result<Users> {
    let mut users = Users::default();
    users.start_with_all_channels = config.acl_pubsub_default == DefaultChannels::All;
    users.require_password(config.requirepass.as_deref().unwrap_or_default().as_bytes());
    for (index, (name, rules)) in config.users.iter().filter_map(|words| words.split_first()).enumerate() {
        let shown = name.escape_ascii();
        ensure!(
            config.users[..index].iter().all(|earlier| earlier.first() != Some(name)),
            "Duplicate user '{shown}' found in the `user` lines"
        );
        users.define(name, rules.iter().map(Vec::as_slice)).map_err(|why| anyhow!("user {shown}: {why}"))?;
    }
    if let Some(path) = config.aclfile.as_ref().map(|name| config.path(name)) {
        ensure!(config.users.is_empty(), "users can be defined in `user` lines or in aclfile, but not in both");
        let read = |users: &mut Users| {
            let text = kiloslot_proto::text::decode(&fs::read(&path)?)?;
            users.read_file(&text).map_err(anyhow::Error::msg)
        };
        read(&mut users).with_context(|| path.display().to_string())?;
    }
    Ok(users)
}

impl Engine {
    /// Puts users into effect. Clients of a user that is gone, or that listen where it no longer may, are closed.
    pub fn set_users(&mut self, users: Users) {
        (self.access.has_limits, self.access.users) = (has_limits(&users), users);
        self.oust(|engine, session| !engine.may_stay(session));
    }

    fn oust(&mut self, must_go: impl Fn(&Engine, &Session) -> bool) {
        let sessions = self.clients.iter().map(|connection| &connection.session);
        let ousted = sessions.filter(|session| session.kind == Kind::Client && must_go(self, session));
        Vec::from_iter(ousted.map(|session| session.connection)).into_iter().for_each(|id| self.kill(id));
    }

    fn may_stay(&self, session: &Session) -> bool {
        self.access.user_of(session).is_some_and(|user| {
            let may_listen = |topic| {
                session.subscriptions.names(topic).iter().all(|name| user.may_listen_to(name, topic == Topic::Pattern))
            };
            [Topic::Channel, Topic::Pattern, Topic::Shard].into_iter().all(may_listen)
        })
    }

    /// Follows CONFIG SET.
    pub fn adopt_access_settings(&mut self, old: &Config) -> Result<(), String> {
        let config = self.config().clone();
        self.access.users.start_with_all_channels = config.acl_pubsub_default == DefaultChannels::All;
        if config.requirepass != old.requirepass {
            if self.is_grouped() {
                return Err(crate::config::set_error("requirepass", USERS_ARE_THE_CLUSTERS));
            }
            self.access.users.require_password(config.requirepass.as_deref().unwrap_or_default().as_bytes());
        }
        Ok(())
    }

    /// Whether a connection is logged in before it has said anything.
    pub fn is_open_to(&self, session: &Session) -> bool {
        self.access.users.is_open() && !self.is_protected_from(session)
    }

    fn is_protected_from(&self, session: &Session) -> bool {
        !session.from_this_machine
            && self.config().protected_mode
            && self.access.users.default_user().needs_no_password()
    }

    /// What a client that has not logged in may send. The cluster's own processes show its secret instead.
    #[cold]
    pub(crate) fn check_stranger(&self, session: &mut Session, command: &Command) -> Result<()> {
        if self.is_protected_from(session) && !command.is(Flags::INTERNAL) {
            session.closing = true;
            return Err(Error::fixed(acl::PROTECTED_MODE));
        }
        if command.is(Flags::NO_AUTH) || self.access.users.is_open() { Ok(()) } else { Err(Error::fixed(acl::NO_AUTH)) }
    }

    /// Whether the session may do anything, as far as can be told without a look at its user.
    pub fn is_unrestricted(&self, session: &Session) -> bool {
        !self.access.has_limits && session.user.is_none()
    }

    pub fn permission(&self, session: &Session, command: &Command, request: Request) -> Result<(), Denial> {
        if self.is_unrestricted(session) || !command.accepts(request.len()) {
            return Ok(());
        }
        self.access.user_of(session).ok_or(Denial::Command)?.check(command, &request)
    }

    /// [`Engine::permission`], with a refusal entered in ACL LOG.
    pub fn check_permission(
        &mut self,
        session: &Session,
        command: &Command,
        request: Request,
        place: Place,
    ) -> Result<(), Denial> {
        self.permission(session, command, request).inspect_err(|&denial| {
            let user = String::from_utf8_lossy(user_name(session));
            self.log_refusal(session, Refused::request(&user, denial, command, &request, place));
        })
    }

    /// Whether SORT must refuse BY and GET, whose patterns can name any key.
    pub(crate) fn has_key_limits(&self, session: &Session, command: &Command, request: Request) -> bool {
        let is_limited = || !self.access.user_of(session).is_some_and(|user| user.reads_any_key_in(command, &request));
        // A SORT on a shared link has no pattern that names a key.
        !self.is_unrestricted(session) && !matches!(session.kind, Kind::Log | Kind::Shared) && is_limited()
    }

    fn log_refusal(&mut self, session: &Session, refused: Refused) {
        let client_info = super::client::line_of(self, session).trim_end().into();
        self.access.log.record(refused, client_info, self.db.config.acllog_max_len, Instant::now().0);
    }

    /// `request` is AUTH or HELLO.
    pub(super) fn log_in(
        &mut self,
        session: &mut Session,
        request: Request,
        name: &[u8],
        password: &[u8],
    ) -> Result<()> {
        if self.access.users.authenticate(name, password).is_none() {
            let place = if session.nested { Place::Multi } else { Place::TopLevel };
            self.log_refusal(session, Refused::login(name, &request, place));
            return Err(Error::fixed(acl::WRONG_PASSWORD));
        }
        session.user = (name != DEFAULT_USER.as_bytes()).then(|| Bytes::copy_from_slice(name));
        session.authenticated = true;
        Ok(())
    }
}

fn auth(engine: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    if args.len() == 1 && engine.access.users.default_user().needs_no_password() {
        return Err(Error::fixed(acl::NO_PASSWORD_SET));
    }
    let (name, password) = (if args.len() > 1 { args.bytes()? } else { DEFAULT_USER.as_bytes() }, args.bytes()?);
    args.finish()?;
    engine.log_in(session, args.request(), name, password)?;
    out.ok();
    Ok(())
}

fn answer(engine: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    let Access { users, log, .. } = &mut engine.access;
    acl::answer(args.command(), &args.request(), users, user_name(session), log, out);
    Ok(())
}

fn edit(engine: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    let mut users = engine.access.users.clone();
    let edit = Edit::apply(&mut users, &args.request()).map_err(Error::with_code)?;
    replace_users(engine, session, users)?;
    edit.write_to(out);
    Ok(())
}

fn replace_users(engine: &mut Engine, session: &mut Session, users: Users) -> Result<()> {
    if engine.is_grouped() {
        return Err(Error::new(USERS_ARE_THE_CLUSTERS));
    }
    engine.set_users(users);
    session.closing |= !engine.may_stay(session);
    Ok(())
}

fn file_of(engine: &Engine) -> Result<PathBuf> {
    engine.config().aclfile.as_ref().map(|name| engine.config().path(name)).ok_or(Error::fixed(
        "ERR This Redis instance is not configured to use an ACL file. You may want to specify users via the ACL \
         SETUSER command and then issue a CONFIG REWRITE (assuming you have a Redis configuration file set) in order \
         to store users in the Redis configuration.",
    ))
}

fn load(engine: &mut Engine, session: &mut Session, _: &mut Args, out: &mut Reply) -> Result<()> {
    file_of(engine)?;
    let users = configured_users(engine.config())
        .map_err(|error| Error::new(format_args!("{error:#}; no user has changed")))?;
    replace_users(engine, session, users)?;
    // The file may have changed any password, so all but `default` log in again.
    engine.oust(|_, session| session.user.is_some());
    session.closing |= session.user.is_some();
    out.ok();
    Ok(())
}

fn save(engine: &mut Engine, _: &mut Session, _: &mut Args, out: &mut Reply) -> Result<()> {
    let text = String::from_iter(engine.access.users.lines().map(|line| line + "\n"));
    crate::config::replace_file(&file_of(engine)?, &text).map_err(|error| Error::new(format_args!("{error:#}")))?;
    out.ok();
    Ok(())
}
