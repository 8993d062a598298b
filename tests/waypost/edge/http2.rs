//! A client of HTTP/2 that keeps one connection.

use h2::client::{ResponseFuture, SendRequest};
use h2::{RecvStream, SendStream};
use hyper::body::Bytes;

use super::world::{Edge, HOST};

pub struct Http2(SendRequest<Bytes>);

impl Http2 {
    pub async fn connect(edge: &Edge) -> Self {
        let stream = tokio::net::TcpStream::connect(edge.address).await.unwrap();
        let (client, connection) = h2::client::handshake(stream).await.unwrap();
        tokio::spawn(connection);
        Self(client)
    }

    /// `line` is a method and a path, and `fields` has one a line. Unless `is_whole`, a body may follow.
    pub async fn start(&self, line: &str, fields: &str, is_whole: bool) -> (ResponseFuture, SendStream<Bytes>) {
        let (method, path) = line.split_once(' ').unwrap();
        let mut request = hyper::Request::builder().method(method).uri(format!("http://{HOST}{path}"));
        for (name, value) in fields.lines().filter_map(|line| line.split_once(": ")) {
            request = request.header(name, value);
        }
        self.0.clone().ready().await.unwrap().send_request(request.body(()).unwrap(), is_whole).unwrap()
    }

    pub async fn text(&self, line: &str, fields: &str) -> String {
        let (response, _) = self.start(line, fields, true).await;
        text_of(response.await.unwrap().into_body()).await
    }
}

pub async fn text_of(mut body: RecvStream) -> String {
    let mut bytes = Vec::new();
    while let Some(chunk) = body.data().await {
        bytes.extend(chunk.unwrap());
    }
    String::from_utf8(bytes).unwrap()
}
