//! The floor: Waypost's listener, sending each query straight back.

use std::net::{IpAddr, SocketAddr};

use listen::{Action, Activity, Responder, Sockets, TcpLimits};
use wire::Transport;

/// The argument that makes this program the echo server.
pub const ROLE: &str = "--echo";

struct Echo;

impl Responder for Echo {
    fn respond(&mut self, query: &[u8], _: IpAddr, _: Transport, out: &mut [u8]) -> Action {
        let Some(reply) = out.get_mut(..query.len()) else { return Action::Silence };
        reply.copy_from_slice(query);
        out[2] |= 0x80;
        Action::Reply(query.len())
    }
}

pub fn serve(address: SocketAddr) -> anyhow::Result<()> {
    let _listeners =
        Sockets::bind(&[address], 1)?.serve(Activity::new(TcpLimits::default()), std::iter::repeat_with(|| Echo))?;
    loop {
        std::thread::park();
    }
}
