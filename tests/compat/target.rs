//! The two forms in which Kiloslot must pass for Redis.

use std::net::SocketAddr;

use kiloslot_testkit::{Client, Cluster, Redis, Server, Shape, Value};

pub enum Target {
    Server(Box<Server>),
    /// A proxy over three groups.
    Cluster(Box<Cluster>),
}

/// Starts a target, given directives for its servers.
pub type Start = fn(&[&str]) -> Target;

impl Target {
    pub fn server(args: &[&str]) -> Self {
        Self::Server(Server::start(args).into())
    }

    pub fn cluster(server_args: &[&str]) -> Self {
        Self::Cluster(Shape { groups: 3, server_args, ..Shape::default() }.start().into())
    }

    pub fn addr(&self) -> SocketAddr {
        match self {
            Self::Server(server) => server.addr(),
            Self::Cluster(cluster) => cluster.addr(),
        }
    }

    pub fn client(&self) -> Client {
        Client::connect(self.addr())
    }

    /// Sends each line here and to a fresh Redis, in both protocols, and fails unless all replies are the same.
    ///
    /// A line that starts with `~` may differ in the order of its reply, and one with `?` in all but its type.
    #[track_caller]
    pub fn answers_as_redis(&self, lines: &[impl AsRef<str>]) {
        self.answers_as(&Redis::start(&[]), lines);
    }

    /// The same for any oracle.
    #[track_caller]
    pub fn answers_as(&self, redis: &Server, lines: &[impl AsRef<str>]) {
        let mut differences = Vec::new();
        for open in [|client| client, Client::resp3] {
            let mut clients = [redis.client(), self.client()].map(open);
            for line in lines.iter().map(AsRef::as_ref) {
                let [theirs, ours] = clients.each_mut().map(|client| client.call(line.trim_start_matches(['~', '?'])));
                let is_same = match line.as_bytes()[0] {
                    b'~' => theirs.clone().sorted() == ours.clone().sorted(),
                    b'?' => same_type(&theirs, &ours),
                    _ => theirs == ours,
                };
                differences.extend((!is_same).then(|| format!("{line}\n  Redis: {theirs}\n   ours: {ours}")));
            }
            assert!(differences.is_empty(), "{} replies differ:\n{}", differences.len(), differences.join("\n"));
        }
    }
}

pub fn same_type(one: &Value, other: &Value) -> bool {
    std::mem::discriminant(one) == std::mem::discriminant(other)
}

/// Declares two tests for each function of a [`Start`]: one on a server, and one on a cluster.
macro_rules! on_both {
    ($($(#[$attribute:meta])* $check:ident),* $(,)?) => {$(
        mod $check {
            #[test]
            $(#[$attribute])*
            fn on_a_server() {
                super::$check(crate::target::Target::server);
            }

            #[test]
            $(#[$attribute])*
            fn on_a_cluster() {
                super::$check(crate::target::Target::cluster);
            }
        }
    )*};
}

pub(crate) use on_both;
