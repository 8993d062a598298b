//! Publishing files through the console.

use data_encoding::BASE64;
use serde_json::{Value, json};

use super::world::*;

const HOST: &str = "files.example.test";

fn world_with_a_host() -> World {
    World::with(&format!("{EDGE}[origin.'{HOST}']\n"))
}

fn files(paths: &[&str]) -> Value {
    paths.iter().map(|path| json!({ "path": path, "base64": BASE64.encode(path.as_bytes()) })).collect()
}

#[test]
fn hidden_files_are_left_out_with_a_warning_when_that_is_asked_for() {
    let world = world_with_a_host();
    let chosen = files(&["index.html", ".env", ".git/HEAD", ".git/config", ".well-known/security.txt"]);
    let published = world.admin.ok("POST /published", json!({ "url": HOST, "files": chosen, "skip_hidden": true }));
    assert_eq!(published["warnings"], json!(["`.env` is left out: it is hidden", "`.git` is left out: it is hidden"]));
    assert_eq!(world.fetch(HOST, "/.env").word(), "404");
    assert_eq!(world.fetch(HOST, "/.well-known/security.txt").word(), "200");

    world.admin.ok("POST /published", json!({ "url": HOST, "files": files(&[".htaccess"]) }));
    assert_eq!(world.fetch(HOST, "/.htaccess").word(), "200");
}

#[test]
fn two_files_of_one_path_are_refused() {
    let world = world_with_a_host();
    let (status, problem) = world.admin.call("POST /published", json!({ "url": HOST, "files": files(&["a", "a"]) }));
    assert_eq!(status, 422, "{problem}");
    assert_eq!(world.fetch(HOST, "/a").word(), "404");
}
