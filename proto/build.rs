//! Generates the Rust code for the `.proto` files, without `protoc`.

use std::error::Error;
use std::path::PathBuf;

use prost_build::{Service, ServiceGenerator};

const FILES: [&str; 4] = [
    "sennitdb/v1/database.proto",
    "sennitdb/v1/admin.proto",
    "sennitdb/v1/cluster.proto",
    "sennitdb/v1/graph.proto",
];

/// Methods have default bodies, so that a new one breaks no implementor of a service's trait.
struct Services;

impl ServiceGenerator for Services {
    fn generate(&mut self, service: Service, code: &mut String) {
        let tonic = tonic_prost_build::configure().generate_default_stubs(true);
        let (mut generator, mut generated) = (tonic.service_generator(), String::new());
        generator.generate(service, &mut generated);
        generator.finalize(&mut generated);
        code.push_str(&keep_session_stream(&generated));
    }
}

/// With default bodies, tonic boxes every stream. Implementors of `Database` name the type of the
/// `Session` stream themselves, so that method is given back its associated type.
fn keep_session_stream(code: &str) -> String {
    const TRAIT: &str = "pub trait Database: std::marker::Send + std::marker::Sync + 'static {";
    const STREAM: &str = "
        /// The replies of a `Session`.
        type SessionStream: tonic::codegen::tokio_stream::Stream<
            Item = std::result::Result<super::SessionResponse, tonic::Status>,
        > + std::marker::Send + 'static;";
    code.replace(TRAIT, &[TRAIT, STREAM].concat())
        .replace("Response<BoxStream<super::SessionResponse>>", "Response<Self::SessionStream>")
        .replace("= BoxStream<super::SessionResponse>;", "= T::SessionStream;")
}

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=sennitdb");
    let descriptors = protox::compile(FILES, ["."])?;
    let out_dir = PathBuf::from(std::env::var("OUT_DIR")?);
    std::fs::write(out_dir.join("descriptors.bin"), prost::Message::encode_to_vec(&descriptors))?;
    let mut config = prost_build::Config::new();
    config.bytes(["."]).btree_map(["."]).service_generator(Box::new(Services));
    Ok(config.compile_fds(descriptors)?)
}
