//! The server's settings. Each is a flag, a `SENNITDB_*` variable and a TOML key, in that order of
//! precedence, and is declared once: as a flag.

use std::collections::BTreeMap;
use std::error::Error;
use std::net::{SocketAddr, ToSocketAddrs};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{BoolishValueParser, PossibleValue, PossibleValuesParser, TypedValueParser};
use clap::{Arg, ArgMatches, Args, Command, FromArgMatches};
use sennitdb_engine::{Durability, protocols};
use sennitdb_server::{Config, Tls};
use tracing::level_filters::LevelFilter;

use crate::node::NodeSettings;
use crate::{config_file, machine};

const LIMITS: &str = "Limits";
const ACCESS: &str = "Access";
const EXAMPLES: &str = "\
Examples:
  sennitdb-server --data-dir /var/lib/sennitdb --metrics-listen 127.0.0.1:7742
  sennitdb-server --listen 0.0.0.0:7741 --token-file tokens.toml --tls-cert db.pem --tls-key db.key
  sennitdb-server --node a --peer-listen 127.0.0.1:7751 --join 127.0.0.1:7751,127.0.0.1:7752
  SENNITDB_PROTOCOL=2pl sennitdb-server --config sennitdb.toml";
const MOST_THREADS: u64 = 1024;
/// With less than these, hardly a put would succeed.
const LEAST_MEMORY_BYTES: usize = 128 << 10;
const LEAST_REQUEST_BYTES: usize = 64;
const LEAST_TRANSACTION_BYTES: usize = 16;
/// For the limits on a transaction that a client has to reach over a network.
const LEAST_LIFE: Duration = Duration::from_millis(1);

#[derive(Args, Debug)]
pub(crate) struct Settings {
    /// The address to listen on; port 0 picks a free one
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:7741")]
    listen: String,
    /// The folder of the log and the checkpoint
    #[arg(long, value_name = "DIR", default_value = "sennitdb-data")]
    data_dir: PathBuf,
    /// The concurrency-control protocol
    #[arg(long, value_name = "NAME", default_value = "adaptive", value_parser = protocol())]
    protocol: String,
    /// The threads that run transactions [default: half of the cores]
    #[arg(long, value_name = "N", value_parser = threads())]
    workers: Option<NonZeroUsize>,
    /// When a commit is acknowledged
    #[arg(long, value_name = "MODE", default_value = "sync", value_parser = durability())]
    durability: Durability,
    /// A TOML file of settings, named as the flags are
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Serves Prometheus metrics at /metrics on this address, without TLS or a token
    #[arg(long, value_name = "HOST:PORT")]
    metrics_listen: Option<String>,

    /// The threads that serve connections [default: the cores that the workers leave]
    #[arg(long, value_name = "N", value_parser = threads())]
    network_threads: Option<NonZeroUsize>,
    /// Whether each worker is bound to a core [default: true, unless a container shares its cores]
    #[arg(long, value_name = "BOOL")]
    pin_workers: Option<bool>,
    /// The log size that starts a checkpoint, if the last checkpoint is smaller
    #[arg(long, value_name = "SIZE", default_value = "64MiB", value_parser = size)]
    checkpoint_after: usize,
    /// How much of the log is kept for watches to resume from; 0 keeps only what a restart needs
    #[arg(long, value_name = "SIZE", default_value = "64MiB", value_parser = any_size)]
    watch_history: u64,
    /// How long a shutdown waits for clients to take their last replies
    #[arg(long, value_name = "TIME", default_value = "3s", value_parser = humantime::parse_duration)]
    shutdown_grace: Duration,
    /// The least severe messages to log: off, error, warn, info, debug or trace
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    pub log_level: LevelFilter,

    /// How the log is written
    #[arg(long, value_name = "FORMAT", default_value = "text", value_parser = ["text", "json"])]
    pub log_format: String,

