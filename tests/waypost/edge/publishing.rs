use std::fs;

use serde_json::json;

use super::world::*;

#[test]
fn a_folder_is_published_changed_trimmed_and_rolled_back() {
    let edge = Edge::with("");
    let video = noise(1, 2 * MIB);
    for (name, content) in
        [("index.html", "one"), ("docs/index.html", "docs"), ("a b/é.css", "style"), (".env", "secret"), ("empty", "")]
    {
        edge.folder.write(&format!("site/{name}"), content);
    }
    edge.folder.write("site/v.mp4", &video);
    std::os::unix::fs::symlink("../waypost.toml", edge.folder.0.path().join("site/out")).unwrap();
    let first = edge.run("publish site @/");
    assert_eq!([&first["version"], &first["files"], &first["sent_files"]], [1, 5, 5]);
    let home = edge.get("/");
    let style = edge.get("/a%20b/%C3%A9.css?v=1");
    assert_eq!((home.text(), style.text(), style.field("content-type")), ("one", "style", "text/css; charset=utf-8"));
    assert_eq!(edge.get("/docs?x").field("location"), "./docs/?x");
    assert!(edge.ask("/v.mp4", "Range: bytes=1000-").body == video[1000..]);
    assert_eq!(
        ["/.env", "/out", "/absent", "/empty"].map(|path| edge.get(path).word().to_owned()),
        ["404", "404", "404", "200"]
    );
    assert_eq!(
        [edge.ask("/", &format!("If-None-Match: {}", home.field("etag"))).word(), edge.put("/", "", "x").word()],
        ["304", "405"]
    );
    assert_eq!(edge.run("publish site @")["changed"], false);

    edge.folder.write("site/index.html", "two");
    let second = edge.run("publish site @/");
    assert_eq!([&second["version"], &second["sent_bytes"]], [2, 3]);
    let since = format!("If-Modified-Since: {}", edge.get("/").field("last-modified"));
    assert_eq!(edge.run("published remove @/docs")["files"], 4);
    assert_eq!([edge.get("/docs/").word(), edge.get("/").text()], ["404", "two"]);
    assert_eq!(edge.run("published list @/a%20b")["files"][0]["path"], "cdn.example.test/a b/é.css");

    let edge = Edge::start(edge.crash());
    assert_eq!(edge.run("published rollback @")["version"], 2);
    assert_eq!(edge.run("published rollback @/ --to 1")["version"], 1);
    assert_eq!([edge.ask("/", &since).text(), edge.get("/docs/").text()], ["one", "docs"]);
    let versions = edge.run("published versions")["versions"].take();
    assert_eq!(
        versions.as_array().unwrap().iter().map(|one| one["current"] == true).collect::<Vec<_>>(),
        [true, false, false]
    );
}

#[test]
fn an_interrupted_upload_resumes_and_a_wrong_one_changes_nothing() {
    let edge = Edge::with("");
    let content = noise(2, MIB);
    edge.folder.write("site/a", &content);
    let hash = blake3::hash(&content).to_string();
    let part = format!("data/published/files/{}/{hash}.part", &hash[..2]);
    edge.folder.write(&part, noise(3, 1000));
    let ran = edge.folder.run("publish site http://cdn.example.test/");
    assert_eq!((ran.code, ran.stderr.contains("does not match its hash")), (1, true), "{}", ran.stderr);
    assert_eq!(edge.run("published versions"), json!({ "versions": [] }));

    edge.folder.write(&part, &content[..1000]);
    assert_eq!(edge.run("publish site @/")["sent_bytes"], MIB - 1000);
    assert!(edge.get("/a").body == content);
}

#[test]
fn published_files_lie_over_an_origin_and_old_versions_are_cleared_away() {
    let origin = Origin::new(|_, _| response(200, "", "origin"));
    let edge = Edge::before(&origin);
    for version in 0..12 {
        edge.folder.write("site/a", version.to_string());
        edge.run("publish site @/files");
    }
    assert_eq!(
        [edge.get("/files/a").text(), edge.get("/files/b").text(), edge.get("/a").text()],
        ["11", "origin", "origin"]
    );
    let folders = fs::read_dir(edge.folder.0.path().join("data/published/files")).unwrap();
    let blobs: usize = folders.map(|folder| folder.unwrap().path().read_dir().unwrap().count()).sum();
    assert_eq!(blobs, 20, "ten versions, each with a listing and a file");
    assert!(
        edge.folder.run("published rollback cdn.example.test/files --to 2").stderr.contains("those kept are 3, 4,")
    );
}
