//! Calls to the edges, for the operations on hosts, files and prefills.

use protocol::edge::Everywhere;
use protocol::{Call, NodeReply, RefusalKind, Role};

use crate::caller::Caller;
use crate::problem::{Problem, Reader, Result, SOME_EDGES_ARE_AWAY};

/// Fails unless some edge can be asked.
pub fn require_one(caller: &Caller) -> Result<()> {
    let node = &caller.app.node;
    if node.bus.roster().with_role(Role::Edge).is_empty() {
        return Err(Problem::of_call(node.bus.no_role(Role::Edge), caller.reader()));
    }
    Ok(())
}

/// Makes a change that every edge is to have. It is an error if some edge lacks it for now.
pub fn change_all<T, C: Call<Reply = Everywhere<T>>>(caller: &Caller, call: C) -> Result<Everywhere<T>> {
    let changed = caller.ask(call).map_err(|problem| problem.blaming("url"))?;
    let Some(shortfall) = changed.reach.shortfall() else { return Ok(changed) };
    let shortfall = if caller.reader() == Reader::Provider { &shortfall } else { SOME_EDGES_ARE_AWAY };
    Err(Problem::unavailable(format!("it is done at {} of the edges, but {shortfall}", changed.reach.edges)))
}

pub struct EdgeReply<T> {
    pub node: String,
    pub reply: T,
}

/// The replies of the live edges that take the call. It is an error if none does.
pub fn ask_each<C: Call>(caller: &Caller, call: C) -> Result<Vec<EdgeReply<C::Reply>>> {
    let node = &caller.app.node;
    let mut edges = node.bus.roster().live_with_role(Role::Edge);
    if edges.is_empty() {
        // One that was silent may be back.
        edges = node.bus.roster().with_role(Role::Edge);
    }
    let mut replies = Vec::new();
    let mut errors = Vec::new();
    for NodeReply { node, result } in node.wait_for(node.bus.call_each(&edges, call)) {
        match result {
            Ok(reply) => replies.push(EdgeReply { node, reply }),
            Err(error) => errors.push(error),
        }
    }
    if !replies.is_empty() {
        return Ok(replies);
    }
    // An edge that serves the host knows best what is wrong.
    let error = errors.into_iter().min_by_key(|error| error.is_refusal(RefusalKind::HostNotServed));
    Err(Problem::of_call(error.unwrap_or_else(|| node.bus.no_role(Role::Edge)), caller.reader()))
}