    /// Logs the transactions that stay open for this long; 0s logs none
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = humantime::parse_duration)]
    slow_transaction: Duration,

    /// A TOML file of bearer tokens, with their roles and key prefixes
    #[arg(long, value_name = "FILE", help_heading = ACCESS)]
    token_file: Option<PathBuf>,

    /// Serves TLS with this PEM certificate chain
    #[arg(long, value_name = "FILE", help_heading = ACCESS)]
    tls_cert: Option<PathBuf>,

    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE", help_heading = ACCESS)]
    tls_key: Option<PathBuf>,

    /// Lets in only clients with a certificate signed by this PEM authority
    #[arg(long, value_name = "FILE", help_heading = ACCESS)]
    tls_client_ca: Option<PathBuf>,

    /// Allows listening beyond loopback with neither tokens nor client certificates
    #[arg(long, value_name = "BOOL", default_value = "false", default_missing_value = "true", help_heading = ACCESS)]
    #[arg(num_args = 0..=1, action = clap::ArgAction::Set, value_parser = BoolishValueParser::new())]
    insecure: bool,

    #[command(flatten)]
    cluster: NodeSettings,

    /// The memory for the data and the open transactions [default: two thirds of the machine's or the cgroup's]
    #[arg(long, value_name = "SIZE", value_parser = size_from(LEAST_MEMORY_BYTES), help_heading = LIMITS)]
    max_memory: Option<usize>,

    /// The most connections open at once
    #[arg(long, value_name = "N", default_value = "20000", help_heading = LIMITS)]
    max_connections: NonZeroUsize,

    /// How long an idempotency key is remembered
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = time, help_heading = LIMITS)]
    idempotency_window: Duration,

    /// The longest key
    #[arg(long, value_name = "SIZE", default_value = "16KiB", value_parser = size, help_heading = LIMITS)]
    max_key_size: usize,
    /// The longest value
    #[arg(long, value_name = "SIZE", default_value = "2MiB", value_parser = size, help_heading = LIMITS)]
    max_value_size: usize,
    /// The largest request, and the most that one read returns
    #[arg(long, value_name = "SIZE", default_value = "16MiB", value_parser = size_from(LEAST_REQUEST_BYTES), help_heading = LIMITS)]
    max_request_size: usize,
    /// The most key and value bytes that a transaction writes
    #[arg(long, value_name = "SIZE", default_value = "64MiB", value_parser = size_from(LEAST_TRANSACTION_BYTES), help_heading = LIMITS)]
    max_transaction_size: usize,
    /// The most transactions open at once
    #[arg(long, value_name = "N", default_value = "100000", help_heading = LIMITS)]
    max_open_transactions: NonZeroUsize,
    /// The most watches open at once
    #[arg(long, value_name = "N", default_value = "10000", help_heading = LIMITS)]
    max_watches: usize,
    /// How long a transaction may go without a call
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = life, help_heading = LIMITS)]
    idle_timeout: Duration,
    /// How long a transaction may stay open
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = life, help_heading = LIMITS)]
    transaction_timeout: Duration,
    /// How long a call may wait for other transactions on one key
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = time, help_heading = LIMITS)]
    wait_timeout: Duration,

    #[arg(skip)]
    protocol_settings: BTreeMap<String, String>,
    /// What may not mean what the user meant.
    #[arg(skip)]
    pub warnings: Vec<String>,
}

impl Settings {
    /// Reads the command line, the environment and the file. Exits on `--help` or a bad flag.
    pub(crate) fn load() -> Result<Self, Box<dyn Error>> {
        let (mut matches, mut warnings) = (command().get_matches(), Vec::new());
        if let Some(path) = matches.get_one::<PathBuf>("config") {
            let (command, note) = config_file::apply(command(), path)?;
            warnings.extend(note);
            matches = command.get_matches();
        }
        warnings.extend(command().get_arguments().filter_map(|arg| doubt(arg, &matches)));
        let mut settings = Self { warnings, ..Self::from_arg_matches(&matches)? };
        for setting in protocols().iter().flat_map(|protocol| protocol.settings) {
            if let Some(value) = matches.get_one::<String>(setting.name) {
                settings.protocol_settings.insert(setting.name.into(), value.clone());
            }
        }
        settings.max_memory = settings.max_memory.or_else(machine::default_memory_limit);
        settings.pin_workers.get_or_insert_with(machine::suits_pinning);
        if settings.tls_cert.is_some() != settings.tls_key.is_some()
            || settings.tls_client_ca.is_some() && settings.tls_cert.is_none()
        {
            return Err("TLS needs both tls-cert and tls-key".into());
        }
        settings.cluster.check()?;
        Ok(settings)
    }

