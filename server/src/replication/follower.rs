//! Being a replica: connecting to the primary again and again.

use std::sync::Arc;
use std::time::Duration;

use kiloslot_engine::shard::{LogId, Shard};
use kiloslot_host::thread;
use kiloslot_host::time::Instant;
use kiloslot_proto::topology::RunId;
use kiloslot_tls::Tls;
use tracing::warn;

use super::handshake::{self, Linked, Plan, Progress};
use super::upstream::Upstream;
use crate::cluster::Membership;
use crate::mailbox::Sender;
const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// A primary that does not hear from an in-sync replica holds its replies.
const LONGEST_PAUSE_IN_GROUP: Duration = Duration::from_millis(200);
/// A snapshot that could not be loaded is likely to fail again, and costs the primary much to make.
const PAUSE_AFTER_LOAD: Duration = Duration::from_secs(1);

#[derive(Clone, PartialEq)]
pub struct Target {
    pub host: String,
    pub port: u16,
    /// In a group: the epoch, and the run that leads it. No other process at the address will do.
    pub leader: Option<(u64, RunId)>,
}

impl Target {
    pub(super) fn stock(host: String, port: u16) -> Self {
        Self { host, port, leader: None }
    }
}

impl std::fmt::Display for Target {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}:{}", self.host.escape_debug(), self.port)
    }
}

/// How this server shows itself to a primary.
#[derive(Clone)]
pub struct Credentials {
    pub port: u16,
    pub tls: Option<Arc<Tls>>,
    pub cluster: Option<Arc<Membership>>,
}

pub struct Follower {
    target: Target,
    /// Names the present attempt, from its handshake to the end of its link.
    key: usize,
    link: Link,
    /// `None` until there has been a link.
    down_since: Option<Instant>,
    backoff: Duration,
    last_failure: String,
}

pub enum Link {
    /// The next attempt is due then.
    Resting(Instant),
    Handshake(Arc<Progress>),
    Up(Box<Upstream>),
}

/// A handshake's thread has ended.
pub struct Handshaken {
    pub key: usize,
    pub progress: Arc<Progress>,
    pub outcome: anyhow::Result<Linked>,
}

/// What a handshake asks for.
pub struct Wish {
    /// The log and the offset that the data here stands at.
    pub resume: Option<(LogId, u64)>,
    /// The other side is a replica, and is asked to take over.
    pub swaps_roles: bool,
}

impl Follower {
    pub fn new(target: Target) -> Self {
        Self {
            target,
            key: 0,
            link: Link::Resting(Instant::now()),
            down_since: None,
            backoff: FIRST_PAUSE,
            last_failure: String::new(),
        }
    }

    pub fn target(&self) -> &Target {
        &self.target
    }

    pub fn link(&self) -> &Link {
        &self.link
    }

    pub fn down_since(&self) -> Option<Instant> {
        self.down_since
    }

    pub fn is_at(&self, key: usize) -> bool {
        self.key == key
    }

    pub fn upstream(&self) -> Option<&Upstream> {
        if let Link::Up(upstream) = &self.link { Some(upstream) } else { None }
    }

    #[inline]
    pub fn upstream_mut(&mut self) -> Option<&mut Upstream> {
        if let Link::Up(upstream) = &mut self.link { Some(upstream) } else { None }
    }

    /// Begins the attempt `key`.
    pub fn connect(
        &mut self,
        key: usize,
        shard: &mut Shard,
        credentials: &Credentials,
        wish: Wish,
        sender: Sender<Handshaken>,
    ) {
        let (plan, progress) = (self.plan(shard, credentials, wish), Arc::<Progress>::default());
        (self.key, self.link) = (key, Link::Handshake(progress.clone()));
        let handshake = move || sender.send(Handshaken { key, outcome: handshake::run(&plan, &progress), progress });
        if let Err(error) = thread::spawn("handshake", handshake) {
            self.lose(shard, &format!("cannot start a thread: {error}"));
        }
    }

    fn plan(&self, shard: &Shard, credentials: &Credentials, Wish { resume, swaps_roles }: Wish) -> Plan {
        let (config, Target { host, port: target_port, leader }) = (shard.config(), self.target.clone());
        let is_tls = if shard.is_grouped() { config.tls_cluster } else { config.tls_replication };
        let ports = [config.replica_announce_port, if is_tls { config.tls_port } else { 0 }];
        let port = ports.into_iter().find(|&port| port != 0).unwrap_or(credentials.port);
        let mut options = vec!["listening-port".into(), port.to_string()];
        options.extend(config.replica_announce_ip.iter().flat_map(|host| ["ip-address".into(), host.clone()]));
        let identify = |((epoch, leader), cluster): ((u64, RunId), &Membership)| {
            [
                cluster.topology().secret.to_hex(),
                epoch.to_string(),
                leader.to_hex(),
                cluster.run.to_hex(),
                port.to_string(),
            ]
        };
        let login = config.masterauth.iter().flat_map(|password| config.masteruser.iter().chain([password]));
        Plan {
            membership: leader.zip(credentials.cluster.as_deref()).map(identify),
            host,
            port: target_port,
            tls: credentials.tls.clone().filter(|_| is_tls),
            login: login.cloned().collect(),
            options,
            resume,
            swaps_roles,
            timeout: Duration::from_secs(config.repl_timeout),
            load: shard.load_options(),
        }
    }

    pub fn link_up(&mut self, shard: &mut Shard, upstream: Upstream) {
        (self.link, self.backoff) = (Link::Up(upstream.into()), FIRST_PAUSE);
        self.last_failure.clear();
        shard.change_gates(|gates| gates.primary_lost = false);
    }

    /// The next attempt will cost the primary a snapshot, and may fail like the last.
    pub fn back_off(&mut self) {
        self.backoff = PAUSE_AFTER_LOAD;
    }

    /// Ends the link or the attempt at one, to try again after a pause.
    pub fn lose(&mut self, shard: &mut Shard, reason: &str) {
        if matches!(std::mem::replace(&mut self.link, Link::Resting(Instant::now() + self.backoff)), Link::Up(_)) {
            self.down_since = Some(Instant::now());
        }
        if std::mem::replace(&mut self.last_failure, reason.into()) != reason {
            warn!("no link to the primary at {}: {reason}", self.target);
        }
        let longest = if shard.is_grouped() { LONGEST_PAUSE_IN_GROUP } else { LONGEST_PAUSE };
        (self.key, self.backoff) = (0, (self.backoff * 2).min(longest));
        shard.change_gates(|gates| gates.primary_lost = true);
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        if let Link::Handshake(progress) = &self.link {
            progress.cancel();
        }
    }
}
