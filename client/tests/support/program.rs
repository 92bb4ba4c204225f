//! Running the `sennitdb` program.

use std::io::Write;
use std::process::{Command, Stdio};

/// The exit code, standard output and standard error.
pub(crate) async fn run(address: &str, arguments: &[&str]) -> (i32, String, String) {
    run_with_input(address, arguments, b"").await
}

pub(crate) async fn run_with_input(
    address: &str,
    arguments: &[&str],
    input: &[u8],
) -> (i32, String, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_sennitdb"));
    command.env("SENNITDB_ADDR", address).args(arguments);
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let (mut pipe, input) = (child.stdin.take().unwrap(), input.to_vec());
    // The program may end without reading it all.
    std::thread::spawn(move || pipe.write_all(&input));
    let output = tokio::task::spawn_blocking(|| child.wait_with_output()).await.unwrap().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
}

pub(crate) async fn succeed(address: &str, line: &str) -> String {
    let (code, out, errors) = run(address, &line.split(' ').collect::<Vec<_>>()).await;
    assert_eq!((code, &*errors), (0, ""), "sennitdb {line}\n{out}");
    out
}
