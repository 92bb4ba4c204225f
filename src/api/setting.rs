//! The tunables of protocols, and reading their values.

use std::fmt::Display;
use std::str::FromStr;
use std::time::Duration;

use super::{Config, Error, memory_share};
use crate::base::Quoted;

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
    pub(crate) const fn new<T: FromStr<Err: Display>>(
        name: &'static str,
        default: &'static str,
        help: &'static str,
    ) -> Self {
        let check = |value: &str| value.parse::<T>().map(drop).map_err(|why| why.to_string());
        Self { name, default, help, is_live: false, check }
    }

    pub(crate) const fn live(self) -> Self {
        Self { is_live: true, ..self }
    }

    /// Says why `value` will not do, if it will not.
    pub fn check(&self, value: &str) -> Result<(), String> {
        (self.check)(value)
    }

    pub(crate) fn refuse(&self, value: &str, why: impl Display) -> Error {
        Error::invalid(format!(
            "{} is not a value for {}: {why}",
            Quoted(value.as_bytes()),
            self.name
        ))
    }
}

/// What a protocol is told when it starts.
pub(crate) struct Settings<'a>(&'a Config);

impl<'a> Settings<'a> {
    pub(crate) fn new(config: &'a Config) -> Self {
        Self(config)
    }

    pub(crate) fn workers(&self) -> usize {
        self.0.workers.get()
    }

    /// How much memory each worker may keep about finished transactions, if `most` would do.
    pub(crate) fn kept_bytes(&self, most: usize) -> usize {
        most.min(memory_share(self.0.limits.memory_bytes) / 2 / self.workers())
    }

    pub(crate) fn get<T: FromStr<Err: Display>>(&self, setting: &Setting) -> Result<T, Error> {
        let value = self.0.settings.get(setting.name).map_or(setting.default, String::as_str);
        value.parse().map_err(|why| setting.refuse(value, why))
    }
}

/// A setting such as `10ms`, of at most a day.
pub(crate) struct Time(pub Duration);

impl FromStr for Time {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let time = humantime::parse_duration(text).ok().filter(|time| time.as_secs() <= 86_400);
        time.map(Self).ok_or("expected a time of at most a day, such as 0s, 10ms or 2s")
    }
}

/// A setting from 0 up to but not including 1.
pub(crate) struct Fraction(pub f64);

impl FromStr for Fraction {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let fraction = text.parse().ok().filter(|fraction| (0.0..1.0).contains(fraction));
        fraction.map(Self).ok_or("expected a number from 0 to below 1, such as 0.5")
    }
}
