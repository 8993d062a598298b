use std::io::Write;

use super::world::*;
use crate::support::node::{BINARY, Folder};

fn site() -> Origin {
    Origin::new(|request, _| {
        let typed = |kind: &str, body: &str| response(200, &format!("{FRESH}\nContent-Type: {kind}"), body);
        let places = |root: &str, paths: &[&str]| {
            let places: String =
                paths.iter().map(|path| format!("<url><loc>http://{HOST}{path}</loc></url>")).collect();
            format!(
                "<?xml version='1.0'?><{root} xmlns='http://www.sitemaps.org/schemas/sitemap/0.9'>{places}</{root}>"
            )
        };
        match request.word() {
            "/" => typed(
                "text/html",
                "<link rel=stylesheet href=s.css><a href='one?a&amp;b#top'>1</a><a href=//elsewhere.test/>x</a><a href=mailto:a@b>m</a><script>'<a href=no>'</script>",
            ),
            "/s.css" => typed("text/css", "a { background: url('i/bg.png') }"),
            "/one?a&b" => {
                typed("text/html", "<img srcset='small.png 1x, /large.png 2x'><a href=two>2</a><a href=/>home</a>")
            }
            "/index.xml" => typed("application/xml", &places("sitemapindex", &["/map.xml.gz"])),
            "/map.xml.gz" => {
                let mut packer = flate2::write::GzEncoder::new(Vec::new(), Default::default());
                packer.write_all(places("urlset", &["/m1", "/m2?a&amp;b"]).as_bytes()).unwrap();
                response(200, FRESH, packer.finish().unwrap())
            }
            "/varies" => response(200, &format!("{FRESH}\nVary: Accept-Encoding"), ""),
            "/private" => response(200, "Cache-Control: private", ""),
            "/absent" => response(404, "", ""),
            _ => response(200, FRESH, noise(1, 2 * MIB)),
        }
    })
}

fn paths(origin: &Origin) -> Vec<String> {
    let mut paths: Vec<String> = origin.requests().iter().map(|request| request.word().into()).collect();
    paths.sort();
    paths
}

#[test]
fn a_spider_keeps_to_its_site_and_its_depth() {
    let origin = site();
    let edge = Edge::before(&origin);
    assert_eq!(edge.run("prefill @/ --spider --depth 1")["stored"], 6);
    assert_eq!(paths(&origin), ["/", "/i/bg.png", "/large.png", "/one?a&b", "/s.css", "/small.png"]);
    assert!(edge.get("/large.png").is_hit());
    let deeper = edge.run("prefill @/ --spider");
    assert_eq!([&deeper["stored"], &deeper["present"]], [1, 6]);
}

#[test]
fn a_sitemap_stands_for_all_that_it_lists() {
    let origin = site();
    assert_eq!(Edge::before(&origin).run("prefill @/index.xml")["stored"], 4);
    assert_eq!(paths(&origin), ["/index.xml", "/m1", "/m2?a&b", "/map.xml.gz"]);
}

#[test]
fn a_list_is_fetched_and_what_did_not_take_is_named() {
    let origin = site();
    let edge = Edge::before(&origin);
    edge.folder
        .write("urls", format!("\u{feff}# pages\r\nhttp://{HOST}/varies\r\n\r\n{HOST}/private\n{HOST}/absent\n"));
    let ran = edge.folder.run("prefill --list urls");
    assert_eq!((ran.code, &*ran.stderr), (1, "error: 1 URL could not be fetched\n"));
    assert!(
        ran.stdout.contains("/absent: 404 Not Found\n") && ran.stdout.contains("/private: the origin says `private`\n")
    );
    assert!(edge.ask("/varies", "Accept-Encoding: deflate,gzip").is_hit());
    edge.folder.write("urls", "cdn.example.test/a\nftp://a/\n");
    assert!(edge.folder.run("prefill --list urls").stderr.starts_with("error: urls:2: `ftp://a/` is not a URL"));
    assert_eq!(edge.folder.run(&format!("prefill http://{}/", origin.address)).code, 1);
}

#[test]
fn a_list_that_unpacks_past_the_limit_is_refused_in_less_memory_than_that() {
    let folder = Folder::with("");
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    packer.write_all(&[b'\n'; 1 << 20]).unwrap();
    folder.write("urls", packer.finish().unwrap().repeat(129));
    let mut limited = std::process::Command::new("sh");
    limited.args(["-c", "ulimit -d 100000; exec \"$0\" prefill --list urls", BINARY]).current_dir(&folder.0);
    let told = String::from_utf8(limited.output().unwrap().stderr).unwrap();
    assert!(told.contains("larger than the limit of 128 MiB"), "{told}");
}
