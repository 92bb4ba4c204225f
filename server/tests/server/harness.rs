//! Starts and stops server processes, each on a loopback port and a folder of its own.

use std::io::{BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStderr, Command, ExitStatus, Stdio};

use futures_util::FutureExt;
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo};
use sennitdb_proto::v1::admin_client::AdminClient;
use sennitdb_proto::v1::database_client::DatabaseClient;
use sennitdb_proto::v1::{StatusRequest, StatusResponse};
use tempfile::TempDir;
use tokio::io::{AsyncRead, AsyncWrite};
use tonic::body::Body;
use tonic::transport::{Channel, Endpoint};
use tower::util::BoxCloneService;

/// A protocol under which a write waits for an open transaction that has written the key.
pub(crate) const WRITES_WAIT: &str = "--protocol=rc-ssn";

pub(crate) type Database = DatabaseClient<Channel>;

/// A client on a bare HTTP/2 connection. Unlike a [`Channel`], it leaves deadlines to the server
/// and never connects again.
pub(crate) type Bare =
    DatabaseClient<BoxCloneService<http::Request<Body>, http::Response<Incoming>, hyper::Error>>;

pub(crate) async fn bare(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
) -> hyper::Result<Bare> {
    let (sender, connection) =
        hyper::client::conn::http2::handshake(TokioExecutor::new(), TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    let service = tower::service_fn(move |request| sender.clone().send_request(request).boxed());
    Ok(DatabaseClient::with_origin(BoxCloneService::new(service), "http://server".parse().unwrap()))
}

/// The program, run in `folder` with no settings from the environment.
pub(crate) fn program(folder: &Path) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_sennitdb-server"));
    command.current_dir(folder).env_clear().env("SENNITDB_LISTEN", "127.0.0.1:0");
    command.env("SENNITDB_LOG_LEVEL", "warn");
    command
}

/// The text as different editors save it.
pub(crate) fn saved_forms(text: &str) -> Vec<Vec<u8>> {
    let windows = text.replace('\n', " \r\n");
    let marked = format!("\u{feff}{windows}");
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    let russian_comment = encoding_rs::WINDOWS_1251.encode("# настройки сервера\n").0;
    vec![
        text.into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&windows, u16::to_le_bytes),
        encoding_rs::WINDOWS_1252.encode(&windows).0.into(),
        [&russian_comment, text.as_bytes()].concat(),
        marked.into(),
    ]
}

pub(crate) fn fetch(address: &str, path: &str) -> String {
    let (mut socket, mut page) = (std::net::TcpStream::connect(address).unwrap(), String::new());
    write!(socket, "GET {path} HTTP/1.1\r\nhost: {address}\r\n\r\n").unwrap();
    socket.read_to_string(&mut page).unwrap();
    page
}

/// The address that a line of the log gives.
pub(crate) fn address_in(line: &str) -> String {
    line[line.find("127.0.0.1").unwrap()..].chars().take_while(|c| !"\" \n".contains(*c)).collect()
}

/// The value of a metric on a page.
#[track_caller]
pub(crate) fn metric(page: &str, name: &str) -> f64 {
    let found = page.lines().find_map(|line| line.strip_prefix(&format!("sennitdb_{name} ")));
    found.unwrap_or_else(|| panic!("no {name} in {page}")).parse().unwrap()
}

/// Dropping it kills the process.
pub(crate) struct Process {
    child: Child,
    pub address: String,
    folder: Option<TempDir>,
}

impl Process {
    pub(crate) fn start(flags: &[&str]) -> Self {
        let folder = TempDir::new().unwrap();
        let mut process = Self::spawn(program(folder.path()).args(flags));
        process.folder = Some(folder);
        process
    }

    /// Starts it in a folder with these files, and keeps its log.
    pub(crate) fn with_files(files: &[(&str, &[u8])], flags: &[&str]) -> Self {
        let folder = TempDir::new().unwrap();
        for (name, bytes) in files {
            std::fs::write(folder.path().join(name), bytes).unwrap();
        }
        let log = std::fs::File::create(folder.path().join("log")).unwrap();
        let mut command = program(folder.path());
        let mut process =
            Self::spawn(command.env("SENNITDB_LOG_LEVEL", "info").args(flags).stderr(log));
        process.folder = Some(folder);
        process
    }