    /// Refuses to let strangers in by accident. Returns what an operator should be warned of.
    pub(crate) fn check_exposure(&self) -> Result<Option<&'static str>, String> {
        // An address that does not resolve is reported when the server tries to listen on it.
        let mut addresses = self.listen.to_socket_addrs().into_iter().flatten();
        let is_local =
            addresses.all(|address: SocketAddr| address.ip().to_canonical().is_loopback());
        match (&self.token_file, &self.tls_client_ca) {
            _ if is_local => Ok(None),
            (None, None) if self.insecure => {
                Ok(Some("whoever can connect may read and change everything"))
            }
            (None, None) => Err(format!(
                "listening on {:?} would let anyone on the network read and change the data; set \
                 --token-file or --tls-client-ca, or allow it with --insecure",
                self.listen
            )),
            _ => Ok(self
                .tls_cert
                .is_none()
                .then_some("tokens and data cross the network without TLS")),
        }
    }

    pub(crate) fn config(&self) -> Config {
        let mut engine = sennitdb_engine::Config::durable(&self.data_dir);
        engine.durability = self.durability;
        engine.protocol.clone_from(&self.protocol);
        engine.settings.clone_from(&self.protocol_settings);
        engine.workers = self.workers.unwrap_or(engine.workers);
        engine.slow_transaction = Some(self.slow_transaction).filter(|time| !time.is_zero());
        engine.pin_workers = self.pin_workers.unwrap_or(engine.pin_workers);
        engine.checkpoint_log_bytes = self.checkpoint_after as u64;
        engine.watch_history_bytes = self.watch_history;
        let limits = &mut engine.limits;
        limits.watches = self.max_watches;
        limits.key_bytes = self.max_key_size;
        limits.value_bytes = self.max_value_size;
        limits.read_bytes = self.max_request_size;
        limits.transaction_bytes = self.max_transaction_size;
        limits.open_transactions = self.max_open_transactions.get();
        limits.idle = self.idle_timeout;
        limits.lifetime = self.transaction_timeout;
        limits.wait = self.wait_timeout;
        limits.memory_bytes = self.max_memory.unwrap_or(limits.memory_bytes);
        limits.idempotency_window = self.idempotency_window;
        let mut config = Config::new(engine);
        config.listen.clone_from(&self.listen);
        config.metrics_listen.clone_from(&self.metrics_listen);
        config.request_bytes = self.max_request_size;
        config.shutdown_grace = self.shutdown_grace;
        config.connections = self.max_connections.get();
        config.node = self.cluster.node();
        config.token_file.clone_from(&self.token_file);
        config.tls = self.tls_cert.as_ref().zip(self.tls_key.as_ref()).map(|(certificate, key)| {
            let mut tls = Tls::new(certificate, key);
            tls.client_ca.clone_from(&self.tls_client_ca);
            tls
        });
        config
    }

    pub(crate) fn network_threads(&self) -> usize {
        let cores = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
        let left = cores.saturating_sub(self.config().engine.workers.get()).max(1);
        self.network_threads.map_or(left, NonZeroUsize::get)
    }
}

fn command() -> Command {
    let mut command = Settings::augment_args(Command::new("sennitdb-server"))
        .version(env!("CARGO_PKG_VERSION"))
        .about("Serves a SennitDB database over gRPC")
        .after_help(EXAMPLES);
    for setting in protocols().iter().flat_map(|protocol| protocol.settings) {
        if command.get_arguments().all(|arg| arg.get_id() != setting.name) {
            let check = |value: &str| setting.check(value).map(|()| value.to_owned());
            let arg = Arg::new(setting.name).long(setting.name).value_name("VALUE");
            let arg = arg.default_value(setting.default).help(setting.help).value_parser(check);
            command = command.arg(arg.help_heading("Protocol settings"));
        }
    }
    command.mut_args(|arg| {
        let name = arg.get_id().as_str().to_uppercase().replace('-', "_");
        arg.env(format!("SENNITDB_{name}")).hide_env_values(true)
    })
}

/// What to say of a value that is valid, but is seldom meant as it is read.
fn doubt(arg: &Arg, matches: &ArgMatches) -> Option<String> {
    let text = matches.get_raw(arg.get_id().as_str())?.next()?.to_str()?;
    let reading = match arg.get_value_names()?.first()?.as_str() {
        "SIZE" if text.parse().is_ok_and(|bytes: u64| (1..1024).contains(&bytes)) => {
            "counts bytes; give a unit, such as B, KiB or MiB"
        }
        "TIME" if text.split(|c: char| !c.is_alphabetic()).any(|unit| unit == "M") => {
            "counts months; minutes are a small m"
        }
        "DIR" | "FILE" if text.starts_with('~') => {
            "is under the working folder, since only a shell expands ~; give the full path"
        }
        "DIR" | "FILE" if text.contains(char::is_control) => {
            "has a control character; in TOML, put a path with backslashes in single quotes"
        }
        "DIR" | "FILE" if text.trim() != text => "begins or ends with a space",
        _ => return None,
    };
    Some(format!("{} {text:?} {reading}", arg.get_long()?))
}

fn protocol() -> PossibleValuesParser {
    PossibleValuesParser::new(
        protocols().iter().map(|p| PossibleValue::new(p.name).help(p.summary)),
    )
}

fn durability() -> impl TypedValueParser<Value = Durability> {
    const MODES: [(Durability, &str); 3] = [
        (Durability::Sync, "after its log record is flushed"),
        (Durability::Async, "at once; a crash loses the last few milliseconds"),
        (Durability::Off, "at once; the data folder is neither read nor written"),
    ];
    let names = MODES.map(|(mode, help)| PossibleValue::new(mode.name()).help(help));
    PossibleValuesParser::new(names).try_map(|name| {
        MODES.iter().map(|(mode, _)| *mode).find(|mode| mode.name() == name).ok_or("unknown mode")
    })
}

