//! The list of protocols, and finding one by name.

use std::sync::LazyLock;

use super::{adaptive, aocc, orpe, sgt, ssi, ssn, two_phase, wait_hit};
use crate::api::{Config, Error, Setting};
use crate::txn::{ENGINE_ABORT_RULES, Protocol};

/// Code that is generic over the protocol, and wants to be called with each.
pub(crate) trait Visitor {
    fn visit<P: Protocol>(&mut self);
}

pub(crate) fn visit_each(visitor: &mut impl Visitor) {
    visitor.visit::<adaptive::Adaptive>();
    visitor.visit::<ssn::OverSnapshots>();
    visitor.visit::<ssn::OverReadCommitted>();
    visitor.visit::<ssi::Ssi>();
    visitor.visit::<two_phase::TwoPhase>();
    visitor.visit::<aocc::Aocc>();
    visitor.visit::<wait_hit::WaitHit>();
    visitor.visit::<sgt::Plain>();
    visitor.visit::<sgt::Mixed>();
    visitor.visit::<orpe::Orpe>();
    #[cfg(test)]
    visitor.visit::<super::example::Example>();
}

/// A protocol that an engine can run.
#[derive(Debug)]
#[non_exhaustive]
pub struct ProtocolInfo {
    /// The name that [`Config::protocol`] takes.
    pub name: &'static str,
    /// What it is, in one line.
    pub summary: &'static str,
    /// What can be tuned.
    pub settings: &'static [Setting],
    /// Whether a cluster that runs it can have several shards.
    pub spans_shards: bool,
    own_rules: &'static [&'static str],
}

impl ProtocolInfo {
    /// Every value that [`Conflict::rule`](crate::Conflict::rule) can have under this protocol.
    pub fn abort_rules(&self) -> impl Iterator<Item = &'static str> + use<> {
        self.own_rules.iter().chain(ENGINE_ABORT_RULES).copied()
    }
}

impl Visitor for Vec<ProtocolInfo> {
    fn visit<P: Protocol>(&mut self) {
        self.push(ProtocolInfo {
            name: P::NAME,
            summary: P::SUMMARY,
            settings: P::SETTINGS,
            spans_shards: P::SPANS_SHARDS,
            own_rules: P::ABORT_RULES,
        });
    }
}

static PROTOCOLS: LazyLock<Vec<ProtocolInfo>> = LazyLock::new(|| {
    let mut protocols = Vec::new();
    visit_each(&mut protocols);
    protocols
});

/// The protocols that an engine can run.
pub fn protocols() -> &'static [ProtocolInfo] {
    // The manual's example is the last, and runs only for a test that names it.
    &PROTOCOLS[..PROTOCOLS.len() - usize::from(cfg!(test))]
}

/// The configured protocol, once its name and all settings have been checked.
pub(crate) fn find(config: &Config) -> Result<&'static ProtocolInfo, Error> {
    for (name, value) in &config.settings {
        let mut settings = PROTOCOLS.iter().flat_map(|protocol| protocol.settings);
        let setting = (settings.find(|setting| setting.name == name))
            .ok_or_else(|| Error::invalid(format!("no protocol has a setting named {name:?}")))?;
        setting.check(value).map_err(|why| setting.refuse(value, why))?;
    }
    PROTOCOLS.iter().find(|protocol| protocol.name == config.protocol).ok_or_else(|| {
        let names: Vec<&str> = protocols().iter().map(|protocol| protocol.name).collect();
        let (name, names) = (&config.protocol, names.join(", "));
        Error::invalid(format!("there is no protocol named {name:?}; the protocols are {names}"))
    })
}
