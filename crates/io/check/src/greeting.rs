//! Servers that say in a line that they are ready: FTP and RTSP.

use input::quote;
use protocol::Outcome;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, Take};
use tokio::net::TcpStream;

use crate::attempt::{Attempt, Verdict, blame};

const MAX_BYTES: u64 = 64 << 10;

/// RFC 959, section 4.2: a reply may run over lines, and ends with the one that has its code and a space. 120 means
/// that the real greeting is still to come.
pub async fn ftp(attempt: &mut Attempt<'_>) -> Verdict {
    let mut stream = BufReader::new(attempt.connect().await?.take(MAX_BYTES));
    attempt.stage = "greeting";
    loop {
        let first = line(&mut stream).await?;
        let mut last = first.clone();
        while first.get(3) == Some(&b'-') && !(last.starts_with(&first[..3]) && last.get(3) != Some(&b'-')) {
            last = line(&mut stream).await?;
        }
        match first.get(..3) {
            Some(b"120") => {}
            Some(b"220") => {
                // The check has passed, whether or not the server hears this.
                let _ = stream.get_mut().get_mut().write_all(b"QUIT\r\n").await;
                return Ok(None);
            }
            _ => return Err(Outcome::Failed(format!("its greeting is {}", quote(first)))),
        }
    }
}

/// RFC 2326, section 10.1.
pub async fn rtsp(attempt: &mut Attempt<'_>, path: &str) -> Verdict {
    let mut stream = attempt.connect().await?;
    let check = attempt.check;
    let request = format!("OPTIONS rtsp://{}:{}{path} RTSP/1.0\r\nCSeq: 1\r\n\r\n", check.host(), check.port);
    stream.write_all(request.as_bytes()).await.map_err(blame)?;
    let status = line(&mut BufReader::new(stream.take(MAX_BYTES))).await?;
    match status.split(|byte| *byte == b' ').collect::<Vec<_>>()[..] {
        [version, b"200", ..] if version.starts_with(b"RTSP/") => Ok(None),
        _ => Err(Outcome::Failed(format!("its reply is {}", quote(status)))),
    }
}

async fn line(stream: &mut BufReader<Take<TcpStream>>) -> Result<Vec<u8>, Outcome> {
    let mut line = Vec::new();
    match stream.read_until(b'\n', &mut line).await.map_err(blame)? {
        0 => Err(Outcome::Failed("its reply ends too soon, or is too long".into())),
        _ => Ok(line.trim_ascii_end().into()),
    }
}
