//! The control plane: the coordinator, the dashboard's API, `up` and `admin`.

mod coordinator;
mod topology;
mod up;
