//! The connection to one etcd member: with TLS if the URL says so, and logged in if it names a user.

use std::sync::Arc;
use std::time::Duration;

use etcd_client::{BalancedChannelBuilder, Channel, Client, ConnectOptions};
use hyper_util::rt::TokioIo;
use kiloslot_tls::{AsyncChannel, Tls};
use tokio::sync::{OnceCell, mpsc};
use tonic::transport::channel::Change;
use tonic::transport::{Endpoint, Uri};

pub struct Member {
    pub addr: String,
    pub tls: Option<Arc<Tls>>,
    /// The user and the password.
    pub login: Option<(String, String)>,
    pub client: OnceCell<Client>,
}

impl Member {
    /// Made on first use, since logging in needs the member to be up.
    pub async fn client(&self) -> Result<Client, etcd_client::Error> {
        self.client.get_or_try_init(|| self.connect()).await.cloned()
    }

    async fn connect(&self) -> Result<Client, etcd_client::Error> {
        let (addr, tls) = (self.addr.clone(), self.tls.clone());
        let connector = tower::service_fn(move |_| {
            let (addr, tls) = (addr.clone(), tls.clone());
            async move { AsyncChannel::connect_for(&addr, tls.as_deref(), Some("h2")).await.map(TokioIo::new) }
        });
        let channel = Endpoint::from_shared(format!("http://{}", self.addr))?
            .connect_timeout(Duration::from_secs(1))
            // Replaces a connection whose peer has vanished. etcd hangs up on pings less than 5 seconds apart.
            .http2_keep_alive_interval(Duration::from_secs(10))
            .keep_alive_timeout(Duration::from_secs(5))
            .keep_alive_while_idle(false)
            .connect_with_connector_lazy(connector);
        // A member that is cut off from the others would go on serving a watch that never fires.
        let mut options = ConnectOptions::new().with_require_leader(true);
        if let Some((user, password)) = &self.login {
            // A token expires when unused for five minutes, and when its member restarts.
            options = options.with_user(user, password).with_auto_token_refresh(true);
        }
        Client::connect_with_balanced_channel([&self.addr], Some(options), Ready(channel)).await
    }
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
