//! Listening sockets, and the connections that arrive on them.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{Stream, StreamExt, future};
use sennitdb_engine::Engine;
use tokio::net::TcpListener;
use tonic::transport::server::TcpIncoming;

use crate::connection::{Connections, Socket};
use crate::error::Error;

pub(crate) const KEEPALIVE: Duration = Duration::from_secs(20);
/// The pause after a failed accept, which otherwise spins while file descriptors are short.
pub(crate) const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub(crate) async fn bind(address: &str) -> Result<(TcpListener, SocketAddr), Error> {
    let cannot_listen = |cause| Error::Listen { address: address.into(), cause };
    let listener = TcpListener::bind(address).await.map_err(cannot_listen)?;
    let bound = listener.local_addr().map_err(cannot_listen)?;
    Ok((listener, bound))
}

pub(crate) fn accept(
    listener: TcpListener,
    connections: Arc<Connections>,
    engine: Arc<Engine>,
) -> impl Stream<Item = Result<Socket, Infallible>> {
    // These options are set on the sockets here because tonic ignores its own for a given listener.
    let incoming =
        TcpIncoming::from(listener).with_nodelay(Some(true)).with_keepalive(Some(KEEPALIVE));
    let streams = incoming.filter_map(|accepted| async {
        if let Err(cause) = &accepted {
            tracing::warn!("cannot accept a connection: {cause}");
            tokio::time::sleep(ACCEPT_PAUSE).await;
        }
        accepted.ok()
    });
    streams.filter_map(move |stream| future::ready(connections.accept(stream, &engine).map(Ok)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;

    #[tokio::test]
    async fn accepted_sockets_send_without_delay_and_notice_dead_peers() {
        let config = Config::new(sennitdb_engine::Config::in_memory());
        let engine = Arc::new(Engine::open(&config.engine).unwrap());
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let _client = tokio::net::TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let mut sockets = std::pin::pin!(accept(listener, Connections::new(&config), engine));
        let Some(Ok(socket)) = sockets.next().await else { panic!("nothing was accepted") };
        let options = socket2::SockRef::from(&socket.stream);
        assert!(options.tcp_nodelay().unwrap() && options.keepalive().unwrap());
    }
}
