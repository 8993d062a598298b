//! Who answers each type of call at this node. A call within the node is handed over as it is, and is never encoded.

use std::any::Any;
use std::collections::BTreeMap;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use net::Spawner;
use parking_lot::Mutex;
use protocol::envelope::{self, Request};
use protocol::{Access, Call, CallError, Searched};
use serde_json::Value;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, mpsc, oneshot};

/// How many calls of one type may be under way. Past this, the next are refused as [`CallError::Busy`].
const MAX_UNDER_WAY: usize = 4096;

#[derive(Default)]
pub struct Handlers {
    registry: Mutex<Registry>,
    registry_changed: Notify,
}

#[derive(Default)]
struct Registry {
    by_call_name: BTreeMap<&'static str, Arc<dyn AnyQueue>>,
    /// Every role has started, so a call that has no handler will not get one.
    is_complete: bool,
}

/// The way to the task that answers calls of one type. The task owns the role's state, so that the bus, which every
/// role holds, keeps no role alive.
struct Queue<C: Call> {
    calls: mpsc::UnboundedSender<Queued<C>>,
    /// Bounds the queue and the calls that are being answered, together.
    permits: Arc<Semaphore>,
}

struct Queued<C: Call> {
    call: C,
    caller: oneshot::Sender<Result<C::Reply, CallError>>,
    permit: OwnedSemaphorePermit,
}

/// A [`Queue`] of any type of call, for calls that arrive as JSON.
trait AnyQueue: Any + Send + Sync {
    fn access(&self) -> Access;
    fn call_with_json(&self, body: Value) -> BoxFuture<'_, Result<Value, CallError>>;
}

impl<C: Call> Queue<C> {
    async fn call(&self, call: C) -> Result<C::Reply, CallError> {
        let permit = self.permits.clone().try_acquire_owned().map_err(|_| CallError::Busy)?;
        let (caller, reply) = oneshot::channel();
        self.calls.send(Queued { call, caller, permit }).map_err(|_| CallError::Stopping)?;
        reply.await.map_err(|_| CallError::Stopping)?
    }
}

impl<C: Call> AnyQueue for Queue<C> {
    fn access(&self) -> Access {
        C::ACCESS
    }

    fn call_with_json(&self, body: Value) -> BoxFuture<'_, Result<Value, CallError>> {
        Box::pin(async move { envelope::to_json(&self.call(envelope::from_json(body)?).await?) })
    }
}

impl Handlers {
    pub fn register<C, F>(&self, tasks: &Spawner, answer: impl Fn(C) -> F + Send + 'static)
    where
        C: Call,
        F: Future<Output = Result<C::Reply, CallError>> + Send + 'static,
    {
        let (calls, mut queued) = mpsc::unbounded_channel::<Queued<C>>();
        let spawner = tasks.clone();
        tasks.spawn(C::NAME, async move {
            while let Some(Queued { call, caller, permit }) = queued.recv().await {
                let answering = AssertUnwindSafe(answer(call)).catch_unwind();
                let supervisor = spawner.supervisor().clone();
                spawner.spawn_brief(C::NAME, async move {
                    let result = answering.await.unwrap_or_else(|_panic| {
                        supervisor.count_failure(C::NAME);
                        Err(CallError::failed("the node had an internal error; its log says more"))
                    });
                    // A caller that has given up needs no reply.
                    let _ = caller.send(result);
                    drop(permit);
                });
            }
        });
        let queue = Queue { calls, permits: Arc::new(Semaphore::new(MAX_UNDER_WAY)) };
        self.registry.lock().by_call_name.insert(C::NAME, Arc::new(queue));
        self.registry_changed.notify_waiters();
    }

    pub fn declare_complete(&self) {
        self.registry.lock().is_complete = true;
        self.registry_changed.notify_waiters();
    }

    pub async fn call<C: Call>(&self, call: C) -> Result<C::Reply, CallError> {
        let queue = self.find(C::NAME).await.and_then(|queue| (queue as Arc<dyn Any + Send + Sync>).downcast().ok());
        let queue: Arc<Queue<C>> = queue.ok_or_else(|| match C::ROUTE.roles().first() {
            Some(&role) => CallError::NoRole { role, searched: Searched::OneNode },
            None => envelope::unknown_call(C::NAME),
        })?;
        queue.call(call).await
    }

    /// Answers another node's call, which came by the subject of `access`.
    pub async fn call_from_peer(&self, request: Request, access: Access) -> Result<Value, CallError> {
        let queue = self.find(&request.call).await.ok_or_else(|| envelope::unknown_call(&request.call))?;
        if queue.access() == Access::Command && access != Access::Command {
            return Err(CallError::Bus("that must come as a command".into()));
        }
        queue.call_with_json(request.body).await
    }

    async fn find(&self, call_name: &str) -> Option<Arc<dyn AnyQueue>> {
        loop {
            let changed = self.registry_changed.notified();
            {
                let registry = self.registry.lock();
                let queue = registry.by_call_name.get(call_name);
                if queue.is_some() || registry.is_complete {
                    return queue.cloned();
                }
            }
            changed.await;
        }
    }
}
