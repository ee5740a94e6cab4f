//! One client for each etcd member, and the choice among them.
//!
//! The client's own balancing picks members at random and keeps picking a frozen one.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use etcd_client::Client;
use kiloslot_tls::{Settings, Tls};

use super::member::Member;
use crate::location::Etcd;
use crate::{Error, Result};

/// Longer than an election with etcd's default settings, which takes 1 to 2 seconds.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(3);
const PASSWORD_VARIABLE: &str = "KILOSLOT_ETCD_PASSWORD";

pub struct Endpoints {
    members: Vec<Member>,
    preferred: AtomicUsize,
    place: String,
}

impl Endpoints {
    /// Makes no connection yet.
    pub fn new(etcd: Etcd) -> Result<Self> {
        let place = etcd.to_string();
        let refuse = |why: String| Error::BadAccess(format!("{place}: {why}"));
        let (tls, login) = (tls(&etcd).map_err(refuse)?, login(&etcd).map_err(refuse)?);
        let member = |addr| Member { addr, tls: tls.clone(), login: login.clone(), client: Default::default() };
        Ok(Self { members: etcd.endpoints.into_iter().map(member).collect(), preferred: AtomicUsize::new(0), place })
    }

    pub async fn pick(&self) -> Result<(usize, Client)> {
        let member = self.preferred.load(Ordering::Relaxed);
        Ok((member, self.wait(member, self.members[member].client()).await?))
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
        let next = (member + 1) % self.members.len();
        let _ = self.preferred.compare_exchange(member, next, Ordering::Relaxed, Ordering::Relaxed);
        self.unavailable(cause.into())
    }

    /// Tries each member in turn, so `request` must be safe to repeat.
    pub async fn any<T, F>(&self, request: impl Fn(Client) -> F) -> Result<T>
    where
        F: Future<Output = Result<T, etcd_client::Error>>,
    {
        let mut tries_left = self.members.len();
        loop {
            tries_left -= 1;
            let outcome = match self.pick().await {
                Ok((member, client)) => self.wait(member, request(client)).await,
                Err(error) => Err(error),
            };
            match outcome {
                Err(_) if tries_left > 0 => {}
                outcome => return outcome,
            }
        }
    }

    fn unavailable(&self, cause: String) -> Error {
        Error::Unavailable { place: self.place.clone(), cause }
    }
}

fn tls(etcd: &Etcd) -> Result<Option<Arc<Tls>>, String> {
    if !etcd.is_tls {
        return Ok(None);
    }
    let ca_file = Settings::for_client(etcd.ca_file.clone(), None, None).ca_file;
    let (cert_file, key_file) = (etcd.cert_file.clone(), etcd.key_file.clone());
    let tls = Tls::load(Settings { ca_file, cert_file, key_file, ..Settings::default() });
    let tls = Arc::new(tls.map_err(|error| format!("{error:#}"))?);
    tls.keep_fresh().map_err(|error| error.to_string())?;
    Ok(Some(tls))
}

fn login(etcd: &Etcd) -> Result<Option<(String, String)>, String> {
    let Some(user) = &etcd.user else { return Ok(None) };
    let password = match &etcd.password_file {
        Some(file) => {
            std::fs::read_to_string(file).map_err(|error| format!("cannot read {}: {error}", file.display()))?
        }
        None => std::env::var(PASSWORD_VARIABLE)
            .map_err(|_| format!("the user {user} needs password-file=FILE in the URL, or ${PASSWORD_VARIABLE}"))?,
    };
    Ok(Some((user.clone(), password.trim_end_matches(['\r', '\n']).into())))
}

/// The innermost cause, such as "Connection refused": the layers above it say only that a request failed.
fn describe(error: &etcd_client::Error) -> String {
    use std::error::Error as _;
    let etcd_client::Error::GRpcStatus(status) = error else { return error.to_string() };
    let root = std::iter::successors(status.source(), |&cause| cause.source()).last();
    root.map_or_else(|| status.message().to_owned(), ToString::to_string)
}
