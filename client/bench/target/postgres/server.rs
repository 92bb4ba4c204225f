//! Reaching PostgreSQL, and reading its errors.

use anyhow::{Context, Result, anyhow};
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Config, NoTls};

use crate::bench::connection::Fault;

pub(super) struct Server {
    config: Config,
    /// For creating and dropping the run's tables.
    pub admin: Client,
    pub description: String,
}

impl Server {
    pub(super) async fn open(url: &str, form: &str) -> Result<Self> {
        let config: Config = url.parse().context("the PostgreSQL URL is not valid")?;
        let admin = connect(&config).await?;
        let settings = "SELECT split_part(current_setting('server_version'), ' ', 1),
            current_setting('fsync'), current_setting('synchronous_commit'),
            current_setting('deadlock_timeout')";
        let settings = admin.query_one(settings, &[]).await?;
        let [version, fsync, commit, timeout]: [&str; 4] =
            [0, 1, 2, 3].map(|column| settings.get(column));
        let description = format!(
            "PostgreSQL {version} ({form}, fsync {fsync}, synchronous_commit {commit}, \
             deadlock_timeout {timeout})"
        );
        Ok(Self { config, admin, description })
    }

    pub(super) async fn connect(&self) -> Result<Client> {
        connect(&self.config).await
    }
}

async fn connect(config: &Config) -> Result<Client> {
    let (client, connection) = config.connect(NoTls).await.context("cannot reach PostgreSQL")?;
    tokio::spawn(connection);
    Ok(client)
}

impl From<tokio_postgres::Error> for Fault {
    fn from(error: tokio_postgres::Error) -> Self {
        match error.code() {
            Some(&SqlState::T_R_SERIALIZATION_FAILURE) => {
                Self::Conflict("serialization-failure".into())
            }
            Some(&SqlState::T_R_DEADLOCK_DETECTED) => Self::Conflict("deadlock".into()),
            Some(&SqlState::NOT_NULL_VIOLATION) => Self::Bound,
            _ => Self::Fatal(anyhow!(error).context("PostgreSQL failed")),
        }
    }
}
