//! What the server and the engine are measured against. It is built only with the `baselines`
//! feature.

mod embedded;
mod empty;
mod fjall;
mod surrealmx;

use anyhow::{Result, bail};

use super::contract::{Needs, Target};
use crate::bench::args::Args;
use embedded::Embedded;

pub(super) async fn open(name: &str, args: &Args, needs: &Needs) -> Result<Box<dyn Target>> {
    if needs.scans || !needs.rules.is_empty() || !args.is_serializable() {
        bail!("{name} runs only serializable workloads without scans or bounds");
    }
    Ok(match name {
        "empty" => Box::new(empty::Empty::open().await?),
        "fjall" => Box::new(Embedded::<fjall::Fjall>::open(args)?),
        _ => Box::new(Embedded::<surrealmx::SurrealMx>::open(args)?),
    })
}
