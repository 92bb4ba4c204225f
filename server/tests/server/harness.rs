//! Starts and stops server processes, each on a loopback port and a folder of its own.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};

use sennitdb_proto::v1::admin_client::AdminClient;
use sennitdb_proto::v1::database_client::DatabaseClient;
use sennitdb_proto::v1::{StatusRequest, StatusResponse};
use tempfile::TempDir;
use tonic::transport::{Channel, Endpoint};

pub(crate) type Database = DatabaseClient<Channel>;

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

/// Dropping it kills the process.
pub(crate) struct Process {
    child: Child,
    pub address: String,
    _folder: Option<TempDir>,
}

impl Process {
    pub(crate) fn start(flags: &[&str]) -> Self {
        let folder = TempDir::new().unwrap();
        let mut process = Self::spawn(program(folder.path()).args(flags));
        process._folder = Some(folder);
        process
    }

    pub(crate) fn spawn(command: &mut Command) -> Self {
        let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
        let mut line = String::new();
        BufReader::new(child.stdout.take().unwrap()).read_line(&mut line).unwrap();
        let address = line.strip_prefix("listening on ").unwrap_or_default().trim_end().to_owned();
        let process = Self { child, address, _folder: None };
        assert!(!process.address.is_empty(), "the server did not start");
        process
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
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let kib = status.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap();
        kib.parse::<usize>().unwrap() * 1024
    }

    /// Sends SIGTERM and waits for the exit, for less time than it takes a keepalive to end a socket.
    pub(crate) fn terminate(&mut self) -> ExitStatus {
        let kill =
            Command::new("sh").args(["-c", "kill $0", &self.child.id().to_string()]).status();
        assert!(kill.unwrap().success());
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
