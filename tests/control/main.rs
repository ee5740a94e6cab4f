//! The control plane, and running a cluster: the coordinator, `up`, addresses, TLS and the package.

mod addresses;
mod coordinator;
mod etcd;
mod package;
mod tls;
mod topology;
mod up;
