//! Why ClickHouse did not do what it was asked.

use std::io;

use net::http::client::{ConnectError, ExchangeError, RequestError};
use url::Url;

/// TABLE_SIZE_EXCEEDS_MAX_DROP_SIZE_LIMIT.
const TOO_LARGE_TO_DROP: u32 = 359;
/// A value cannot be parsed or converted, is too long, or breaks a constraint or a view's `throwIf`.
const BAD_ROWS: [u32; 14] = [6, 27, 33, 38, 41, 53, 69, 70, 72, 117, 128, 131, 395, 469];
/// READONLY, TOO_MANY_SIMULTANEOUS_QUERIES and TABLE_IS_READ_ONLY.
const SERVER_UNFIT: [u32; 3] = [164, 202, 242];
/// How much of an exception is repeated. The rest is often a stack trace.
const MAX_SAID_CHARS: usize = 400;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// No reply came, or it broke off.
    #[error("cannot reach ClickHouse at {server}: {cause}")]
    Unreachable { server: String, cause: TransportError },
    /// `code` is ClickHouse's own. A proxy before it gives only a `status`.
    #[error("ClickHouse at {server} says {status}: {said}")]
    Refused { server: String, status: u16, code: Option<u32>, said: String },
}

/// Why a request did not get through, or its reply did not get back.
#[derive(Debug, thiserror::Error)]
pub enum TransportError {
    #[error("{0}")]
    Request(RequestError),
    #[error("{0}")]
    Connect(ConnectError),
    #[error("no connection in time")]
    ConnectTimedOut,
    #[error("no reply in time")]
    ReplyTimedOut,
    #[error("{0}")]
    Http(ExchangeError),
    #[error("{0}")]
    Io(io::Error),
}

impl Error {
    pub fn unreachable(server: &Url, cause: TransportError) -> Self {
        Self::Unreachable { server: server.to_string(), cause }
    }

    pub fn refused(server: &Url, status: u16, body: &[u8]) -> Self {
        let body = String::from_utf8_lossy(body);
        Self::Refused { server: server.to_string(), status, code: exception_code(&body), said: first_line(&body) }
    }

    pub fn is_too_large_to_drop(&self) -> bool {
        matches!(self, Self::Refused { code: Some(TOO_LARGE_TO_DROP), .. })
    }

    /// Whether the same server might take other rows, or fewer.
    pub fn is_about_the_rows(&self) -> bool {
        match self {
            Self::Refused { code: Some(code), .. } => BAD_ROWS.contains(code),
            Self::Refused { status, .. } => *status == 413,
            Self::Unreachable { .. } => false,
        }
    }

    /// Whether another server of the cluster might take the same request.
    pub fn is_about_the_server(&self) -> bool {
        match self {
            Self::Refused { code: Some(code), .. } => SERVER_UNFIT.contains(code),
            Self::Refused { status, .. } => matches!(status, 429 | 502..=504),
            Self::Unreachable { .. } => true,
        }
    }
}

/// Every version starts an exception with `Code:` and its number.
pub fn exception_code(text: &str) -> Option<u32> {
    let (_, rest) = text.split_once("Code: ")?;
    rest.split(|character: char| !character.is_ascii_digit()).next()?.parse().ok()
}

/// The first line of the exception in `text`, or of the text if it has none.
pub fn first_line(text: &str) -> String {
    let exception = &text[text.find("Code: ").unwrap_or(0)..];
    let line = exception.lines().next().unwrap_or_default().trim_end();
    input::printable(&line.chars().take(MAX_SAID_CHARS).collect::<String>())
}

#[test]
fn the_code_is_found_in_the_exceptions_of_old_and_new_servers() {
    let old = "Code: 359, e.displayText() = DB::Exception: Table or Partition was not dropped.\nReason:";
    let new = "\r\n__exception__\r\nabcdefghijklmnop\r\nCode: 241. DB::Exception: Memory limit exceeded\n";
    assert_eq!([old, new, "Code: ", "Bad Gateway"].map(exception_code), [Some(359), Some(241), None, None]);
    assert_eq!(first_line(new), "Code: 241. DB::Exception: Memory limit exceeded");
}
