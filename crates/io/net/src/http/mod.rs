//! HTTP/1.1: the client, and the small server. The edge and DNS over HTTPS have servers of their own.

pub mod client;
pub mod server;

pub use hyper::body::{Bytes, Incoming};
pub use hyper::{Method, Request, StatusCode, header};

/// A body that is all in memory before it is sent.
pub type WholeBody = http_body_util::Full<Bytes>;
