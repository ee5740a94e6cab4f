//! The proxies and dashboards that run now. Each keeps a record alive under a lease.

use std::time::Duration;

use kiloslot_host::beat::Beat;
use kiloslot_host::task::JoinHandle;
use kiloslot_host::{task, time};
use kiloslot_proto::topology::{Level, RunId};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tracing::debug;

use crate::lease::Lease;
use crate::{Coordinator, Result, random, unix_ms};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Proxy,
    Dashboard,
}

impl Role {
    fn folder(self) -> &'static str {
        match self {
            Self::Proxy => "proxies",
            Self::Dashboard => "dashboards",
        }
    }

    /// How long a silent process stays listed. A dashboard's lease decides how soon another takes over.
    pub fn ttl(self) -> Duration {
        Duration::from_secs(if self == Self::Dashboard { 2 } else { 10 })
    }
}

/// What a process says about itself. Readers ignore fields that they do not know.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Member {
    pub role: Role,
    pub run: RunId,
    /// `host:port`, as others reach it.
    pub addr: String,
    pub pid: u32,
    /// Kiloslot's version.
    pub version: String,
    pub started_unix_ms: u64,
    #[serde(default)]
    pub zone: String,
    /// Where it serves metrics and health routes.
    #[serde(default)]
    pub http_addr: Option<String>,
    /// Whether those are served with TLS.
    #[serde(default)]
    pub http_tls: bool,
    /// The newest topology that it has acted on.
    #[serde(default)]
    pub topology_version: u64,
    /// Whether a proxy is offered to clients of Redis Cluster.
    #[serde(default)]
    pub cluster_mode: bool,
    /// The highest level that it speaks.
    #[serde(default)]
    pub level: Level,
}

impl Member {
    /// Describes this process, with a fresh run id.
    pub fn new(role: Role, addr: impl Into<String>) -> Self {
        Self {
            role,
            run: RunId(random()),
            addr: addr.into(),
            pid: kiloslot_host::process::id(),
            version: env!("CARGO_PKG_VERSION").into(),
            started_unix_ms: unix_ms(),
            zone: String::new(),
            http_addr: None,
            http_tls: false,
            topology_version: 0,
            cluster_mode: false,
            level: Level::TOP,
        }
    }
}

/// Keeps a member listed, and lists it again after an outage, until it is dropped.
pub struct Registration {
    member: watch::Sender<Member>,
    keeper: JoinHandle<()>,
}

impl Registration {
    /// Changes the record. That is written with the next renewal, so frequent changes cost the coordinator nothing.
    pub fn update(&self, change: impl FnOnce(&mut Member)) {
        self.member.send_modify(change);
    }

    /// Takes the member off the list now, if the coordinator answers within a second.
    pub async fn leave(self) {
        drop(self.member);
        let _ = time::timeout(Duration::from_secs(1), self.keeper).await;
    }
}

impl Coordinator {
    /// Returns once the member is listed.
    pub async fn register(&self, member: Member) -> Result<Registration> {
        let encode = |member: &Member| serde_json::to_vec(member).expect("a member has only plain fields");
        let (folder, ttl) = (member.role.folder(), member.role.ttl());
        let mut lease = Lease { folder, name: member.run.to_string(), ttl, granted: None };
        let mut written = encode(&member);
        self.store.renew(&mut lease, &written, true).await?;

        let (member, mut latest) = watch::channel(member);
        let store = self.store.clone();
        let keeper = task::spawn(async move {
            let period = (ttl / 4).min(Duration::from_secs(2));
            let mut beat = Beat::default();
            loop {
                tokio::select! {
                    () = beat.next(period) => {}
                    _ = latest.wait_for(|_| false) => break,
                }
                let value = encode(&latest.borrow());
                match store.renew(&mut lease, &value, value != written).await {
                    Ok(()) => written = value,
                    Err(error) => debug!("the lease was not renewed: {error}"),
                }
            }
            if let Err(error) = store.release(&lease).await {
                debug!("the lease is left to expire: {error}");
            }
        });
        Ok(Registration { member, keeper })
    }

    /// The live processes of one role, in the order of their addresses.
    pub async fn members(&self, role: Role) -> Result<Vec<Member>> {
        let records = self.store.list(role.folder(), usize::MAX).await?;
        let mut members: Vec<Member> = records.iter().filter_map(|json| serde_json::from_slice(json).ok()).collect();
        members.sort_by(|a, b| (&a.addr, a.started_unix_ms).cmp(&(&b.addr, b.started_unix_ms)));
        Ok(members)
    }
}
