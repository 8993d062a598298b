//! Lists as CSV: whole, and with cells that a spreadsheet leaves as they are.

use serde_json::{Value, json};

use super::world::{World, service};

#[test]
fn a_long_list_is_downloaded_whole_from_its_page_and_from_the_api() {
    let world = World::with("");
    let entry = |number| json!({ "kind": "service", "name": format!("s{number}.example.test"), "settings": service("127.0.0.1") });
    assert_eq!(world.admin.put_all((0..1200).map(entry).collect()).0, 200);
    let mut visitor = world.visitor();
    for (operation, route) in [("list_services", "/services"), ("list_entries", "/plan")] {
        let total = world.admin.get(route)["total"].as_u64().unwrap() as usize;
        let file = visitor.get(&format!("/download/{operation}?limit=1000"));
        let rows: Vec<_> = csv::Reader::from_reader(&file.body[..]).records().map(Result::unwrap).collect();
        assert!(total >= 1200 && rows.len() == total, "{route}: {} of {total}", rows.len());
        let of_api = world.admin.raw(&format!("GET {route}"), "Accept: text/csv", &Value::Null);
        assert_eq!(of_api.text().lines().count(), 1 + total, "{route}");
    }
}

#[test]
fn a_list_longer_than_one_reading_is_downloaded_with_each_row_once() {
    let world = World::with("");
    world.admin.token_for(json!({ "name": "first", "role": "admin" }));
    let database = rusqlite::Connection::open(world.folder.0.path().join("data/console/console.sqlite")).unwrap();
    database.busy_timeout(crate::support::PATIENCE).unwrap();
    let mut columns = database.prepare("SELECT name FROM pragma_table_info('audit') WHERE pk = 0").unwrap();
    let columns: Vec<String> = columns.query_map([], |row| row.get(0)).unwrap().map(Result::unwrap).collect();
    let copies = columns.join(", ").replace("detail", "'row ' || number");
    let fill = format!(
        "WITH RECURSIVE numbers(number) AS (VALUES (1) UNION ALL SELECT number + 1 FROM numbers WHERE number < 100500)
         INSERT INTO audit ({}) SELECT {copies} FROM numbers, (SELECT * FROM audit LIMIT 1)",
        columns.join(", ")
    );
    database.execute(&fill, []).unwrap();
    let file = world.admin.raw("GET /audit", "Accept: text/csv", &Value::Null);
    let rows: Vec<&str> = file.text().lines().filter(|row| row.contains("row ")).collect();
    assert_eq!((rows.len(), rows.iter().collect::<std::collections::HashSet<_>>().len()), (100_500, 100_500));
}

#[test]
fn no_cell_is_a_formula_or_loses_its_sign() {
    let world = World::with("");
    let names = ["=1+1", "@SUM(A1)", "+4930123456", "-inf", "＝1+1"];
    for name in names {
        world.admin.token_for(json!({ "name": name, "role": "admin" }));
    }
    let file = world.admin.raw("GET /tokens", "Accept: text/csv", &Value::Null);
    for name in names {
        assert!(file.text().contains(&format!(",'{name},")), "{name}: {}", file.text());
    }
}

#[test]
fn a_body_of_millions_of_values_is_refused_before_it_is_parsed() {
    let world = World::with("");
    let body = format!("{{\"put\":[{}1]}}", "1,".repeat(4_100_000));
    let fields = format!("Authorization: Bearer {}", world.admin.token);
    let reply = super::world::send(world.admin.address, "POST /api/v1/revisions", &fields, &body);
    assert!(reply.word() == "413" && reply.text().contains("limit"), "{}", reply.text());
}
