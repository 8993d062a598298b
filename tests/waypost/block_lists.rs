//! Block lists as they are downloaded, in a real node.

use std::io::Write;
use std::net::UdpSocket;

use flate2::write::GzEncoder;

use crate::support::node::Folder;

const ADBLOCK: &str =
    "[Adblock Plus 2.0]\r\nnews.example.com##.sponsor\r\n||ads.example.com^\r\n@@||ok.ads.example.com^\r\n";
const POLICY_ZONE: &str = "$TTL 60\n@ SOA a. b. 1 1 1 1 1\nbad.example.com CNAME .\n";

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Default::default());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn compressed_lists_block_what_they_name_and_check_says_what_is_passed_over() {
    let upstream = UdpSocket::bind("127.0.0.1:0").unwrap();
    let folder = Folder::with(&format!(
        "[resolver]\nlisten = '127.0.0.1:0'\nforward = '{}'\nblock = ['ads.gz', 'zone.gz']",
        upstream.local_addr().unwrap()
    ));
    folder.write("ads.gz", gzip(ADBLOCK));
    folder.write("zone.gz", gzip(POLICY_ZONE));
    let checked = folder.run("check");
    assert_eq!(checked.code, 0, "{}", checked.stderr);
    assert!(checked.stderr.contains("ads.gz:2: warning: `news.example.com##.sponsor`"), "{}", checked.stderr);

    let _node = folder.serve();
    let kind = |name: &str| folder.json(&format!("cache show {name} --client 127.0.0.1"))["entries"][0]["kind"].clone();
    for name in ["ads.example.com", "x.ads.example.com", "bad.example.com"] {
        assert_eq!(kind(name), "nxdomain", "{name}");
    }
    for name in ["news.example.com", "ok.ads.example.com", "x.ok.ads.example.com"] {
        assert!(kind(name).is_null(), "{name}");
    }

    // Half a list may have lost its exceptions.
    folder.write("ads.gz", &gzip(ADBLOCK)[..40]);
    let checked = folder.run("check");
    assert!(checked.code != 0 && checked.stderr.contains("download it again"), "{}", checked.stderr);
}
