//! A server and a folder to work in, and files as people save them.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;

use futures_util::TryStreamExt;
use sennitdb_client::{Client, Entry, Error, Scan};
use sennitdb_server::Server;
use tempfile::TempDir;

use crate::support::program::run;
use crate::support::start;

fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(order).collect()
}

/// The text in each encoding and with each line ending that is read without a flag.
pub(crate) fn saved_forms(text: &str) -> Vec<Vec<u8>> {
    let (marked, windows) = (format!("\u{feff}{text}"), text.replace('\n', "\r\n"));
    vec![
        text.into(),
        text.trim_end().into(),
        text.replace('\n', "\r").into(),
        format!("\n\n{}\n  \n", text.replace('\n', "\n\n")).into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&windows, u16::to_le_bytes),
        utf16(&format!("\n{text}"), u16::to_le_bytes),
        encoding_rs::WINDOWS_1252.encode(&windows).0.into(),
        marked.into(),
        windows.into(),
    ]
}

pub(crate) struct Desk {
    pub server: Server,
    pub client: Client,
    pub folder: TempDir,
}

impl Desk {
    pub(crate) async fn new() -> Self {
        let (server, client) = start().await;
        Self { server, client, folder: TempDir::new().unwrap() }
    }

    /// `@` stands for the folder.
    pub(crate) async fn run(&self, line: &str) -> (i32, String, String) {
        let line = line.replace('@', self.folder.path().to_str().unwrap());
        run(&self.server.address().to_string(), &Vec::from_iter(line.split_whitespace())).await
    }

    /// Runs a bash script in the folder, with `sennitdb` on its path.
    pub(crate) async fn bash(&self, script: &str) -> (i32, String, String) {
        let programs = Path::new(env!("CARGO_BIN_EXE_sennitdb")).parent().unwrap();
        let mut bash = Command::new("bash");
        bash.args(["-o", "pipefail", "-ec", script])
            .current_dir(self.folder.path())
            .env("PATH", format!("{}:{}", programs.display(), std::env::var("PATH").unwrap()))
            .env("SENNITDB_ADDR", self.server.address().to_string());
        let output = tokio::task::spawn_blocking(move || bash.output()).await.unwrap().unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        (output.status.code().unwrap(), text(&output.stdout), text(&output.stderr))
    }

    /// The names in the folder.
    pub(crate) fn names(&self) -> BTreeSet<String> {
        let entries = self.folder.path().read_dir().unwrap();
        entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect()
    }

    pub(crate) async fn import(&self, bytes: &[u8], flags: &str) -> (i32, String, String) {
        std::fs::write(self.folder.path().join("in"), bytes).unwrap();
        self.run(&format!("import @/in {flags}")).await
    }

    /// Returns all rows, and deletes them.
    pub(crate) async fn take(&self) -> Vec<(Vec<u8>, Vec<u8>)> {
        let rows = self.client.transact::<Vec<Entry>, Error>(async |txn| {
            let rows = txn.scan(Scan::all()).try_collect().await?;
            txn.delete_prefix("");
            Ok(rows)
        });
        rows.await.unwrap().into_iter().map(|row| (row.key.into(), row.value.into())).collect()
    }

    /// Returns the notes.
    pub(crate) async fn assert_gives(
        &self,
        bytes: &[u8],
        flags: &str,
        rows: &[(&str, &str)],
    ) -> String {
        let (code, _, errors) = self.import(bytes, flags).await;
        let expected =
            Vec::from_iter(rows.iter().map(|(key, value)| (Vec::from(*key), Vec::from(*value))));
        assert_eq!((code, self.take().await), (0, expected), "{}: {errors}", bytes.escape_ascii());
        errors
    }
}