    pub(crate) fn file(&self, name: &str) -> PathBuf {
        self.folder.as_ref().unwrap().path().join(name)
    }

    pub(crate) fn log(&self) -> String {
        std::fs::read_to_string(self.file("log")).unwrap()
    }

    /// Waits until the log has `words` so many times, for at most about half a minute.
    pub(crate) async fn logs(&self, words: &str, times: usize) {
        for _ in 0..3000 {
            if self.log().matches(words).count() >= times {
                return;
            }
            tokio::time::sleep(std::time::Duration::from_millis(10)).await;
        }
        panic!("{words:?} is missing from {}", self.log());
    }

    /// Replaces files, sends SIGHUP, and waits until the log has `outcome` once more.
    pub(crate) async fn reload(&self, files: &[(&str, &[u8])], outcome: &str) {
        let before = self.log().matches(outcome).count();
        for (name, bytes) in files {
            std::fs::write(self.file(name), bytes).unwrap();
        }
        self.signal("HUP");
        self.logs(outcome, before + 1).await;
    }

    /// A page from the address of the metrics, which the log gives.
    pub(crate) async fn fetch(&self, path: &str) -> String {
        self.logs("serving metrics", 1).await;
        fetch(
            &address_in(self.log().lines().find(|line| line.contains("serving metrics")).unwrap()),
            path,
        )
    }

    pub(crate) fn spawn(command: &mut Command) -> Self {
        let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
        let mut line = String::new();
        BufReader::new(child.stdout.take().unwrap()).read_line(&mut line).unwrap();
        let address = line.strip_prefix("listening on ").unwrap_or_default().trim_end().to_owned();
        let process = Self { child, address, folder: None };
        assert!(!process.address.is_empty(), "the server did not start");
        process
    }

    /// Starts it with a log that is read only up to the addresses. Also returns that of the
    /// metrics, and the rest of the log.
    pub(crate) fn spawn_unread(command: &mut Command) -> (Self, String, BufReader<ChildStderr>) {
        let command = command.arg("--metrics-listen=127.0.0.1:0").stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let mut log = BufReader::new(child.stderr.take().unwrap());
        let mut process = Self { child, address: String::new(), folder: None };
        let mut lines =
            log.by_ref().lines().map(Result::unwrap).filter(|line| line.contains("serving"));
        process.address = address_in(&lines.next().unwrap());
        (process, address_in(&lines.next().unwrap()), log)
    }

    pub(crate) async fn channel(&self) -> Channel {
        Endpoint::from_shared(format!("http://{}", self.address)).unwrap().connect().await.unwrap()
    }

    pub(crate) async fn database(&self) -> Database {
        DatabaseClient::new(self.channel().await)
    }

    pub(crate) async fn status(&self) -> StatusResponse {
        AdminClient::new(self.channel().await).status(StatusRequest {}).await.unwrap().into_inner()
    }

    /// Waits until the status meets `condition`, for at most about a minute.
    pub(crate) async fn until(&self, condition: impl Fn(&StatusResponse) -> bool) {
        for _ in 0..6000 {
            if condition(&self.status().await) {
                return;
            }
            tokio::time::sleep(std::time::Duration::from_millis(10)).await;
        }
        panic!("the status stays at {:?}", self.status().await);
    }

    pub(crate) fn peak_resident_bytes(&self) -> usize {
        self.memory("VmHWM:")
    }

    pub(crate) fn resident_bytes(&self) -> usize {
        self.memory("VmRSS:")
    }

    fn memory(&self, field: &str) -> usize {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let kib = status.split_once(field).unwrap().1.split_whitespace().next().unwrap();
        kib.parse::<usize>().unwrap() * 1024
    }

    pub(crate) fn signal(&self, name: &str) {
        let kill = Command::new("sh")
            .args(["-c", "kill -$0 $1", name, &self.child.id().to_string()])
            .status();
        assert!(kill.unwrap().success());
    }

    /// Sends SIGTERM and waits for the exit, for less time than it takes a keepalive to end a socket.
    pub(crate) fn terminate(&mut self) -> ExitStatus {
        self.signal("TERM");
        let mut polls = (0..1500).map(|_| {
            std::thread::sleep(std::time::Duration::from_millis(10));
            self.child.try_wait().unwrap()
        });
        polls.find_map(|exit| exit).expect("the server does not exit")
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
