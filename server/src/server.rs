//! Starting and stopping the server.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::OptionFuture;
use sennitdb_engine::Engine;
use sennitdb_proto::v1::admin_server::AdminServer;
use sennitdb_proto::v1::database_server::DatabaseServer;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tonic::service::Routes;
use tonic_health::ServingStatus;
use tonic_health::server::health_reporter;

use crate::access::Access;
use crate::admin::AdminService;
use crate::blocking::blocking;
use crate::config::Config;
use crate::connection::Connections;
use crate::database::DatabaseService;
use crate::error::Error;
use crate::gate::Gate;
use crate::health::{report_health, set_health};
use crate::listener::{KEEPALIVE, accept, bind};
use crate::metrics;
use crate::unary::Unary;

const STREAM_WINDOW_BYTES: u32 = 1 << 20;
/// h2 closes a connection whose small unread frames, at up to 256 bytes each, weigh half of this.
/// It is so large that a stream's own window fills first.
const CONNECTION_WINDOW_BYTES: u32 = 128 * STREAM_WINDOW_BYTES;
/// How many cancelled calls may await the server's attention before h2 drops their connection.
/// Its default of 20 is reached by an ordinary burst of expired deadlines.
const PENDING_RESETS: usize = 65_536;
/// The calls that one connection may have open. Its client queues any more.
const STREAMS: u32 = 16_384;

/// A running server. Dropping it stops it too, but only [`Server::shut_down`] waits for that.
pub struct Server {
    address: SocketAddr,
    engine: Arc<Engine>,
    grace: Duration,
    /// Dropped to tell every task to stop.
    running: watch::Sender<()>,
    serving: JoinHandle<()>,
}

impl Server {
    /// Recovers the data, then serves on the current tokio runtime.
    pub async fn start(config: Config) -> Result<Self, Error> {
        let (access, transport) = (Access::load(&config)?, transport(&config)?);
        let (listener, address) = bind(&config.listen).await?;
        let metrics =
            OptionFuture::from(config.metrics_listen.as_deref().map(bind)).await.transpose()?;
        let (metrics_listener, metrics_address) = metrics.unzip();
        let settings = config.engine.clone();
        let engine = Arc::new(blocking(move || Engine::open(&settings)).await?);
        let (running, stopped) = watch::channel(());
        let connections = Connections::new(&config);
        let unary = Arc::new(Unary::new(&engine));
        let (reporter, health) = health_reporter();
        set_health(&reporter, ServingStatus::Serving).await;
        let database = DatabaseService {
            engine: engine.clone(),
            unary: unary.clone(),
            running: stopped.clone(),
        };
        let admin = AdminService {
            engine: engine.clone(),
            unary: unary.clone(),
            connections: connections.clone(),
        };
        // The gate limits the size of requests.
        let routes =
            Routes::new(DatabaseServer::new(database).max_decoding_message_size(usize::MAX))
                .add_service(AdminServer::new(admin))
                .add_service(health);
        let routes = with_reflection(routes).prepare();
        let gate = Arc::new(Gate { access, routes, unary, request_bytes: config.request_bytes });

        if let Some(listener) = metrics_listener {
            spawn_until(&stopped, metrics::serve(listener, engine.clone(), connections.clone()));
        }
        spawn_until(&stopped, connections.clone().close_the_stuck());
        let sockets = accept(listener, connections, engine.clone());
        let stopping = report_health(engine.clone(), reporter, stopped);
        let service = tower::service_fn(move |request| gate.clone().pass(request));
        let serving = tokio::spawn(async {
            if let Err(cause) =
                transport.serve_with_incoming_shutdown(service, sockets, stopping).await
            {
                tracing::error!("the gRPC server failed: {cause}");
            }
        });
        let (protocol, keys) = (&config.engine.protocol, engine.status().keys);
        let (workers, durability) = (config.engine.workers, config.engine.durability.name());
        tracing::info!(%address, protocol, workers, durability, keys, max_connections = config.connections, "serving");
        metrics_address.inspect(|address| tracing::info!(%address, "serving metrics"));
        Ok(Self { address, engine, grace: config.shutdown_grace, running, serving })
    }

    /// The address that the server listens on.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Stops taking calls, answers the commits that have arrived, aborts all other transactions
    /// and flushes the log. It waits no longer than the grace period for connections to close.
    pub async fn shut_down(self) -> Result<(), Error> {
        let Self { engine, grace, running, mut serving, .. } = self;
        drop(running);
        let flushed = blocking(move || engine.shut_down()).await;
        if tokio::time::timeout(grace, &mut serving).await.is_err() {
            tracing::warn!("some connections were still open after the grace period");
            serving.abort();
        }
        Ok(flushed?)
    }
}

fn spawn_until(stopped: &watch::Receiver<()>, task: impl Future<Output = ()> + Send + 'static) {
    let mut stopped = stopped.clone();
    tokio::spawn(async move {
        tokio::select! { () = task => {}, _ = stopped.changed() => {} }
    });
}

fn transport(config: &Config) -> Result<tonic::transport::Server, Error> {
    let transport = tonic::transport::Server::builder()
        .initial_stream_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .max_concurrent_streams(STREAMS)
        .http2_keepalive_interval(Some(KEEPALIVE))
        .http2_max_pending_accept_reset_streams(Some(PENDING_RESETS));
    match &config.tls {
        Some(tls) => tls.apply(transport),
        None => Ok(transport),
    }
}

fn with_reflection(routes: Routes) -> Routes {
    const BUILT_IN: &str = "the descriptors were checked when the program was built";
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(sennitdb_proto::FILE_DESCRIPTOR_SET)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    routes
        .add_service(reflection().build_v1().expect(BUILT_IN))
        .add_service(reflection().build_v1alpha().expect(BUILT_IN))
}
