//! Whose each setting is, in a cluster.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    /// CONFIG SET through a proxy keeps it in the topology, for every server.
    Cluster,
    /// One server's files, addresses, role or credentials. A proxy does not set it.
    Server,
    /// It is kept as a hash, among the cluster's users.
    DefaultUser,
}

/// What CONFIG GET through a proxy shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shown {
    /// The proxy's own value if it has one, and otherwise that of any one primary.
    Value,
    Nothing,
}

/// Names that share an owner and a way of being shown. Any other is the cluster's, and shows its value.
#[rustfmt::skip]
pub const EXCEPTIONS: &[(Owner, Shown, &[&str])] = &[
    (Owner::DefaultUser, Shown::Nothing, &["requirepass"]),
    (Owner::Server, Shown::Nothing, &["masterauth"]),
    (Owner::Server, Shown::Value, &[
        "aclfile", "appenddirname", "appendfilename", "dbfilename", "dir", "logfile", "pidfile",
        "bind", "bind-source-addr", "port", "http-port", "http-tls", "unixsocket", "unixsocketgroup", "unixsocketperm",
        "zone",
        "masteruser", "replica-announce-ip", "replica-announce-port", "replica-announced", "replica-priority",
        "replicaof",
        "enable-debug-command", "enable-module-command", "enable-protected-configs", "protected-mode",
        "tls-auth-clients-user", "tls-auto-reload-interval",
        "tls-auth-clients", "tls-ca-cert-dir", "tls-ca-cert-file", "tls-cert-file", "tls-ciphers", "tls-ciphersuites",
        "tls-client-cert-file", "tls-client-key-file", "tls-client-key-file-pass", "tls-cluster", "tls-dh-params-file",
        "tls-key-file", "tls-key-file-pass", "tls-port", "tls-prefer-server-ciphers", "tls-protocols",
        "tls-replication", "tls-session-cache-size", "tls-session-cache-timeout", "tls-session-caching",
    ]),
];

/// `name` is the setting's usual one, in lower case.
pub fn treatment(name: &str) -> (Owner, Shown) {
    let listed = EXCEPTIONS.iter().find(|(_, _, names)| names.contains(&name));
    listed.map_or((Owner::Cluster, Shown::Value), |&(owner, shown, _)| (owner, shown))
}
