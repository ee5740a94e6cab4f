use kiloslot_proto::topology::{FormatError, Refusal};

use crate::MOST_SETTINGS_BYTES;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "{0:?} is not a coordinator: expected etcd[s]://[user@]host:port[,host:port][?option=FILE&...] or file:DIR"
    )]
    BadUrl(String),
    /// The certificates or the password cannot be read.
    #[error("{0}")]
    BadAccess(String),
    #[error("{0:?} is not a cluster name: use 1 to 64 letters, digits, '-' and '_'")]
    BadClusterName(String),
    /// A write that ends this way may have happened all the same.
    #[error("cannot reach the coordinator at {place}: {cause}")]
    Unavailable { place: String, cause: String },
    /// It answers, but trying again is of no use until an operator has acted. The one write that takes etcd over its
    /// quota may have happened all the same.
    #[error("the coordinator at {place} refuses: {cause}")]
    Rejected { place: String, cause: String },
    /// What it holds does not follow from what this process has seen, so only a restore may change it.
    #[error("the coordinator {0}: see `kiloslot admin topology restore`")]
    Astray(&'static str),
    #[error("the cluster's users and settings would take {0} bytes, and the limit is {MOST_SETTINGS_BYTES}")]
    TooLarge(usize),
    #[error("the coordinator holds no topology yet: start a dashboard")]
    NoTopology,
    #[error("the topology changes too often for this change to get through")]
    Contended,
    #[error(transparent)]
    Format(#[from] FormatError),
    #[error(transparent)]
    Refused(#[from] Refusal),
}
