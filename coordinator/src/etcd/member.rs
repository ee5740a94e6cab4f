//! The connection to one etcd member: with TLS if the URL says so, and logged in if it names a user.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use etcd_client::{BalancedChannelBuilder, Channel, Client, ConnectOptions, Error};
use hyper_util::rt::TokioIo;
use kiloslot_proto::text;
use kiloslot_tls::{AsyncChannel, Tls};
use tokio::sync::{Mutex, mpsc};
use tonic::Code;
use tonic::transport::channel::Change;
use tonic::transport::{Endpoint, Uri};
use tracing::warn;

const PASSWORD_VARIABLE: &str = "KILOSLOT_ETCD_PASSWORD";

#[derive(Clone)]
pub struct Login {
    pub user: String,
    pub password_file: Option<PathBuf>,
}

impl Login {
    /// Read for each login, so that a new password needs no restart.
    pub fn password(&self) -> Result<String, String> {
        let Some(file) = &self.password_file else {
            let advice = format!("the user {} needs password-file=FILE in the URL, or ${PASSWORD_VARIABLE}", self.user);
            return std::env::var(PASSWORD_VARIABLE).map_err(|_| advice);
        };
        let unreadable = |error: &dyn std::error::Error| format!("cannot read {}: {error}", file.display());
        let bytes = std::fs::read(file).map_err(|error| unreadable(&error))?;
        Ok(text::decode(&bytes).map_err(|error| unreadable(&error))?.trim_end_matches('\n').into())
    }
}

pub struct Member {
    addr: String,
    channel: tonic::transport::Channel,
    login: Option<Login>,
    /// Made on first use, since logging in needs the member to be up.
    client: Mutex<Option<Arc<Client>>>,
}

impl Member {
    /// Makes no connection yet. Each connection looks the host's name up anew.
    pub fn new(addr: String, tls: Option<Arc<Tls>>, login: Option<Login>) -> Result<Self, tonic::transport::Error> {
        let target = addr.clone();
        let connector = tower::service_fn(move |_| {
            let (addr, tls) = (target.clone(), tls.clone());
            async move { AsyncChannel::connect_for(&addr, tls.as_deref(), Some("h2")).await.map(TokioIo::new) }
        });
        let channel = Endpoint::from_shared(format!("http://{addr}"))?
            .connect_timeout(Duration::from_secs(1))
            // Replaces a connection whose peer has vanished. etcd hangs up on pings less than 5 seconds apart.
            .http2_keep_alive_interval(Duration::from_secs(10))
            .keep_alive_timeout(Duration::from_secs(5))
            .keep_alive_while_idle(false)
            .connect_with_connector_lazy(connector);
        Ok(Self { addr, channel, login, client: Mutex::default() })
    }

    /// Makes a request, and makes it again after a fresh login if etcd wants one. etcd checks the login before it
    /// applies anything, so that is safe even for a swap.
    pub async fn call<T, F>(&self, request: impl Fn(Client) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let client = self.client(None).await?;
        match request(Client::clone(&client)).await {
            Err(error) if self.login.is_some() && wants_login(&error) => {
                request(Client::clone(&*self.client(Some(&client)).await?)).await
            }
            outcome => outcome,
        }
    }

    /// Any client but `refused`. Requests that were refused together share the next login.
    async fn client(&self, refused: Option<&Arc<Client>>) -> Result<Arc<Client>, Error> {
        let mut kept = self.client.lock().await;
        match kept.clone().filter(|kept| refused.is_none_or(|refused| !Arc::ptr_eq(kept, refused))) {
            Some(client) => Ok(client),
            None => Ok(kept.insert(Arc::new(self.log_in().await?)).clone()),
        }
    }

    async fn log_in(&self) -> Result<Client, Error> {
        // A member that has no leader then says so at once, and ends its watches.
        let anonymous = ConnectOptions::new().with_require_leader(true);
        let connect =
            |options| Client::connect_with_balanced_channel([&self.addr], Some(options), Ready(self.channel.clone()));
        let Some(login) = &self.login else { return connect(anonymous).await };
        match connect(anonymous.clone().with_user(&login.user, login.password().map_err(Error::InvalidArgs)?)).await {
            // Processes are given their user first, so that turning authentication on locks none of them out.
            Err(Error::GRpcStatus(status)) if status.message().ends_with("authentication is not enabled") => {
                warn!("etcd at {} has authentication off, so the user {} does not apply", self.addr, login.user);
                connect(anonymous).await
            }
            outcome => outcome,
        }
    }
}

/// A token ends when it has expired or its member has restarted, and a JWT also with any change to etcd's users. No
/// token at all means no user, or the one that the certificate names.
fn wants_login(error: &Error) -> bool {
    let Error::GRpcStatus(status) = error else { return false };
    matches!(status.code(), Code::Unauthenticated | Code::PermissionDenied)
        || ["revision of auth store is old", "revision in header is old", "user name is empty"]
            .iter()
            .any(|ending| status.message().ends_with(ending))
}

/// Gives the client our own channel, whose certificates reload, in place of one that it would make.
struct Ready(tonic::transport::Channel);

impl BalancedChannelBuilder for Ready {
    type Error = tonic::transport::Error;

    fn balanced_channel(self, room: usize) -> Result<(Channel, mpsc::Sender<Change<Uri, Endpoint>>), Self::Error> {
        let (sender, mut endpoints) = mpsc::channel(room);
        tokio::spawn(async move { endpoints.recv().await });
        Ok((Channel::Tonic(self.0), sender))
    }
}
