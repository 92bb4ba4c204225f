//! Listening sockets, and the connections that arrive on them.

use std::net::SocketAddr;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpStream};

use crate::error::Error;

/// How long a peer may be silent before it is asked whether it is still there.
pub(crate) const KEEPALIVE: Duration = Duration::from_secs(20);
/// The pause after a failed accept, which otherwise spins while file descriptors are short.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub(crate) async fn bind(address: &str) -> Result<(TcpListener, SocketAddr), Error> {
    let cannot_listen = |cause| Error::Listen { address: address.into(), cause };
    let listener = TcpListener::bind(address).await.map_err(cannot_listen)?;
    // Beyond tokio's backlog of 128, a client waits a second to try again. The system lowers this
    // one to its own maximum.
    SockRef::from(&listener).listen(i32::MAX).map_err(cannot_listen)?;
    let bound = listener.local_addr().map_err(cannot_listen)?;
    Ok((listener, bound))
}

/// The next connection, and its peer's address.
pub(crate) async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok((stream, peer)) => {
                // These fail only if the peer has already gone, which the first read finds too.
                let _ = stream.set_nodelay(true);
                let keepalive = TcpKeepalive::new().with_time(KEEPALIVE);
                let _ = SockRef::from(&stream).set_tcp_keepalive(&keepalive);
                return (stream, peer);
            }
            Err(cause) => {
                tracing::warn!("cannot accept a connection: {cause}");
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn accepted_sockets_send_without_delay_and_notice_dead_peers() {
        let (listener, address) = bind("127.0.0.1:0").await.unwrap();
        let _client = TcpStream::connect(address).await.unwrap();
        let (stream, _) = accept(&listener).await;
        let options = SockRef::from(&stream);
        assert!(options.tcp_nodelay().unwrap() && options.keepalive().unwrap());
    }

    #[cfg(target_os = "linux")]
    #[tokio::test]
    async fn hundreds_of_clients_connect_before_any_is_accepted() {
        let most = std::fs::read_to_string("/proc/sys/net/core/somaxconn").unwrap();
        let (_listener, address) = bind("127.0.0.1:0").await.unwrap();
        let mut clients = Vec::new();
        for _ in 0..most.trim().parse::<u32>().unwrap().min(500) {
            let client = tokio::time::timeout(Duration::from_secs(20), TcpStream::connect(address));
            clients.push(client.await.expect("the backlog is full").unwrap());
        }
    }
}
