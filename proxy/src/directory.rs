//! The cluster's other proxies: which there are, and the way to ask one. All of it runs on the coordinator's runtime.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result};
use kiloslot_coordinator::{Coordinator, Member, Registration, Role};
use kiloslot_host::time::{self, Instant};
use kiloslot_monitor::proxies::{Ask, Proxy};
use kiloslot_monitor::{Connection, Site};
use kiloslot_proto::client::first_id;
use kiloslot_proto::topology::{RunId, Secret};
use kiloslot_tls::{Settings, Tls};
use serde::de::DeserializeOwned;

/// How long a recent list is used, and how long the coordinator may take to give a new one.
const FRESH_FOR: Duration = Duration::from_millis(250);
const LISTING_PATIENCE: Duration = Duration::from_secs(1);

pub struct Directory {
    coordinator: Coordinator,
    known: Mutex<Known>,
    ca_file: Option<PathBuf>,
    /// Made when some proxy is found to have `http-tls`.
    tls: OnceLock<Arc<Tls>>,
}

#[derive(Default)]
struct Known {
    /// While the coordinator is down, its last list stands.
    members: Vec<Member>,
    asked_at: Option<Instant>,
    connections: HashMap<RunId, Connection>,
}

impl Directory {
    /// Lists this proxy, under a run that gives its clients ids that no other listed proxy gives.
    pub async fn join(
        coordinator: Coordinator,
        member: &mut Member,
        ca_file: Option<PathBuf>,
    ) -> Result<(Self, Registration)> {
        loop {
            // Of two that start at once with the same ids, at least one sees the other.
            let registration = coordinator.register(member.clone()).await?;
            let members = coordinator.members(Role::Proxy).await?;
            if !members.iter().any(|other| other.run != member.run && first_id(other.run) == first_id(member.run)) {
                let known = Mutex::new(Known { members, ..Known::default() });
                return Ok((Self { coordinator, known, ca_file, tls: OnceLock::new() }, registration));
            }
            registration.leave().await;
            member.run = RunId(kiloslot_coordinator::random());
        }
    }

    fn known(&self) -> MutexGuard<'_, Known> {
        self.known.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The proxies that are listed now, this one too.
    pub async fn current(&self) -> Vec<Member> {
        self.refresh(LISTING_PATIENCE).await
    }

    /// The proxies that were listed a moment ago.
    pub async fn recent(&self) -> Vec<Member> {
        let fresh = self.known().asked_at.is_some_and(|asked| asked.elapsed() < FRESH_FOR);
        if fresh { self.known().members.clone() } else { self.refresh(FRESH_FOR).await }
    }

    async fn refresh(&self, patience: Duration) -> Vec<Member> {
        let listed = time::timeout(patience, self.coordinator.members(Role::Proxy)).await;
        let mut known = self.known();
        if let Ok(Ok(members)) = listed {
            known.connections.retain(|run, _| members.iter().any(|member| member.run == *run));
            known.members = members;
        }
        known.asked_at = Some(Instant::now());
        known.members.clone()
    }

    pub async fn ask<T: DeserializeOwned>(
        &self,
        member: &Member,
        secret: &Secret,
        ask: &Ask,
        patience: Duration,
    ) -> Result<T> {
        let addr = member.http_addr.as_ref().context("it has no HTTP port")?;
        let proxy = Proxy { site: Site::new(addr, member.http_tls.then(|| self.tls()).transpose()?), run: member.run };
        let mut connection = self.known().connections.remove(&member.run).unwrap_or_default();
        let answer = proxy.ask(&mut connection, secret, ask, patience).await;
        self.known().connections.insert(member.run, connection);
        answer.with_context(|| format!("the proxy {} did not answer at {addr}", member.addr))
    }

    fn tls(&self) -> Result<Arc<Tls>> {
        if let Some(tls) = self.tls.get() {
            return Ok(tls.clone());
        }
        let tls = Tls::follow(Settings::for_client(self.ca_file.clone(), None, None))?;
        Ok(self.tls.get_or_init(|| tls).clone())
    }
}
