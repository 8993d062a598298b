//! `/api/v1/`. Each operation is a function from a caller and an input to a result; `routes` lists them.

pub mod accounts;
pub mod audiences;
pub mod billing;
pub mod common;
pub mod consequences;
pub mod delivery;
mod export;
pub mod figures;
mod handover;
pub mod input;
pub mod logins;
pub mod network;
pub mod openapi;
pub mod page_check;
pub mod plan;
pub mod prefills;
pub mod published;
mod routes;
pub mod traffic;
pub mod version;
pub mod withheld;

use std::sync::LazyLock;

pub use export::download;
use hyper::Method;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::caller::Caller;
use crate::problem::{Problem, Result};

pub const ROOT: &str = "/api/v1";
const MAX_AUDITED_CHARS: usize = 300;
/// Never in the audit log: secrets, and what may hold some.
const UNAUDITED: [&str; 5] = ["password", "old_password", "files", "settings", "base"];

pub static OPERATIONS: LazyLock<Vec<Operation>> = LazyLock::new(routes::all);

/// What operations keep between requests.
#[derive(Default)]
pub struct Work {
    prefills: prefills::Jobs,
    page_checks: page_check::Running,
    report: traffic::KeptReport,
    audiences: audiences::KeptResults,
}

type Run = Box<dyn Fn(&Caller, Value) -> Result<Value> + Send + Sync>;

pub struct Operation {
    pub id: &'static str,
    pub method: Method,
    /// A segment in braces is a part of the input.
    pub path: &'static str,
    pub summary: &'static str,
    /// What a page says once it is done. Those that have this change something, and are audited.
    pub done: Option<&'static str>,
    /// With all its parts in place.
    pub input: Value,
    output: fn(&mut SchemaGenerator) -> Schema,
    run: Run,
}

pub fn by_id(id: &str) -> Result<&'static Operation> {
    OPERATIONS.iter().find(|operation| operation.id == id).ok_or(Problem::missing("operation"))
}

impl Operation {
    fn new<In, Out>(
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
            run: Box::new(move |caller, value| {
                serde_json::to_value(run(caller, input::read(value)?)?).map_err(Problem::internal)
            }),
        }
    }

    fn done(self, done: &'static str) -> Self {
        Self { done: Some(done), ..self }
    }

    pub fn call(&self, caller: &Caller, input: Value) -> Result<Value> {
        input::refuse_unknown(&self.input, &input, "")?;
        let detail = self.done.map(|_| audited(&input));
        let account = caller.account_id().or(input["account"].as_i64());
        let result = (self.run)(caller, input)?;
        detail.inspect(|detail| caller.app.audit(account, [&caller.name, &caller.address, self.id, detail]));
        Ok(result)
    }
}

fn audited(input: &Value) -> String {
    fn shown(value: &Value) -> Value {
        match value {
            Value::Object(table) => table
                .iter()
                .filter(|(key, _)| !UNAUDITED.contains(&key.as_str()))
                .map(|(key, value)| (key.clone(), shown(value)))
                .collect(),
            Value::Array(items) => items.iter().take(20).map(shown).collect(),
            other => other.clone(),
        }
    }
    let text = shown(input).as_object().map(::plan::settings::pairs).unwrap_or_default();
    ::input::printable(&text).chars().take(MAX_AUDITED_CHARS).collect()
}
