//! Each call that version 1 had, with the form of its request and its reply there.
//!
//! The steps of a rollout are left out, so a push is refused until every running node is upgraded.

use std::sync::LazyLock;

use serde_json::{Value, json};

use super::Channel;
use super::shape::{Field, Shape};
use crate::{Call, authority, console, edge, history, node, probe, resolver, traffic};

pub struct Translation {
    pub call: &'static str,
    pub channel: Channel,
    pub request: Shape,
    pub reply: Shape,
}

/// The first entry that fits a request is used, so one with a longer path comes before one with the start of that path.
pub static CALLS: LazyLock<Vec<Translation>> = LazyLock::new(|| {
    let mut table = Table::default();
    table.add_node();
    table.add_authority();
    table.add_edge();
    table.add_other_roles();
    table.0
});

#[derive(Default)]
struct Table(Vec<Translation>);

impl Table {
    fn between_nodes<C: Call>(&mut self, request: Shape, reply: Shape) {
        self.0.push(Translation { call: C::NAME, channel: Channel::BetweenNodes, request, reply });
    }

    fn on_socket<C: Call>(&mut self, request: Shape, reply: Shape) {
        self.0.push(Translation { call: C::NAME, channel: Channel::ControlSocket, request, reply });
    }

    /// A request for one role, which went between nodes under the tag `local`.
    fn on_both<C: Call>(&mut self, request: Shape, reply: Shape) {
        self.on_socket::<C>(request.clone(), reply.clone());
        self.between_nodes::<C>(request.under("local"), reply);
    }

    fn add_node(&mut self) {
        let whole_status = Shape::Word { word: "status", today: json!({ "whole": true }) };
        let census_logs = Shape::Tuple(vec![field("logs", rows(&["name", "text"])), field("notes", Shape::Same)]);
        let census_logs = census_logs.under("census_logs");
        self.between_nodes::<node::Ping>(word("ping"), word("done"));
        self.between_nodes::<node::GetOwnStatus>(same("status"), same("status"));
        self.between_nodes::<node::GetOwnStatus>(whole_status.under("local"), same("status"));
        self.on_socket::<node::GetNetworkStatus>(word("status"), same("status"));
        self.on_socket::<node::Forget>(Shape::OnlyField("node").under("cluster.forget"), word("done"));
        self.between_nodes::<node::CatchUpOnPlan>(word("plan").under("catch_up"), word("done"));
        self.between_nodes::<node::ReadCensusLogs>(word("census_logs"), census_logs.clone());
        self.on_socket::<node::GatherCensusLogs>(word("census_logs").under("cluster"), census_logs);
        self.on_socket::<history::Settle>(same("cluster.settle"), word("done"));
        self.between_nodes::<history::HandIn>(same("flush"), word("done"));
        self.between_nodes::<history::GetWrittenPosition>(word("taken"), same("console"));
    }

    fn add_authority(&mut self) {
        self.between_nodes::<authority::ExplainHere>(same("local.explain"), same("explanation"));
        self.on_both::<authority::Explain>(same("explain"), same("explanation"));
        self.on_both::<authority::Preview>(same("preview"), same("preview"));
        self.on_both::<authority::Drain>(same("drain"), same("drains"));
        self.on_both::<authority::Undrain>(same("undrain"), same("drains"));
        self.between_nodes::<authority::CatchUpOnDrains>(word("drains").under("catch_up"), word("done"));
        self.between_nodes::<authority::CatchUpOnZones>(word("zones").under("catch_up"), word("done"));
        self.between_nodes::<authority::Forwarded>(same("local.answer"), same("answer"));
    }

