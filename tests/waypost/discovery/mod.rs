//! Members that sources list, and hosts that are looked up.

mod api_server;
mod families;
mod files;
mod kubernetes;
mod lookups;
mod web;

use serde_json::Value;

use crate::support::dns::{WWW, ask};
use crate::support::node::{Folder, Node};
use crate::support::wait_until;

/// A service that gives out every member of the pool `web`, which has these sources.
pub fn pool(discover: &str) -> String {
    format!("[service.'www.example.test']\npools = ['web']\nanswers = 8\n[pool.web]\ndiscover = {discover}\n")
}

pub fn targets(addresses: &[&str]) -> String {
    format!("[{{\"targets\": {addresses:?}}}]")
}

#[track_caller]
fn await_answer(node: &Node, expected: &str) {
    wait_until(&format!("the answer is {expected:?}"), || ask(node.dns, WWW, None) == expected);
}

/// Waits until the first source's `field` in the status holds `text`.
#[track_caller]
fn await_source(folder: &Folder, field: &str, text: &str) {
    let has_text = |field: &Value| field.as_str().is_some_and(|said| said.contains(text));
    wait_until(&format!("its {field} is {text:?}"), || {
        has_text(&folder.json("status")["pools"][0]["sources"][0][field])
    });
}

/// Each server's name, site, tier and weight.
fn servers(folder: &Folder) -> Vec<String> {
    let line = |it: &Value| format!("{} {} {} {}", it["server"], it["site"], it["tier"], it["weight"]).replace('"', "");
    let mut lines: Vec<String> = folder.json("status")["servers"].as_array().unwrap().iter().map(line).collect();
    lines.sort();
    lines
}
