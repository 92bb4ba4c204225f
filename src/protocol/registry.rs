//! Finding a protocol by name, and reading its settings.

use std::fmt::Display;
use std::str::FromStr;
use std::time::Duration;

use super::{PROTOCOLS, Protocol};
use crate::machine::{Machine, World};
use crate::{Config, Error};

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
    pub(crate) assemble: fn(&Config, World) -> Result<Machine, Error>,
}

impl ProtocolInfo {
    pub(super) const fn of<P: Protocol>() -> Self {
        let assemble = Machine::assemble::<P>;
        Self { name: P::NAME, summary: P::SUMMARY, settings: P::SETTINGS, assemble }
    }
}

/// A tunable of a protocol. Protocols that share an algorithm may share its settings.
#[derive(Debug)]
#[non_exhaustive]
pub struct Setting {
    /// The key in [`Config::settings`].
    pub name: &'static str,
    /// The value if none is given.
    pub default: &'static str,
    /// What it does, in one line.
    pub help: &'static str,
    /// Whether [`Engine::configure`](crate::Engine::configure) can change it.
    pub is_live: bool,
    check: fn(&str) -> Result<(), String>,
}

impl Setting {
    /// A setting whose values parse as `T`.
    pub(super) const fn new<T: FromStr<Err: Display>>(
        name: &'static str,
        default: &'static str,
        help: &'static str,
    ) -> Self {
        let check = |value: &str| value.parse::<T>().map(drop).map_err(|why| why.to_string());
        Self { name, default, help, is_live: false, check }
    }

    pub(super) const fn live(self) -> Self {
        Self { is_live: true, ..self }
    }

    /// Says why `value` will not do, if it will not.
    pub fn check(&self, value: &str) -> Result<(), String> {
        (self.check)(value)
    }

    fn refuse(&self, value: &str, why: impl Display) -> Error {
        Error::invalid(format!(
            "{} is not a value for {}: {why}",
            crate::blob::Quoted(value.as_bytes()),
            self.name
        ))
    }
}

/// The configured protocol, once its name and all settings have been checked.
pub(crate) fn find(config: &Config) -> Result<&'static ProtocolInfo, Error> {
    for (name, value) in &config.settings {
        let mut settings = PROTOCOLS.iter().flat_map(|protocol| protocol.settings);
        let setting = (settings.find(|setting| setting.name == name))
            .ok_or_else(|| Error::invalid(format!("no protocol has a setting named {name:?}")))?;
        setting.check(value).map_err(|why| setting.refuse(value, why))?;
    }
    #[cfg(test)]
    if config.protocol == super::example::Example::NAME {
        return Ok(const { &ProtocolInfo::of::<super::example::Example>() });
    }
    PROTOCOLS.iter().find(|protocol| protocol.name == config.protocol).ok_or_else(|| {
        let names: Vec<&str> = PROTOCOLS.iter().map(|protocol| protocol.name).collect();
        let (name, names) = (&config.protocol, names.join(", "));
        Error::invalid(format!("there is no protocol named {name:?}; the protocols are {names}"))
    })
}

/// What a protocol is told when it starts.
pub(crate) struct Settings<'a>(&'a Config);

impl<'a> Settings<'a> {
    pub(crate) fn new(config: &'a Config) -> Self {
        Self(config)
    }

    pub(super) fn workers(&self) -> usize {
        self.0.workers.get()
    }

    pub(super) fn get<T: FromStr<Err: Display>>(&self, setting: &Setting) -> Result<T, Error> {
        let value = self.0.settings.get(setting.name).map_or(setting.default, String::as_str);
        value.parse().map_err(|why| setting.refuse(value, why))
    }
}

/// A setting such as `10ms`, of at most a day.
pub(super) struct Time(pub Duration);

impl FromStr for Time {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let time = humantime::parse_duration(text).ok().filter(|time| time.as_secs() <= 86_400);
        time.map(Self).ok_or("expected a time of at most a day, such as 0s, 10ms or 2s")
    }
}

/// A setting from 0 up to but not including 1.
pub(super) struct Fraction(pub f64);

impl FromStr for Fraction {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let fraction = text.parse().ok().filter(|fraction| (0.0..1.0).contains(fraction));
        fraction.map(Self).ok_or("expected a number from 0 to below 1, such as 0.5")
    }
}
