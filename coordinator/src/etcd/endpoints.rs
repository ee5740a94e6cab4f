//! The choice among etcd's members, and what their failures mean.
//!
//! The client's own balancing picks members at random and keeps picking a frozen one.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use etcd_client::Client;
use kiloslot_tls::{Settings, Tls};
use tonic::Code;

use super::member::{Login, Member};
use crate::location::Etcd;
use crate::{Error, Result};

/// Longer than an election with etcd's default settings, which takes 1 to 2 seconds.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(3);
const SPACE_ADVICE: &str = "compact and defragment etcd, then run `etcdctl alarm disarm`";

pub struct Endpoints {
    members: Vec<Member>,
    preferred: AtomicUsize,
    place: String,
}

impl Endpoints {
    /// Makes no connection yet.
    pub fn new(etcd: Etcd) -> Result<Self> {
        let place = etcd.to_string();
        let refuse = |why: &dyn std::fmt::Display| Error::BadAccess(format!("{place}: {why:#}"));
        let Etcd { endpoints, is_tls, ca_file, cert_file, key_file, user, password_file } = etcd;
        let tls = is_tls.then(|| Tls::follow(Settings::for_client(ca_file, cert_file, key_file)));
        let tls = tls.transpose().map_err(|error| refuse(&error))?;
        let login = user.map(|user| Login { user, password_file });
        login.as_ref().map(Login::password).transpose().map_err(|why| refuse(&why))?;
        let member = |addr| Member::new(addr, tls.clone(), login.clone()).map_err(|error| refuse(&error));
        let members = endpoints.into_iter().map(member).collect::<Result<_>>()?;
        Ok(Self { members, preferred: AtomicUsize::new(0), place })
    }

    /// The member that last did well.
    pub fn preferred(&self) -> usize {
        self.preferred.load(Ordering::Relaxed)
    }

    /// Asks one member. If that fails, the next is preferred from then on.
    pub async fn ask<T, F>(&self, member: usize, request: impl Fn(Client) -> F) -> Result<T>
    where
        F: Future<Output = Result<T, etcd_client::Error>>,
    {
        match tokio::time::timeout(REQUEST_TIMEOUT, self.members[member].call(request)).await {
            Ok(outcome) => outcome.map_err(|error| self.failure(member, &error)),
            Err(_) => Err(self.give_up_on(member, format!("no answer within {REQUEST_TIMEOUT:?}"))),
        }
    }

    /// Tries each member in turn, so `request` must be safe to repeat.
    pub async fn ask_any<T, F>(&self, request: impl Fn(Client) -> F) -> Result<T>
    where
        F: Future<Output = Result<T, etcd_client::Error>>,
    {
        let mut tries_left = self.members.len();
        loop {
            tries_left -= 1;
            match self.ask(self.preferred(), &request).await {
                Err(Error::Unavailable { .. }) if tries_left > 0 => {}
                outcome => return outcome,
            }
        }
    }

    /// Tells a refusal, which every member would repeat, from one member's trouble.
    pub fn failure(&self, member: usize, error: &etcd_client::Error) -> Error {
        use std::error::Error as _;
        let etcd_client::Error::GRpcStatus(status) = error else { return self.give_up_on(member, error.to_string()) };
        let (place, message) = (self.place.clone(), status.message().trim_start_matches("etcdserver: "));
        match status.code() {
            Code::InvalidArgument | Code::PermissionDenied => Error::Rejected { place, cause: message.into() },
            _ if message.ends_with("database space exceeded") => {
                Error::Rejected { place, cause: format!("it is over its space quota; {SPACE_ADVICE}") }
            }
            _ => {
                // The innermost cause, such as "Connection refused": the layers above say only that a request failed.
                let root = std::iter::successors(status.source(), |&cause| cause.source()).last();
                self.give_up_on(member, root.map_or_else(|| message.into(), ToString::to_string))
            }
        }
    }

    pub fn give_up_on(&self, member: usize, cause: String) -> Error {
        let next = (member + 1) % self.members.len();
        let _ = self.preferred.compare_exchange(member, next, Ordering::Relaxed, Ordering::Relaxed);
        Error::Unavailable { place: self.place.clone(), cause }
    }
}
