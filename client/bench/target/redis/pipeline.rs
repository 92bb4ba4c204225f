//! One connection on which the calls of all sessions travel together.
//!
//! Redis idles while the client reads one batch's replies and writes the next, so every
//! microsecond here lowers its figure. The `redis` crate's general parser and queues cost too
//! many to keep up with `redis-benchmark`, so this speaks the part of RESP2 that procedures need.

use std::io::{self, ErrorKind, Write};

use anyhow::{Context, Result, anyhow, bail, ensure};
use redis::{ConnectionAddr, ConnectionInfo};
use tokio::net::TcpStream;
use tokio::sync::{mpsc, oneshot};

const READ_BYTES: usize = 16 << 10;

/// The integers of a reply, or `None` for nil.
type Reply = Result<Option<Vec<i64>>>;
type Call = (Vec<u8>, oneshot::Sender<Reply>);

/// A session waits for its reply, so the queue holds at most one call for each.
#[derive(Clone)]
pub(super) struct Pipeline(mpsc::UnboundedSender<Call>);

/// A command as it goes on the wire.
pub(super) struct Command(Vec<u8>);

impl Command {
    pub(super) fn new(words: usize) -> Self {
        /// Room for the largest call, so that building one does not reallocate.
        const CALL_BYTES: usize = 192;
        let mut command = Self(Vec::with_capacity(CALL_BYTES));
        command.length(b'*', words);
        command
    }

    pub(super) fn word(&mut self, word: &[u8]) {
        self.length(b'$', word.len());
        self.0.extend_from_slice(word);
        self.0.extend_from_slice(b"\r\n");
    }

    pub(super) fn number(&mut self, number: i64) {
        let mut digits = io::Cursor::new([0; 20]);
        let _ = write!(digits, "{number}");
        self.word(&digits.get_ref()[..digits.position() as usize]);
    }

    fn length(&mut self, kind: u8, length: usize) {
        self.0.push(kind);
        let digits = (0..=length.checked_ilog10().unwrap_or(0)).rev();
        self.0.extend(digits.map(|power| b'0' + (length / 10usize.pow(power) % 10) as u8));
        self.0.extend_from_slice(b"\r\n");
    }
}

impl Pipeline {
    /// Its task ends when the last clone is dropped.
    pub(super) async fn connect(address: &ConnectionInfo) -> Result<Self> {
        let ConnectionAddr::Tcp(host, port) = address.addr() else {
            bail!("the Redis URL is not redis://HOST:PORT")
        };
        let socket = TcpStream::connect((&**host, *port)).await.context("cannot reach Redis")?;
        socket.set_nodelay(true)?;
        let (queue, calls) = mpsc::unbounded_channel();
        tokio::spawn(exchange(socket, calls));

        let (pipeline, login) = (Self(queue), address.redis_settings());
        if let Some(password) = login.password() {
            let words = ["AUTH"].into_iter().chain(login.username()).chain([password]);
            pipeline.set_up(&Vec::from_iter(words)).await?;
        }
        if login.db() != 0 {
            pipeline.set_up(&["SELECT", &login.db().to_string()]).await?;
        }
        Ok(pipeline)
    }

    async fn set_up(&self, words: &[&str]) -> Result<()> {
        let mut command = Command::new(words.len());
        words.iter().for_each(|word| command.word(word.as_bytes()));
        self.call(command).await.map(drop)
    }

    pub(super) async fn call(&self, command: Command) -> Reply {
        let (reply, replied) = oneshot::channel();
        let _ = self.0.send((command.0, reply));
        replied.await.context("the connection to Redis has closed")?
    }
}

