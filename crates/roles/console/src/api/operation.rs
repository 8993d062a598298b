//! One operation of the API, as routes, pages and commands call it.

use hyper::{Method, StatusCode};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::audit::{self, Description};
use super::input;
use crate::caller::Caller;
use crate::problem::{Problem, Result};

type Run = Box<dyn Fn(&Caller, Value) -> Result<Value> + Send + Sync>;

pub struct Operation {
    pub id: &'static str,
    pub method: Method,
    /// A segment in braces is a part of the input.
    pub path: &'static str,
    pub summary: &'static str,
    /// What a page says once the operation is done. Only operations that change something have this, and are audited.
    pub done: Option<&'static str>,
    /// The JSON schema of the input, with no references.
    pub input: Value,
    pub(super) output: fn(&mut SchemaGenerator) -> Schema,
    run: Run,
}

/// An operation that changes something. It becomes an [`Operation`] only once it is given its words for the audit log.
pub(super) struct Unaudited<In, Out> {
    operation: Operation,
    run: fn(&Caller, In) -> Result<Out>,
}

/// Where the audit log gets its words for an operation.
pub(super) enum Audit<In, Out> {
    /// From the input, before the operation runs, while what it replaces or removes can still be read.
    Before(fn(&Caller, &In) -> Result<Description>),
    /// From the result.
    After(fn(&Caller, &Out) -> Result<Description>),
    /// From the result, for a change that may come many times a second. Its entry is written soon after, with others.
    Batched(fn(&Caller, &Out) -> Result<Description>),
    /// As for the command that does the same. Such a change can reach some nodes and not others, so it is also
    /// recorded when it fails for that reason.
    AsCommand(fn(&In) -> protocol::audit::NetworkChange),
}

impl Operation {
    /// An operation that only reads. `route` is its method and its path, as in "GET /nodes".
    pub(super) fn new<In, Out>(
        id: &'static str,
        route: &'static str,
        run: fn(&Caller, In) -> Result<Out>,
        summary: &'static str,
    ) -> Self
    where
        In: DeserializeOwned + JsonSchema + 'static,
        Out: Serialize + JsonSchema + 'static,
    {
        let (method, path) = route.split_once(' ').unwrap_or_default();
        Self {
            id,
            method: method.parse().unwrap_or_default(),
            path,
            summary,
            done: None,
            input: input::schema::<In>(),
            output: SchemaGenerator::subschema_for::<Out>,
            run: on_json(run),
        }
    }

    pub(super) fn change<In, Out>(
        id: &'static str,
        route: &'static str,
        run: fn(&Caller, In) -> Result<Out>,
        summary: &'static str,
    ) -> Unaudited<In, Out>
    where
        In: DeserializeOwned + JsonSchema + 'static,
        Out: Serialize + JsonSchema + 'static,
    {
        Unaudited { operation: Self::new(id, route, run, summary), run }
    }

    pub fn call(&self, caller: &Caller, input: Value) -> Result<Value> {
        input::refuse_unknown(&self.input, &input, "")?;
        (self.run)(caller, input)
    }
}

impl<In: DeserializeOwned + 'static, Out: Serialize + 'static> Unaudited<In, Out> {
    pub fn done(self, done: &'static str, audit: Audit<In, Out>) -> Operation {
        let Self { operation, run } = self;
        let id = operation.id;
        let audited = move |caller: &Caller, input: In| audit.run_and_record(caller, id, run, input);
        Operation { done: Some(done), run: on_json(audited), ..operation }
    }
}

impl<In, Out> Audit<In, Out> {
    fn run_and_record(
        &self,
        caller: &Caller,
        action: &'static str,
        run: fn(&Caller, In) -> Result<Out>,
        input: In,
    ) -> Result<Out> {
        match self {
            Self::Before(describe) => {
                // The operation's own refusal comes first, since it knows what the caller may be told.
                let description = describe(caller, &input);
                run(caller, input).inspect(|_| audit::record_described(caller, action, description))
            }
            Self::After(describe) => {
                run(caller, input).inspect(|result| audit::record_described(caller, action, describe(caller, result)))
            }
            Self::Batched(describe) => {
                run(caller, input).inspect(|result| audit::record_soon(caller, action, describe(caller, result)))
            }
            Self::AsCommand(describe) => {
                let change = describe(&input);
                let result = run(caller, input);
                let description = || audit::network::describe(&caller.app, &change, crate::clock::now());
                match &result {
                    Ok(_) => audit::record_described(caller, action, description()),
                    Err(problem) if problem.code() == StatusCode::SERVICE_UNAVAILABLE && !problem.is_role_absent => {
                        audit::record_described(
                            caller,
                            action,
                            description().map(|description| description.unfinished(&problem.detail)),
                        );
                    }
                    Err(_) => {}
                }
                result
            }
        }
    }
}

fn on_json<In: DeserializeOwned, Out: Serialize>(
    run: impl Fn(&Caller, In) -> Result<Out> + Send + Sync + 'static,
) -> Run {
    Box::new(move |caller, value| serde_json::to_value(run(caller, input::read(value)?)?).map_err(Problem::internal))
}

#[test]
fn only_reviews_and_page_checks_are_sent_by_post_without_being_changes() {
    for Operation { id, method, done, .. } in super::OPERATIONS.iter() {
        let only_reads = method == Method::GET || id.starts_with("review_") || *id == "check_page";
        assert_eq!(done.is_none(), only_reads, "{id}: what changes something is made by `Operation::change`");
    }
}
