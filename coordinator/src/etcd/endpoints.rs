//! One client for each etcd member, and the choice among them.
//!
//! The client's own balancing picks members at random and keeps picking a frozen one.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use etcd_client::{Client, ConnectOptions};

use crate::{Error, Result};

/// Longer than an election with etcd's default settings, which takes 1 to 2 seconds.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Endpoints {
    clients: Vec<Client>,
    preferred: AtomicUsize,
    place: String,
}

impl Endpoints {
    /// Makes no connection yet.
    pub async fn new(addrs: Vec<String>) -> Result<Self> {
        let place = format!("etcd://{}", addrs.join(","));
        let mut endpoints = Self { clients: Vec::new(), preferred: AtomicUsize::new(0), place };
        let options = ConnectOptions::new()
            .with_connect_timeout(Duration::from_secs(1))
            // Replaces a connection whose peer has vanished. etcd hangs up on pings less than 5 seconds apart.
            .with_keep_alive(Duration::from_secs(10), Duration::from_secs(5))
            .with_keep_alive_while_idle(false)
            // A member that is cut off from the others would go on serving a watch that never fires.
            .with_require_leader(true);
        for addr in addrs {
            let client = Client::connect([addr], Some(options.clone())).await;
            endpoints.clients.push(client.map_err(|error| endpoints.unavailable(describe(&error)))?);
        }
        Ok(endpoints)
    }

    pub fn pick(&self) -> (usize, Client) {
        let member = self.preferred.load(Ordering::Relaxed);
        (member, self.clients[member].clone())
    }

    /// Waits for a request to `member`. If it fails, the next member is preferred from then on.
    pub async fn wait<T>(
        &self,
        member: usize,
        request: impl Future<Output = Result<T, etcd_client::Error>>,
    ) -> Result<T> {
        match tokio::time::timeout(REQUEST_TIMEOUT, request).await {
            Ok(outcome) => outcome.map_err(|error| self.give_up_on(member, describe(&error))),
            Err(_) => Err(self.give_up_on(member, format!("no answer within {REQUEST_TIMEOUT:?}"))),
        }
    }

    pub fn give_up_on(&self, member: usize, cause: impl Into<String>) -> Error {
        let next = (member + 1) % self.clients.len();
        let _ = self.preferred.compare_exchange(member, next, Ordering::Relaxed, Ordering::Relaxed);
        self.unavailable(cause.into())
    }

    /// Tries each member in turn, so `request` must be safe to repeat.
    pub async fn any<T, F>(&self, request: impl Fn(Client) -> F) -> Result<T>
    where
        F: Future<Output = Result<T, etcd_client::Error>>,
    {
        let mut tries_left = self.clients.len();
        loop {
            let (member, client) = self.pick();
            tries_left -= 1;
            match self.wait(member, request(client)).await {
                Err(_) if tries_left > 0 => {}
                outcome => return outcome,
            }
        }
    }

    fn unavailable(&self, cause: String) -> Error {
        Error::Unavailable { place: self.place.clone(), cause }
    }
}

/// The innermost cause, such as "Connection refused": the layers above it say only that a request failed.
fn describe(error: &etcd_client::Error) -> String {
    use std::error::Error as _;
    let etcd_client::Error::GRpcStatus(status) = error else { return error.to_string() };
    let root = std::iter::successors(status.source(), |&cause| cause.source()).last();
    root.map_or_else(|| status.message().to_owned(), ToString::to_string)
}
