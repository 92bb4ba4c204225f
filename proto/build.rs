//! Generates the Rust code for the `.proto` files, without `protoc`.

use std::error::Error;
use std::path::PathBuf;

use prost_build::{Service, ServiceGenerator};

const FILES: [&str; 2] = ["sennitdb/v1/database.proto", "sennitdb/v1/admin.proto"];

/// The methods of the `Admin` trait have default bodies, so that a new one breaks no implementor.
struct Services;

impl ServiceGenerator for Services {
    fn generate(&mut self, service: Service, code: &mut String) {
        let tonic = tonic_prost_build::configure().generate_default_stubs(service.name == "Admin");
        let mut generator = tonic.service_generator();
        generator.generate(service, code);
        generator.finalize(code);
    }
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
