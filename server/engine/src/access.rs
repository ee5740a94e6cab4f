//! Who may connect, and what each user may do.
//!
//! A single server has its own users. In a cluster they are the topology's, and a link's requests have been checked by
//! its proxy already: only what a script sends is left to check here.

use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use bytes::Bytes;
use kiloslot_data::config::{Config, DefaultChannels, set_error};
use kiloslot_data::error::{Error, Result};
use kiloslot_host::time::Instant;
use kiloslot_proto::acl::{self, DEFAULT_USER, Denial, Log, Refused, User, Users};
use kiloslot_proto::commands::{Command, Flags, Renames};
use kiloslot_proto::link::Topic;
use kiloslot_proto::resp::{Reply, Request};

use crate::session::{Kind, Session};
pub(crate) const USERS_ARE_THE_CLUSTERS: &str = "the users belong to the cluster; change them through a proxy";

pub struct Access {
    users: Users,
    /// Whether any user is kept from anything.
    has_limits: bool,
    log: Log,
    /// This server's own, and in a cluster those of the other servers too.
    renames: Arc<Renames>,
}

impl Access {
    pub(crate) fn new(config: &Config) -> anyhow::Result<Self> {
        let users = configured_users(config)?;
        Ok(Self {
            has_limits: has_limits(&users),
            users,
            log: Log::default(),
            renames: Arc::new(config.renames.clone()),
        })
    }

    pub fn users(&self) -> &Users {
        &self.users
    }

    #[inline]
    pub fn has_limits(&self) -> bool {
        self.has_limits
    }

    #[inline]
    pub fn renames(&self) -> &Arc<Renames> {
        &self.renames
    }

    pub(crate) fn set_renames(&mut self, renames: Renames) {
        self.renames = Arc::new(renames);
    }

    pub(crate) fn set_users(&mut self, users: Users) {
        (self.has_limits, self.users) = (has_limits(&users), users);
    }

    /// For checking the commands of a script that runs on another thread.
    pub fn user(&self, session: &Session) -> Option<Arc<User>> {
        self.users.get(session.user_name()).cloned()
    }

    fn user_of(&self, session: &Session) -> Option<&User> {
        self.users.get(session.user_name()).map(AsRef::as_ref)
    }

    /// False for a client of a user that is gone, or that listens where it no longer may.
    pub fn may_stay(&self, session: &Session) -> bool {
        self.user_of(session).is_some_and(|user| {
            let may_listen = |topic| {
                session.subscriptions.names(topic).iter().all(|name| user.may_listen_to(name, topic == Topic::Pattern))
            };
            [Topic::Channel, Topic::Pattern, Topic::Shard].into_iter().all(may_listen)
        })
    }

    /// Follows CONFIG SET.
    pub(crate) fn adopt_settings(&mut self, config: &Config, old: &Config) -> Result<(), String> {
        self.users.start_with_all_channels = config.acl_pubsub_default == DefaultChannels::All;
        if config.requirepass != old.requirepass {
            if config.coordinator.is_some() {
                return Err(set_error("requirepass", USERS_ARE_THE_CLUSTERS));
            }
            self.users.require_password(config.requirepass.as_deref().unwrap_or_default().as_bytes());
        }
        Ok(())
    }

    /// Whether a connection is logged in before it has said anything.
    pub(crate) fn is_open_to(&self, session: &Session, config: &Config) -> bool {
        self.users.is_open() && !self.is_protected_from(session, config)
    }

    fn is_protected_from(&self, session: &Session, config: &Config) -> bool {
        !session.from_this_machine && config.protected_mode && self.users.default_user().needs_no_password()
    }

    /// What a client that has not logged in may send. The cluster's own processes show its secret instead.
    #[cold]
    pub fn check_stranger(&self, session: &mut Session, command: &Command, config: &Config) -> Result<()> {
        if self.is_protected_from(session, config) && !command.is(Flags::INTERNAL) {
            session.closing = true;
            return Err(Error::fixed(acl::PROTECTED_MODE));
        }
        if command.is(Flags::NO_AUTH) || self.users.is_open() { Ok(()) } else { Err(Error::fixed(acl::NO_AUTH)) }
    }

    /// Whether the session may do anything, as far as can be told without a look at its user.
    #[inline]
    pub fn is_unrestricted(&self, session: &Session) -> bool {
        !self.has_limits && session.user.is_none()
    }

    pub fn permission(&self, session: &Session, command: &Command, request: Request) -> Result<(), Denial> {
        if self.is_unrestricted(session) || !command.accepts(request.len()) {
            return Ok(());
        }
        let db = session.multi.selected_database().unwrap_or(session.db);
        self.user_of(session).ok_or(Denial::Command)?.check(command, &request, db)
    }

    /// Whether SORT must refuse BY and GET, whose patterns can name any key.
    pub fn has_key_limits(&self, session: &Session, command: &Command, request: Request) -> bool {
        let is_limited =
            || !self.user_of(session).is_some_and(|user| user.reads_any_key_in(command, &request, session.db));
        // A SORT on a shared link has no pattern that names a key.
        !self.is_unrestricted(session) && !matches!(session.kind, Kind::Log | Kind::Shared) && is_limited()
    }

    /// Enters it in ACL LOG. `client` is the sender's line in CLIENT LIST.
    pub(crate) fn log_refusal(&mut self, refused: Refused, client: &str, config: &Config) {
        self.log.record(refused, client.trim_end().into(), config.acllog_max_len, Instant::now().0);
    }

    /// Returns false if the password is wrong.
    pub(crate) fn log_in(&self, session: &mut Session, name: &[u8], password: &[u8]) -> bool {
        let is_right = self.users.authenticate(name, password).is_some();
        if is_right {
            session.user = (name != DEFAULT_USER.as_bytes()).then(|| Bytes::copy_from_slice(name));
            session.authenticated = true;
        }
        is_right
    }

    /// Those of ACL's subcommands that change no user.
    pub(crate) fn answer(&mut self, session: &Session, command: &Command, request: Request, out: &mut Reply) {
        acl::answer(command, &request, &self.users, (session.user_name(), session.db), &mut self.log, out);
    }
}
fn has_limits(users: &Users) -> bool {
    !users.iter().all(|user| user.is_unrestricted())
}

/// Those of `requirepass`, and of the `user` lines or else of `aclfile`.
pub(crate) fn configured_users(config: &Config) -> anyhow::Result<Users> {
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
            let text = kiloslot_proto::text::decode(&kiloslot_host::fs::read(&path)?)?;
            users.read_file(&text).map_err(anyhow::Error::msg)
        };
        read(&mut users).with_context(|| path.display().to_string())?;
    }
    Ok(users)
}
