//! The calls that the command line makes: each is put on the bus, and what it changes is recorded in the audit log.

use std::sync::Arc;

use bus::Bus;
use protocol::envelope::{self, Request};
use protocol::{Call, CallError, Command, Effect, authority, console, edge, gradual, history, node, resolver, traffic};
use serde_json::Value;
use tokio::net::unix::UCred;

use crate::audit::Auditor;

#[derive(Clone)]
pub struct Commands {
    bus: Bus,
    auditor: Arc<Auditor>,
}

impl Commands {
    pub fn new(bus: &Bus, auditor: &Arc<Auditor>) -> Self {
        Self { bus: bus.clone(), auditor: auditor.clone() }
    }

    /// `caller` is the process at the other end of the control socket.
    pub async fn run(&self, request: Request, caller: UCred) -> Result<Value, CallError> {
        macro_rules! run_one_of {
            ($($command:ty),+ $(,)?) => {
                match request.call.as_str() {
                    $(<$command>::NAME => Box::pin(self.run_as::<$command>(request, caller)).await,)+
                    other => Err(envelope::unknown_call(other)),
                }
            };
        }
        run_one_of!(
            node::GetNetworkStatus,
            node::GetOwnStatus,
            node::GatherCensusLogs,
            node::Forget,
            authority::Explain,
            authority::ExplainHere,
            authority::Preview,
            authority::Drain,
            authority::Undrain,
            gradual::DrainFor,
            gradual::CancelDrain,
            gradual::StartShift,
            gradual::CancelShift,
            edge::PurgeEverywhere,
            edge::Prefill,
            edge::GetPrefillProgress,
            edge::FindLacking,
            edge::UploadPieces,
            edge::ChangeFolderEverywhere,
            edge::AwaitEdges,
            edge::ListFiles,
            edge::ListVersions,
            resolver::ListCache,
            resolver::ExplainCache,
            resolver::FlushCache,
            traffic::GetReport,
            traffic::GetTable,
            traffic::SaveDays,
            history::Settle,
            console::RunOperation,
            console::Push,
            console::PushByDigest,
        )
    }

    async fn run_as<C: Command>(&self, request: Request, caller: UCred) -> Result<Value, CallError> {
        let command: C = envelope::from_json(request.body)?;
        let change = command.audited_change();
        let result = match &request.node {
            Some(node) => self.bus.call_at(node, command).await,
            None => self.bus.call(command).await,
        };
        let effect = match &result {
            Ok(reply) => C::effect(reply),
            Err(error) if error.may_take_effect() => Effect::Partial(error.to_string()),
            Err(_) => Effect::Nothing,
        };
        let reply = result.and_then(|reply| envelope::to_json(&reply));
        match (change, effect) {
            (None, _) | (_, Effect::Nothing) => {}
            (Some(change), Effect::Complete) => self.auditor.record_command(caller, change, None).await,
            (Some(change), Effect::Partial(shortfall)) => {
                self.auditor.record_command(caller, change, Some(shortfall)).await
            }
        }
        reply
    }
}
