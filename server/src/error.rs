//! The error of the server as a whole. Those of calls are gRPC statuses.

/// Why a server could not start, or did not stop cleanly.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The address is malformed, not this machine's, or in use.
    #[error("cannot listen on {address:?}: {cause}")]
    Listen {
        /// The address as it was given.
        address: String,
        /// What the system said.
        cause: std::io::Error,
    },
    /// The token file, the cluster's secret, a certificate or a key cannot be used.
    #[error("{0}")]
    Access(String),
    /// The settings of a node do not fit together.
    #[error("{0}")]
    Cluster(String),
    /// The settings or the data folder were refused, or the disk failed.
    #[error(transparent)]
    Engine(#[from] sennitdb_engine::Error),
}
