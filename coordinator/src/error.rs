use kiloslot_proto::topology::{FormatError, Refusal};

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
    #[error("the coordinator holds no topology yet: start a dashboard")]
    NoTopology,
    #[error("the topology changes too often for this change to get through")]
    Contended,
    #[error(transparent)]
    Format(#[from] FormatError),
    #[error(transparent)]
    Refused(#[from] Refusal),
}
