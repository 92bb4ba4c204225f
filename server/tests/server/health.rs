//! Watching the health, and the streams that are open at a shutdown.

use futures_util::stream;
use tonic::{Code, Streaming};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse};
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;

use crate::harness::Process;

async fn next(watch: &mut Streaming<HealthCheckResponse>) -> Result<ServingStatus, Code> {
    watch.message().await.map(|reply| reply.unwrap().status()).map_err(|status| status.code())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watch_may_name_an_unknown_service_and_no_open_stream_holds_up_a_shutdown() {
    let mut server = Process::start(&["--shutdown-grace=5m"]);
    let mut health = HealthClient::new(server.channel().await);
    let of = |service: &str| HealthCheckRequest { service: service.into() };
    let known = &mut health.watch(of("")).await.unwrap().into_inner();
    let unknown = &mut health.watch(of("other")).await.unwrap().into_inner();
    assert_eq!(next(known).await, Ok(ServingStatus::Serving));
    assert_eq!(next(unknown).await, Ok(ServingStatus::ServiceUnknown));
    let mut reflection = ServerReflectionClient::new(server.channel().await);
    let _idle = reflection.server_reflection_info(stream::pending()).await.unwrap();

    assert!(server.terminate().success());
    assert_eq!(next(known).await, Ok(ServingStatus::NotServing));
    assert_eq!([next(known).await, next(unknown).await], [Err(Code::Unavailable); 2]);
}
