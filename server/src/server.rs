//! Starting and stopping the server.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, OptionFuture};
use sennitdb_engine::Engine;
use sennitdb_engine::replica::Replica;
use sennitdb_proto::v1::admin_server::AdminServer;
use sennitdb_proto::v1::cluster_server::ClusterServer;
use sennitdb_proto::v1::database_server::DatabaseServer;
use sennitdb_proto::v1::graph_server::GraphServer;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tonic::service::Routes;
use tonic_health::pb::health_server::HealthServer;

use crate::access::Access;
use crate::admin::AdminService;
use crate::blocking::blocking;
use crate::cluster::{Cluster, ClusterService};
use crate::config::Config;
use crate::connection::Connections;
use crate::database::DatabaseService;
use crate::error::Error;
use crate::gate::Gate;
use crate::graph::GraphService;
use crate::health::HealthService;
use crate::listener::bind;
use crate::metrics::Metrics;
use crate::transport::Transport;
use crate::unary::Unary;

/// A running server. Dropping it stops it too, but only [`Server::shut_down`] waits for that.
pub struct Server {
    address: SocketAddr,
    engine: Arc<Engine>,
    cluster: Option<Arc<Cluster>>,
    access: Arc<Access>,
    grace: Duration,
    /// Dropped to tell every task to stop.
    running: watch::Sender<()>,
    serving: JoinHandle<()>,
}

impl Server {
    /// Recovers the data, then serves on the current tokio runtime.
    pub async fn start(config: Config) -> Result<Self, Error> {
        Self::starting(config).await
    }

    /// An `async fn` is compiled in the crate that awaits it. The box keeps each program from
    /// compiling the whole of HTTP/2 and TLS again.
    #[inline(never)]
    fn starting(config: Config) -> BoxFuture<'static, Result<Self, Error>> {
        Box::pin(Self::assemble(config))
    }

    async fn assemble(config: Config) -> Result<Self, Error> {
        let access = Arc::new(Access::load(&config)?);
        let (listener, address) = bind(&config.listen).await?;
        let metrics =
            OptionFuture::from(config.metrics_listen.as_deref().map(bind)).await.transpose()?;
        let (metrics_listener, metrics_address) = metrics.unzip();
        let (settings, (running, stopped)) = (config.engine.clone(), watch::channel(()));
        let node = config.node.as_ref().map(|node| Cluster::start(&config, node, stopped.clone()));
        let (cluster, peer_listener) = OptionFuture::from(node).await.transpose()?.unzip();
        let engine = match &cluster {
            Some(cluster) => cluster.replica.engine().clone(),
            None => Arc::new(blocking(move || Engine::open(&settings)).await?),
        };
        let connections = Connections::new(&config);
        let unary = Arc::new(Unary::new(&engine));
        let health = HealthServer::new(match &cluster {
            Some(cluster) => HealthService::of_node(cluster, stopped.clone()),
            None => HealthService::start(&engine, stopped.clone()),
        });
        let shard = cluster.as_ref().map_or(0, |cluster| cluster.replica.shard());
        let database = DatabaseService { unary: unary.clone(), shard };
        let admin = AdminService {
            engine: engine.clone(),
            unary: unary.clone(),
            connections: connections.clone(),
            cluster: cluster.clone(),
        };
        let graph = GraphServer::new(GraphService::new(unary.clone(), cluster.clone()));
        // The gate limits the size of requests.
        let routes =
            Routes::new(DatabaseServer::new(database).max_decoding_message_size(usize::MAX))
                .add_service(AdminServer::new(admin))
                .add_service(ClusterServer::new(ClusterService {
                    cluster: cluster.clone(),
                    unary: unary.clone(),
                }))
                .add_service(graph.max_decoding_message_size(usize::MAX))
                .add_service(health);
        let routes = with_reflection(routes).prepare();
        let gate = Gate {
            access: access.clone(),
            engine: engine.clone(),
            cluster: cluster.clone(),
            routes,
            unary,
            request_bytes: config.request_bytes,
            running: stopped.clone(),
        };

        if let Some(listener) = metrics_listener {
            let metrics = Metrics {
                engine: engine.clone(),
                connections: connections.clone(),
                access: access.clone(),
                cluster: cluster.clone(),
                dropped_log_lines: config.dropped_log_lines.clone(),
            };
            spawn_until(&stopped, Arc::new(metrics).serve(listener));
        }
        spawn_until(&stopped, connections.clone().close_the_stuck());
        let transport = Transport::new(gate);
        let peers = OptionFuture::from(peer_listener.map(|listener| {
            let connections = connections.for_peers();
            spawn_until(&stopped, connections.clone().close_the_stuck());
            transport.clone().serve(listener, connections)
        }));
        let serving =
            tokio::spawn(async { _ = tokio::join!(transport.serve(listener, connections), peers) });
        let (protocol, keys) = (&config.engine.protocol, engine.status().keys);
        let (workers, durability) = (config.engine.workers, config.engine.durability.name());
        tracing::info!(%address, protocol, workers, durability, keys, max_connections = config.connections, "serving");
        metrics_address.inspect(|address| tracing::info!(%address, "serving metrics"));
        Ok(Self {
            address,
            engine,
            cluster,
            access,
            grace: config.shutdown_grace,
            running,
            serving,
        })
    }

    /// The address that the server listens on.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// If it is a node, the address at which the other nodes reach it.
    pub fn peer_address(&self) -> Option<&str> {
        self.cluster.as_ref().map(|cluster| &*cluster.address)
    }

    /// If it is a node, its part of the cluster, which tells how it fares.
    pub fn replica(&self) -> Option<&Replica> {
        self.cluster.as_ref().map(|cluster| &cluster.replica)
    }

    /// Reads the token file and the TLS files again. Calls under a token that is gone or changed
    /// end, and so do connections whose certificate is no longer let in.
    ///
    /// If the tokens or the certificates cannot be used, the old ones of that kind stay in force.
    pub async fn reload(&self) -> Result<(), Error> {
        let access = self.access.clone();
        blocking(move || access.reload()).await
    }

    /// Stops taking calls, answers the commits that have arrived, aborts all other transactions
    /// and flushes the log. It waits no longer than the grace period for connections to close.
    ///
    /// A cluster's leader first hands over to another node.
    pub async fn shut_down(self) -> Result<(), Error> {
        let Self { engine, cluster, grace, running, mut serving, .. } = self;
        if let Some(cluster) = cluster.clone() {
            blocking(move || cluster.replica.leave()).await;
        }
        drop(running);
        let stop = move || cluster.map_or_else(|| engine.shut_down(), |it| it.replica.shut_down());
        let flushed = blocking(stop).await;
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
