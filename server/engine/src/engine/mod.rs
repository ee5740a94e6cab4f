//! Running commands on a [`Shard`].
//!
//! [`dispatch`] takes a client's request through the gates to its handler, and commits what it did. An [`Applier`] does
//! the same for a log.

mod announce;
mod apply;
mod call;
mod client_line;
mod dispatch;
mod handlers;
mod multi;
mod routes;
mod run;
pub mod script;
mod sent_run;
mod snapshot;

use std::sync::Arc;

use kiloslot_data::config::Config;
use kiloslot_proto::acl::{Denial, Place, Refused, Users};
use kiloslot_proto::commands::{Command, Renames};
use kiloslot_proto::link::Topic;
use kiloslot_proto::resp::Request;
use kiloslot_proto::topology::RunId;

pub use self::apply::{Applier, NO_LIMITS};
pub use self::call::{Call, Host};
pub use self::client_line::describe_client;
pub use self::dispatch::{Flow, dispatch, reject, turn_away};
pub use self::handlers::switch_tracking;
pub use self::routes::unsupported;
pub use self::run::{account, execute, note_slow, show_monitors};
pub use self::sent_run::run_sent;
pub use self::snapshot::Capture;
use crate::access::Access;
use crate::programs::Programs;
use crate::pubsub::Subscriptions;
use crate::session::Session;
use crate::shard::{Event, News, Shard};
use crate::stats::Stats;
use crate::tracking::Trackers;

pub struct Engine {
    pub shard: Shard,
    access: Access,
    programs: Programs,
    scripts: script::State,
    subscriptions: Subscriptions,
    trackers: Trackers,
    stats: Stats,
    routes: &'static [routes::Runner],
}

impl Engine {
    /// `run` names this run of the process.
    pub fn new(config: Config, run: RunId) -> anyhow::Result<Engine> {
        let config = Arc::new(config);
        let mut engine = Engine {
            access: Access::new(&config)?,
            shard: Shard::new(config.clone(), run)?,
            programs: Programs::default(),
            scripts: script::State::default(),
            subscriptions: Subscriptions::default(),
            trackers: Trackers::default(),
            stats: Stats::default(),
            routes: routes::all(),
        };
        engine.set_config(config);
        Ok(engine)
    }

    #[inline]
    pub fn config(&self) -> &Arc<Config> {
        self.shard.config()
    }

    /// Follows all the settings but those on users.
    pub fn set_config(&mut self, config: Arc<Config>) {
        self.programs.set_memory_limit(config.script_max_memory);
        self.stats.adopt(&config);
        self.trim_tracking(config.tracking_table_max_keys);
        self.shard.set_config(config);
    }

    /// Follows the settings on users, which have changed from `old`.
    pub fn adopt_access_settings(&mut self, old: &Config) -> Result<(), String> {
        self.access.adopt_settings(self.shard.config(), old)
    }

    #[inline]
    pub fn access(&self) -> &Access {
        &self.access
    }

    pub fn programs(&self) -> &Programs {
        &self.programs
    }

    pub fn subscriptions(&self) -> &Subscriptions {
        &self.subscriptions
    }

    /// The fields of INFO: for the section on clients, and then three for that of statistics.
    pub fn tracking_counts(&self) -> [(&'static str, usize); 4] {
        self.trackers.counts()
    }

    pub fn stats(&self) -> &Stats {
        &self.stats
    }

    pub fn stats_mut(&mut self) -> &mut Stats {
        &mut self.stats
    }

    /// CONFIG RESETSTAT.
    pub fn reset_stats(&mut self) {
        self.stats.counts = Default::default();
        self.shard.reset_counters();
    }
}

/// Users and their sessions.
impl Engine {
    pub fn set_users(&mut self, users: Users) {
        self.access.set_users(users);
        self.shard.outbox_mut().push(Event::UsersChanged { logs_out: false });
    }

    /// This server's own, and in a cluster those of the other servers too.
    pub fn set_renames(&mut self, renames: Renames) {
        self.access.set_renames(renames);
    }

    /// [`Access::permission`], with a refusal entered in ACL LOG.
    pub fn check_permission(
        &mut self,
        session: &Session,
        command: &Command,
        request: Request,
        place: Place,
    ) -> Result<(), Denial> {
        self.access.permission(session, command, request).inspect_err(|&denial| {
            let user = String::from_utf8_lossy(session.user_name());
            self.log_refusal(session, Refused::request(&user, denial, command, &request, place));
        })
    }

    fn log_refusal(&mut self, session: &Session, refused: Refused) {
        let client = describe_client(self, session).to_string();
        self.access.log_refusal(refused, &client, self.shard.config());
    }

    pub fn open_session(&self, session: &mut Session) {
        (session.client_id, session.authenticated) =
            (session.connection.number, self.access.is_open_to(session, self.config()));
    }

    /// Forgets what the session watches, listens to and tracks.
    pub fn close_session(&mut self, session: &mut Session) {
        (session.multi, session.watch) = Default::default();
        self.shard.watches_mut().close_all_of(session.connection);
        self.subscriptions.remove_all(session.connection, &mut session.subscriptions);
        self.trackers.disable(session.connection);
        self.review_tracking();
    }

    /// A proxy's link listens for so many of its clients.
    pub fn subscribe_link(&mut self, link: &mut Session, topic: Topic, name: &[u8], clients: usize) {
        self.subscriptions.set(link.connection, &mut link.subscriptions, topic, name, clients);
        self.review_tracking();
    }

    /// Has clients drop keys from their caches, until no more than so many are tracked.
    fn trim_tracking(&mut self, most_keys: usize) {
        let excess = self.trackers.excess(most_keys);
        if !excess.is_empty() {
            self.shard.outbox_mut().push(Event::Told(News::Untracked(excess)));
        }
    }

    fn review_tracking(&mut self) {
        self.shard.set_tracked(!self.trackers.is_empty() || self.subscriptions.names(Topic::Changes) > 0);
    }
}
