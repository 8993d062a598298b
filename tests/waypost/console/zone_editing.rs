//! A zone's text in the editor.

use serde_json::json;

use super::filling::Form;
use super::world::*;
use crate::support::dns::ask;

const EDITOR: &str = "/plan/zone/b.test";
const START: &str = "@ SOA ns1 hostmaster ( 1 ; serial\n 2h 30m 2w 5m )\n@ NS ns1\nns1 A 127.0.0.1\n";

fn store(world: &World, text: &str) {
    let zone = json!([{ "kind": "zone", "name": "b.test", "settings": { "file": "z" }, "files": { "z": text } }]);
    let (status, reply) = world.admin.put_all(zone);
    assert_eq!(status, 200, "{reply}");
}

/// Makes the form live, and returns the stored text and the lines that the review has marked.
#[track_caller]
fn save(world: &World, admin: &mut Visitor, form: &Form) -> (String, usize) {
    let review = form.with("step", "review").send(admin);
    let marked = review.text().matches("<ins>").count() + review.text().matches("<del>").count();
    assert_eq!(Form::within(&review, EDITOR, "Make it live").with("step", "apply").send(admin).word(), "303");
    (world.admin.get(EDITOR)["files"]["z"].as_str().unwrap().into(), marked)
}

#[test]
fn an_added_record_lands_in_the_zone_with_the_zones_ttl_however_the_text_ends() {
    let world = World::with("");
    let mut admin = world.visitor();
    let www = "www      A     127.0.0.9\n";
    let cases = [
        ("$TTL 1h\n", "", www.into()),
        ("$TTL 1h\n", "$ORIGIN lab.b.test.\nhost A 127.0.0.2\n", format!("$ORIGIN b.test.\n{www}")),
        (
            "$TTL 1h\n",
            "$origin lab ; relative\nhost A 127.0.0.2\n  TXT ( a\n b ) ; end",
            format!("\n$ORIGIN b.test.\n{www}"),
        ),
        ("$TTL 1h\n", "$ORIGIN lab\nhost A 127.0.0.2\n$ORIGIN B.test.\n; $ORIGIN lab\n\n", www.into()),
        ("$TTL 1h\n", "$TTL 5\nhost A 127.0.0.2\n", "www 1h   A     127.0.0.9\n".into()),
        ("", "host 5 A 127.0.0.2\n", "www 5m   A     127.0.0.9\n".into()),
    ];
    for (top, end, added) in cases {
        let text = format!("{top}{START}{end}");
        store(&world, &text);
        let form = Form::open(&mut admin, EDITOR, "Review").with("record.name", "www").with("record.data", "127.0.0.9");
        let extended = form.with("step", "more").then(&mut admin, "Review");
        let (stored, _) = save(&world, &mut admin, &extended);
        assert_eq!(stored, text + &added);
        assert_eq!(ask(world.node.dns, "www.b.test", None), "127.0.0.9");
    }

    let form = Form::open(&mut admin, EDITOR, "Review").with("record.data", "127.0.0.8");
    save(&world, &mut admin, &form.with("record.name", "shop.b.test"));
    assert_eq!(ask(world.node.dns, "shop.b.test", None), "127.0.0.8");
    let form = Form::open(&mut admin, EDITOR, "Review").with("record.data", "127.0.0.8").with("step", "more");
    assert_eq!(form.with("record.name", ";www").send(&mut admin).word(), "422");
}

#[test]
fn an_edit_of_one_line_changes_one_line_whatever_the_line_ends() {
    let world = World::with("");
    let mut admin = world.visitor();
    let plain = format!("$TTL 1h\n{START}www A 127.0.0.2\nlast A 127.0.0.3\n");
    let windows = plain.replace('\n', "\r\n");
    let texts = [
        windows.clone(),
        format!("\u{feff}{windows}"),
        format!("{windows}\x1a"),
        windows.trim_end().into(),
        plain.replacen('\n', "\r\n", 3),
        plain.replace('\n', "\r"),
        plain,
    ];
    for text in texts {
        store(&world, &text);
        let form = Form::open(&mut admin, EDITOR, "Review");
        assert!(form.with("step", "review").send(&mut admin).text().contains("That would change nothing"), "{text:?}");
        let edited = form.with("records", &form.get("records").replace("127.0.0.2", "127.0.0.4"));
        assert_eq!(save(&world, &mut admin, &edited), (text.replace("127.0.0.2", "127.0.0.4"), 2));
    }

    store(&world, &windows);
    let form = Form::open(&mut admin, EDITOR, "Review").with("record.data", "127.0.0.9");
    assert_eq!(save(&world, &mut admin, &form), (format!("{windows}@        A     127.0.0.9\r\n"), 1));
}
