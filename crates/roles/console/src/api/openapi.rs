//! The API's description, made from its operations.

use hyper::Method;
use schemars::generate::SchemaSettings;
use serde_json::{Map, Value, json};

use super::{OPERATIONS, Operation, ROOT};
use crate::problem::Problem;

pub fn document() -> Value {
    let settings = SchemaSettings::draft2020_12()
        .for_serialize()
        .with(|settings| settings.definitions_path = "/components/schemas".into());
    let mut generator = settings.into_generator();
    let mut paths = json!({});
    let problem = json!({ "application/problem+json": { "schema": generator.subschema_for::<Problem>() } });
    for operation in OPERATIONS.iter() {
        let schema = (operation.output)(&mut generator);
        let media_type = if schema.as_value()["type"] == "string" { "text/plain" } else { "application/json" };
        let mut described = input(operation);
        described["operationId"] = operation.id.into();
        described["summary"] = operation.summary.into();
        described["responses"] = json!({
            "200": { "description": "Done", "content": { media_type: { "schema": schema } } },
            "default": { "description": "Refused, or failed", "content": problem },
        });
        paths[format!("{ROOT}{}", operation.path)][operation.method.as_str().to_lowercase()] = described;
    }
    json!({
        "openapi": "3.1.0",
        "info": {
            "title": "Waypost",
            "version": env!("CARGO_PKG_VERSION"),
            "description": "A customer's token sees only its account's domains. Any list is also given as CSV, with `Accept: text/csv`.",
        },
        "security": [{ "token": [] }],
        "paths": paths,
        "components": {
            "schemas": generator.take_definitions(true),
            "securitySchemes": { "token": { "type": "http", "scheme": "bearer" } },
        },
    })
}

/// What is not in the path is in the query of a GET, and else in the body.
fn input(Operation { method, path, input, .. }: &Operation) -> Value {
    let mut parameters = Vec::new();
    let mut body = Map::new();
    let mut required = Vec::new();
    for (name, schema) in input["properties"].as_object().into_iter().flatten() {
        let is_required = input["required"].as_array().is_some_and(|names| names.iter().any(|needed| needed == name));
        let place = if path.contains(&format!("{{{name}}}")) { "path" } else { "query" };
        if place == "path" || method == Method::GET {
            parameters.push(json!({ "name": name, "in": place, "required": is_required, "schema": schema }));
        } else {
            body.insert(name.clone(), schema.clone());
            if is_required {
                required.push(name);
            }
        }
    }
    let mut described = json!({ "parameters": parameters });
    if !body.is_empty() {
        let schema =
            json!({ "type": "object", "properties": body, "required": required, "additionalProperties": false });
        described["requestBody"] =
            json!({ "required": !required.is_empty(), "content": { "application/json": { "schema": schema } } });
    }
    described
}