    fn add_edge(&mut self) {
        let published = tuple(&["version", "is_new"]).under("published");
        let held_files = rows(&["hash", "held_bytes"]);
        let no_reach = json!({ "edges": 0, "unreached": [] });
        let uploaded_by_command = Shape::Constant(json!({ "changed": { "reply": "uploaded", "reach": no_reach } }));
        self.between_nodes::<edge::ApplyPurge>(same("purge"), same("edge.purged"));
        self.on_socket::<edge::PurgeEverywhere>(same("edges.purge"), changed(same("purged")));
        self.between_nodes::<edge::UploadPieces>(same("change_content.upload"), word("uploaded").under("edge"));
        self.on_socket::<edge::UploadPieces>(same("edges.upload"), uploaded_by_command);
        self.between_nodes::<edge::ChangeFolder>(same("change_content"), published.clone().under("edge"));
        self.on_socket::<edge::ChangeFolderEverywhere>(same("edges"), changed(published));
        self.between_nodes::<edge::AwaitFolder>(Shape::OnlyField("url").under("await_content"), same("verdict"));
        self.on_socket::<edge::AwaitEdges>(Shape::OnlyField("url").under("cluster.await_edges"), same("reach"));
        self.on_both::<edge::Prefill>(same("edge.prefill"), same("edge.prefill"));
        self.on_both::<edge::GetPrefillProgress>(
            Shape::OnlyField("id").under("edge.prefill_progress"),
            same("edge.prefill"),
        );
        self.on_both::<edge::FindLacking>(
            Shape::OnlyField("hashes").under("edge.lacking"),
            held_files.clone().under("edge.lacking"),
        );
        self.on_both::<edge::ListFiles>(same("edge.files"), same("edge.files"));
        self.on_both::<edge::ListVersions>(same("edge.versions"), same("edge.versions"));
        self.on_both::<edge::ReadAccessLog>(same("edge.log"), same("edge.log"));
        self.between_nodes::<edge::ReadPieces>(held_files.under("local.edge.mirror.read"), same("edge.mirror.pieces"));
        self.between_nodes::<edge::ListPushed>(
            same("local.edge.mirror.shelf"),
            rows(&["name", "upload"]).under("edge.mirror.shelf"),
        );
        self.between_nodes::<edge::ReadPushed>(same("local.edge.mirror.read_pushed"), same("edge.mirror.base64"));
        self.between_nodes::<edge::ExpectChallenge>(same("local.edge.mirror.prove"), word("done").under("edge.mirror"));
    }

    fn add_other_roles(&mut self) {
        self.between_nodes::<resolver::GetResolverStatus>(word("resolver").under("local"), same("resolver"));
        self.on_both::<resolver::ListCache>(same("cache.list"), same("cache"));
        self.on_both::<resolver::ExplainCache>(same("cache.explain"), same("cache"));
        self.on_both::<resolver::FlushCache>(same("cache.flush"), same("flushed"));
        self.on_both::<traffic::GetReport>(same("traffic.report"), same("traffic"));
        self.on_both::<traffic::GetTable>(same("traffic.table"), same("table"));
        self.on_both::<traffic::SaveDays>(word("save_days").under("traffic"), same("days_saved"));
        self.on_both::<traffic::CountKinds>(word("kinds").under("traffic"), rows(&["kind", "lookups"]).under("kinds"));
        self.on_both::<traffic::ListRecent>(word("recent").under("traffic"), same("recent"));
        self.on_both::<probe::PageRequest>(same("page"), same("page"));
        self.on_both::<console::RunOperation>(same("console.call"), same("console"));
        self.on_both::<console::Push>(same("console.push"), same("console"));
        self.on_both::<console::GetUsage>(same("console.usage"), same("console"));
    }
}

/// Today's message as it is, under the tags of `path`.
fn same(path: &'static str) -> Shape {
    Shape::Same.under(path)
}

/// A bare word, for a message that has no content.
fn word(word: &'static str) -> Shape {
    Shape::Word { word, today: Value::Null }
}

fn field(name: &'static str, shape: Shape) -> Field {
    Field { name, old_name: name, shape }
}

fn tuple(names: &[&'static str]) -> Shape {
    Shape::Tuple(names.iter().map(|name| field(name, Shape::Same)).collect())
}

/// A list of objects with these fields, each of which was an array.
fn rows(names: &[&'static str]) -> Shape {
    Shape::List(Box::new(tuple(names)))
}

/// The reply to a change that went to every edge.
fn changed(result: Shape) -> Shape {
    Shape::Object(vec![Field { name: "result", old_name: "reply", shape: result }, field("reach", Shape::Same)])
        .under("changed")
}
