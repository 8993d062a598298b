//! The ways to measure a round trip to an address. Each is one file with a function `measure`, named once below.

use std::net::IpAddr;
use std::pin::Pin;
use std::time::Duration;

use crate::path::Path;

/// `None` if there was no reply. An error says why this node cannot use the method.
pub type Measurement = Result<Option<RoundTrip>, String>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RoundTrip {
    pub time: Duration,
    /// The round trip reaches only some router on the way.
    pub partial: bool,
}

type Measuring<'a> = Pin<Box<dyn Future<Output = Measurement> + Send + 'a>>;

pub struct Method {
    pub name: &'static str,
    pub measure: for<'a> fn(&'a Path, IpAddr) -> Measuring<'a>,
}

macro_rules! methods {
    ($($name:ident),*) => {
        /// All the methods, the cheapest first.
        pub const METHODS: &[Method] =
            &[$(Method { name: stringify!($name), measure: |path, address| Box::pin($name::measure(path, address)) }),*];
    };
}

mod ping;
mod ptr;
mod ttl;
mod udp;
methods!(ping, ptr, udp, ttl);

pub fn names() -> Vec<&'static str> {
    METHODS.iter().map(|method| method.name).collect()
}

/// The better of two tries: the first often waits for a neighbour to be found, or is the one packet that is lost.
async fn best_of_two<F: Future<Output = Result<Option<Duration>, String>>>(
    path: &Path,
    mut once: impl FnMut() -> F,
) -> Measurement {
    let mut times = Vec::new();
    for _ in 0..2 {
        path.wait_to_send().await;
        times.extend(once().await?);
    }
    Ok(times.into_iter().min().map(|time| RoundTrip { time, partial: false }))
}
