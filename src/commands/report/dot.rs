//! The two trees in Graphviz's language.

use analysis::{Report, TreeRow};

use crate::display::{percent, thousands};

pub fn graph(report: &Report) -> String {
    let mut out = String::from(
        "digraph traffic {\n  rankdir=LR;\n  node [shape=box, style=\"rounded,filled\", fontname=Helvetica];\n",
    );
    tree("domains", "Domain tree", &report.domain_tree, report.lookups, &mut out);
    tree("addresses", "Address tree", &report.address_tree, report.lookups, &mut out);
    out + "}\n"
}

fn tree(id: &str, title: &str, rows: &[TreeRow], total: u64, out: &mut String) {
    *out += &format!("  subgraph cluster_{id} {{\n    label=\"{title}\"; fontname=Helvetica; color=gray;\n");
    let mut ancestors: Vec<usize> = Vec::new();
    for (at, row) in rows.iter().enumerate() {
        // Quotes in a name are escaped already, with backslashes, which Graphviz would act on; so too with `&`.
        let name = row.name.replace('\\', "\\\\").replace('&', "&amp;");
        let figures =
            format!("{} ({}), own {}", thousands(row.subtree), percent(row.subtree, total), thousands(row.own));
        let share = row.subtree as f64 / total.max(1) as f64;
        *out +=
            &format!("    {id}{at} [label=\"{name}\\n{figures}\", fillcolor=\"0.58 {:.2} 1\"];\n", 0.05 + 0.5 * share);
        ancestors.truncate(row.depth);
        if let Some(parent) = ancestors.last() {
            *out += &format!("    {id}{parent} -> {id}{at} [penwidth={:.1}];\n", 1.0 + 5.0 * share);
        }
        ancestors.push(at);
    }
    out.push_str("  }\n");
}