/// Sends all waiting calls in one write, so that Redis flushes its log once for them.
async fn exchange(socket: TcpStream, mut queue: mpsc::UnboundedReceiver<Call>) {
    let (mut calls, mut sent, mut received) = (Vec::<Call>::new(), Vec::new(), Vec::new());
    while queue.recv_many(&mut calls, usize::MAX).await > 0 {
        sent.clear();
        calls.iter().for_each(|(command, _)| sent.extend_from_slice(command));
        let (mut written, mut parsed) = (write_all(&socket, &sent).await, 0);
        for (_, caller) in calls.drain(..) {
            let reply = match std::mem::replace(&mut written, Ok(())) {
                Ok(()) => next_reply(&socket, &mut received, &mut parsed).await,
                Err(error) => Err(error.into()),
            };
            let has_failed = reply.is_err();
            let _ = caller.send(reply.context("Redis failed"));
            if has_failed {
                return;
            }
        }
        received.drain(..parsed);
    }
}

async fn write_all(socket: &TcpStream, mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        match socket.try_write(bytes) {
            Ok(written) => bytes = &bytes[written..],
            Err(error) if error.kind() == ErrorKind::WouldBlock => socket.writable().await?,
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// The reply that starts at `parsed`, which then moves past it.
async fn next_reply(socket: &TcpStream, received: &mut Vec<u8>, parsed: &mut usize) -> Reply {
    loop {
        let mut rest = &received[*parsed..];
        if let Some(reply) = parse(&mut rest).transpose() {
            *parsed = received.len() - rest.len();
            return reply;
        }
        socket.readable().await?;
        let mut buffer = [0; READ_BYTES];
        match socket.try_read(&mut buffer) {
            Ok(0) => bail!("it closed the connection"),
            Ok(read) => received.extend_from_slice(&buffer[..read]),
            Err(error) => ensure!(error.kind() == ErrorKind::WouldBlock, error),
        }
    }
}

/// Takes one reply from the front of `bytes`. Returns `None` if it has not all arrived.
fn parse(bytes: &mut &[u8]) -> Result<Option<Option<Vec<i64>>>> {
    let Some(first) = line(bytes) else { return Ok(None) };
    Ok(Some(match first {
        b"$-1" => None,
        b"+OK" => Some(Vec::new()),
        [b'*', ..] => {
            let mut numbers = Vec::new();
            for _ in 0..number(b'*', first)? {
                let Some(item) = line(bytes) else { return Ok(None) };
                numbers.push(number(b':', item)?);
            }
            Some(numbers)
        }
        _ => Some(vec![number(b':', first)?]),
    }))
}

fn line<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (line, rest) = bytes.split_at(bytes.windows(2).position(|pair| pair == b"\r\n")?);
    *bytes = &rest[2..];
    Some(line)
}

/// Any other line is the server's complaint.
fn number(kind: u8, line: &[u8]) -> Result<i64> {
    let digits = line.strip_prefix(&[kind]).and_then(|digits| str::from_utf8(digits).ok());
    let number = digits.and_then(|digits| digits.parse().ok());
    number.ok_or_else(|| anyhow!("{}", String::from_utf8_lossy(line).trim_start_matches('-')))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_is_read_only_when_all_of_it_has_arrived() {
        for (wire, reply) in [
            (":-12\r\n", Some(vec![-12])),
            ("$-1\r\n", None),
            ("*2\r\n:3\r\n:40\r\n", Some(vec![3, 40])),
        ] {
            for end in 0..wire.len() {
                assert_eq!(parse(&mut &wire.as_bytes()[..end]).unwrap(), None);
            }
            let both = format!("{wire}:7\r\n");
            let mut rest = both.as_bytes();
            assert_eq!((parse(&mut rest).unwrap(), rest), (Some(reply), &b":7\r\n"[..]));
        }
        let complaint = parse(&mut &b"-NOSCRIPT No matching script\r\n"[..]).unwrap_err();
        assert_eq!(complaint.to_string(), "NOSCRIPT No matching script");
    }

    #[test]
    fn a_command_is_an_array_of_counted_words() {
        let mut command = Command::new(2);
        command.word(b"");
        command.number(i64::MIN);
        assert_eq!(command.0, b"*2\r\n$0\r\n\r\n$20\r\n-9223372036854775808\r\n");
    }
}
