//! The control plane: the coordinator, the dashboard's API, `up` and `admin`.

mod coordinator;
mod tls;
mod topology;
mod up;