fn threads() -> impl TypedValueParser<Value = NonZeroUsize> {
    clap::value_parser!(u64).range(1..=MOST_THREADS).try_map(|n| NonZeroUsize::try_from(n as usize))
}

fn size(text: &str) -> Result<usize, &'static str> {
    let bytes = text.parse::<bytesize::ByteSize>().ok().and_then(|size| size.0.try_into().ok());
    bytes
        .filter(|bytes| *bytes > 0)
        .ok_or("expected a size above zero, such as 4096, 64KiB or 2MiB")
}

fn any_size(text: &str) -> Result<u64, &'static str> {
    let size = text.parse::<bytesize::ByteSize>();
    size.map(|size| size.0).map_err(|_| "expected a size, such as 0, 64MiB or 1GiB")
}

fn size_from(least: usize) -> impl Fn(&str) -> Result<usize, String> + Clone {
    move |text| match size(text)? {
        bytes if bytes < least => Err(format!(
            "that is {bytes} bytes, and the least that works is {:.0}; give a unit, as in {bytes}MiB",
            bytesize::ByteSize(least as u64)
        )),
        bytes => Ok(bytes),
    }
}

fn life(text: &str) -> Result<Duration, &'static str> {
    let why = "no client is that quick; expected at least 1ms, such as 500ms, 30s or 10m";
    Some(time(text)?).filter(|time| *time >= LEAST_LIFE).ok_or(why)
}

fn time(text: &str) -> Result<Duration, &'static str> {
    let time = humantime::parse_duration(text).ok().filter(|time| !time.is_zero());
    time.ok_or("expected a time above zero, such as 500ms, 30s or 10m")
}

/// Whatever a file holds, it is refused or gives settings. The fuzz target calls this too.
#[cfg(any(test, fuzzing))]
pub(crate) fn survives(file: &[u8]) -> Option<Config> {
    let command = command().mut_args(|arg| arg.env(None));
    let (command, _) = config_file::apply_bytes(command, file, "file".as_ref()).ok()?;
    let matches =
        command.try_get_matches_from(["sennitdb-server"]).expect("the values were checked");
    Some(Settings::from_arg_matches(&matches).expect("the values were checked").config())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn parse(flags: &str) -> Settings {
        let words = ["sennitdb-server"].into_iter().chain(flags.split_whitespace());
        Settings::from_arg_matches(&command().mut_args(|arg| arg.env(None)).get_matches_from(words))
            .unwrap()
    }

    #[test]
    fn the_flags_default_to_what_the_library_does() {
        let library = Config::new(sennitdb_engine::Config::durable("sennitdb-data"));
        assert_eq!(format!("{:?}", parse("").config()), format!("{library:?}"));
    }

    #[test]
    fn only_loopback_needs_no_credentials() {
        let is_allowed = |flags: &str| parse(&format!("--listen {flags}")).check_exposure().is_ok();
        for address in ["127.0.0.2:1", "[::1]:1", "[::ffff:127.0.0.1]:1"] {
            assert!(is_allowed(address));
        }
        for address in ["0.0.0.0:1", "[::]:1", "192.0.2.1:1"] {
            for (flags, allowed) in [
                ("", false),
                ("--insecure=false", false),
                ("--tls-cert a --tls-key b", false),
                ("--insecure", true),
                ("--token-file a", true),
                ("--tls-cert a --tls-key b --tls-client-ca c", true),
            ] {
                assert_eq!(is_allowed(&format!("{address} {flags}")), allowed, "{address} {flags}");
            }
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 300,
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn any_file_gives_settings_or_an_error(
            lines in "((workers|listen|max_memory|insecure|orpe-beta|\\PC{0,4}) ?= ?('?[0-9]{0,21}(s|MiB)?'?|true|\\PC{0,4})\r?\n){0,3}",
            noise in proptest::option::weighted(0.2, any::<Vec<u8>>()),
        ) {
            survives(&[lines.into_bytes(), noise.unwrap_or_default()].concat());
        }

        #[test]
        fn a_value_in_the_file_means_what_the_flag_does(workers in 1..=MOST_THREADS, folder in "[^-\\s\\pC]{1,9}") {
            let file = format!("workers = {workers}\ndata_dir = {}", toml::Value::from(&*folder));
            let flags = parse(&format!("--workers={workers} --data-dir={folder}"));
            prop_assert_eq!(format!("{:?}", survives(file.as_bytes())), format!("{:?}", Some(flags.config())));
        }
    }
}
