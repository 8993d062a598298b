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

#[test]
fn a_list_may_be_packed_with_xz_or_zstd() {
    let xz = "/Td6WFoAAAFpIt42AgAhARYAAAB0L+WjAQAOcGFja2VkLmV4YW1wbGUKAAB3tTOuAAEjD9vfkA6QQpkNAQAAAAABWVo=";
    let zstd = "KLUv/SAPeQAAcGFja2VkLmV4YW1wbGUK";
    for packed in [xz, zstd] {
        let folder = Folder::with("[resolver]\nblock = 'list'");
        folder.write("list", data_encoding::BASE64.decode(packed.as_bytes()).unwrap());
        let checked = folder.run("check");
        assert!(checked.stdout.ends_with("and 1 listed name\n"), "{}{}", checked.stdout, checked.stderr);
    }
}

#[test]
fn a_list_past_a_limit_is_refused_and_a_file_of_junk_is_given_up_on() {
    let types = (1..=101).map(|number| format!("||a.example^$dnstype=TYPE{number}\n")).collect::<String>();
    let junk = "no rule here\n".repeat(10_000) + "late.example\n";
    for (list, told) in
        [(types, "list:101: the list has more than 100 sets"), (junk, "list:1: `no rule here` is in no")]
    {
        let folder = Folder::with("[resolver]\nblock = 'list'");
        folder.write("list", list);
        let checked = folder.run("check");
        assert!(checked.code != 0 && checked.stderr.starts_with(told), "{}", checked.stderr);
    }
}
