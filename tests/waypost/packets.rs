//! Reading captures: layers, streams, damage and odd names.

use serde_json::json;

use crate::support::node::Folder;
use crate::support::pcap::*;

fn asking(name: &str) -> Vec<u8> {
    udp(CLIENT, 40_000, RESOLVER, 53, &query(1, name, "A"))
}

fn framed(name: &str) -> Vec<u8> {
    let query = query(1, name, "A");
    [&(query.len() as u16).to_be_bytes()[..], &query].concat()
}

#[test]
fn dump_has_the_documented_columns_and_reads_its_own_output() {
    let folder = Pcap::new(RAW).lookups(&["WWW.Example.com A 192.0.2.1 192.0.2.2"]).folder();
    let csv = folder.run("dump in --format csv").stdout;
    let expected = "time,source,source_port,destination,destination_port,transport,id,response,name,type,rcode,answers
2027-01-15T08:00:00.001000Z,10.0.0.1,40000,10.0.0.53,53,udp,1,false,www.example.com,A,,
2027-01-15T08:00:00.002000Z,10.0.0.53,53,10.0.0.1,40000,udp,1,true,www.example.com,A,NOERROR,192.0.2.1 192.0.2.2\n";
    assert_eq!(csv, expected);
    let wide: Vec<u8> = format!("\u{feff}Export\r\n{}", csv.replace(',', ";").replace('\n', "\r\n"))
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    for saved in [csv.clone().into_bytes(), csv.replace(',', "\t").into(), wide] {
        folder.write("saved", saved);
        assert_eq!(folder.run("dump saved --format csv").stdout, csv);
    }
    assert_eq!(folder.json("dump in")[1]["answers"], json!(["192.0.2.1", "192.0.2.2"]));
}

#[test]
fn odd_bytes_make_distinct_names_that_every_output_escapes_reversibly() {
    let names = [r"a\000b.com", r"a\027[2j.com", r"a\034b.com", r"a\046b.com", r"a\255b.com", "a,<i>.com", "=a.com"];
    let lines = names.map(|name| format!("{name} A NXDOMAIN"));
    let folder = Pcap::new(RAW).lookups(&lines.each_ref().map(String::as_str)).folder();
    folder.write("saved", folder.run("dump in --format csv").stdout);
    assert!(!folder.read("saved").contains(",="));
    for file in ["in", "saved"] {
        let listed = column(&folder.json(&format!("report {file}"))["names"], "name");
        assert!(names.iter().all(|name| listed.split(' ').any(|found| found == *name)), "{listed}");
    }
    for command in [
        "dump in",
        "top in",
        "report in",
        "report in --format csv",
        "report in --format dot",
        "report in --format html",
    ] {
        let text = folder.run(command).stdout;
        assert!(text.contains("a\\027") || text.contains("a\\\\027"), "{command}");
        assert!(text.bytes().all(|byte| byte == b'\n' || (32..127).contains(&byte)), "{command}");
    }
    assert!(!folder.run("report in --format html").stdout.contains("<i>"));
}

#[test]
fn a_tagged_query_and_its_untagged_reply_in_another_case_are_one_lookup() {
    let reply = udp(RESOLVER, 53, CLIENT, 40_000, &response(&query(1, "a.COM", "A"), &["NODATA"]));
    let report = Pcap::new(ETHERNET)
        .frame(&ethernet(&[0x8100, 7, 0x0800], &asking("A.com")))
        .frame(&ethernet(&[0x0800], &reply))
        .report("");
    assert_eq!(
        (&report["lookups"], &report["responses"], column(&report["names"], "name")),
        (&json!(1), &json!(1), "a.com".into())
    );
}

#[test]
fn every_link_layer_and_tunnel_is_seen_through() {
    let packet = asking("a.com");
    let outer = |protocol, parts: &[&[u8]]| ip("10.9.0.1", "10.9.0.2", protocol, &parts.concat());
    let frame = ethernet(&[0x0800], &packet);
    for (link_type, frame) in [
        (ETHERNET, ethernet(&[0x88a8, 1, 0x8100, 2, 0x0800], &packet)),
        (ETHERNET, ethernet(&[0x8864, 0x1100, 1, 0, 0x0021], &packet)),
        (0, [&[2, 0, 0, 0], &packet[..]].concat()),
        (113, [&[0; 14][..], &[8, 0], &packet].concat()),
        (276, [&[8, 0][..], &[0; 18], &packet].concat()),
        (RAW, outer(47, &[&[0x20, 0, 8, 0, 0, 0, 0, 1], &packet])),
        (RAW, outer(47, &[&[0, 0, 0x88, 0xbe], &frame])),
        (RAW, outer(47, &[&[0x10, 0, 0x88, 0xbe], &[0; 12], &frame])),
        (RAW, outer(47, &[&[0x10, 0, 0x22, 0xeb], &[0; 16], &frame])),
        (RAW, udp("10.9.0.1", 9, "10.9.0.2", 4789, &[&[8, 0, 0, 0, 0, 0, 1, 0], &frame[..]].concat())),
    ] {
        assert_eq!(
            column(&Pcap::new(link_type).frame(&frame).report("")["clients"], "address"),
            CLIENT,
            "{link_type} {frame:?}"
        );
    }
}

#[test]
fn a_tcp_message_in_reordered_and_repeated_segments_is_one_message() {
    let stream = framed("www.example.com");
    let start = u32::MAX - 9;
    let mut pcap = Pcap::new(RAW);
    pcap.frame(&tcp(start - 1, true, &stream[..1]));
    for (from, to) in [(0, 9), (20, stream.len()), (0, 9), (5, 22), (20, stream.len())] {
        pcap.frame(&tcp(start.wrapping_add(from as u32), false, &stream[from..to]));
    }
    let report = pcap.report("");
    assert_eq!(
        (&report["queries"], &report["undecodable"], &report["transports"]),
        (&json!(1), &json!(0), &json!({"tcp": 1}))
    );
}

#[test]
fn a_tcp_stream_is_picked_up_mid_message_and_after_a_gap() {
    let stream = ["a.com", "b.com", "c.com", "d.com"].map(framed).concat();
    let report = Pcap::new(RAW).frame(&tcp(7, false, &stream[7..50])).frame(&tcp(60, false, &stream[60..])).report("");
    assert_eq!(column(&report["names"], "name"), "b.com d.com");
}

#[test]
fn a_pointer_to_a_pointer_is_followed_and_a_loop_is_one_undecodable_message() {
    let with_name = |name: &[u8]| {
        udp(CLIENT, 1, RESOLVER, 53, &[&query(1, "a", "A")[..12], name, b"\0\x01\0\x01\xc0\x18\x03com\0"].concat())
    };
    let report = Pcap::new(RAW).frame(&with_name(b"\x03www\xc0\x16")).frame(&with_name(b"\x03www\xc0\x0c")).report("");
    assert_eq!(
        (column(&report["names"], "name"), &report["queries"], &report["undecodable"]),
        ("www.com".into(), &json!(1), &json!(1))
    );
}

#[test]
fn fragments_join_in_any_order_and_an_empty_one_is_counted_and_passed_over() {
    let datagram = &udp("::1", 40_000, "::2", 53, &query(1, "www.example.com", "A"))[40..];
    let fragment = |offset_and_more: u8, data: &[u8]| {
        ip("::1", "::2", 44, &[&[17, 0, 0, offset_and_more, 0, 0, 0, 9], data].concat())
    };
    let report = Pcap::new(RAW)
        .frame(&fragment(16, &datagram[16..]))
        .frame(&fragment(9, &[]))
        .frame(&fragment(1, &datagram[..16]))
        .report("");
    assert_eq!((&report["queries"], &report["undecodable"]), (&json!(1), &json!(1)));
    assert_eq!((&report["bytes"]["dns"], &report["bytes"]["unnamed"]), (&json!(2 * 48 + datagram.len()), &json!(48)));
}

#[test]
fn a_cut_off_file_gives_its_results_so_far_and_a_warning() {
    let mut pcap = Pcap::new(RAW);
    pcap.lookups(&["a.com A NODATA", "b.com A -"]);
    pcap.bytes.truncate(pcap.bytes.len() - 5);
    let ran = pcap.folder().run("report in");
    assert!(
        ran.code == 0 && ran.stdout.contains("1 lookup (") && ran.stderr.contains("warning: in: the file is cut off"),
        "{}{}",
        ran.stdout,
        ran.stderr
    );
}

#[test]
fn what_cannot_be_read_is_an_error_that_names_it_with_nothing_on_standard_output() {
    let folder = Pcap::new(RAW).lookups(&["a.com A -"]).folder();
    folder.write("wifi", &Pcap::new(105).frame(&[0; 40]).bytes);
    folder.write("prose", "Dear reader,\nthis is no capture.\n");
    folder.write("bz", "BZh91AY");
    for (files, expected) in [
        ("in absent", "cannot read absent"),
        ("wifi", "link type 105 (IEEE 802.11)"),
        ("in wifi", "link type 105"),
        ("prose", "it starts `Dear reader,`"),
        ("bz", "bzip2"),
    ] {
        for command in ["report", "dump --format csv", "top"] {
            let ran = folder.run(&format!("{command} {files}"));
            assert!(
                ran.code == 1 && ran.stdout.is_empty() && ran.stderr.contains(expected),
                "{command} {files}: {}",
                ran.stderr
            );
        }
    }
}

#[test]
fn a_file_without_dns_gives_zero_counts_and_names_the_port_that_looks_like_it() {
    let folder = Pcap::new(RAW).frame(&udp(CLIENT, 40_000, RESOLVER, 8053, &query(1, "a.com", "A"))).folder();
    assert_eq!(folder.json("report in")["queries"], 0);
    assert!(folder.run("report in").stderr.contains("try --port 8053"));
    assert_eq!(folder.json("report in --port 8053")["queries"], 1);
}

#[test]
fn a_folders_files_are_merged_by_time() {
    let folder = Folder::with("");
    let mut early = Pcap::new(RAW);
    let mut late = Pcap::new(RAW);
    late.micros = 500;
    folder.write("all/2", &early.frame(&asking("a.com")).frame(&asking("c.com")).bytes);
    folder.write("all/1", &late.frame(&asking("b.com")).frame(&asking("d.com")).bytes);
    folder.write("all/README", "Captures from two servers.");
    assert_eq!(column(&folder.json("dump all"), "name"), "a.com b.com c.com d.com");
}

#[test]
fn no_damage_to_a_capture_is_fatal() {
    let mut pcap = Pcap::new(RAW);
    let packets = [
        asking("a.com"),
        tcp(1, false, &framed("b.com")),
        udp("::1", 5353, "ff02::fb", 5353, &response(&query(0, "_a._tcp.local", "PTR"), &["::1"])),
    ];
    let mut random = (1..).map(|n: u64| {
        (n.wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ n << 17).wrapping_mul(0xbf58_476d_1ce4_e5b9) as usize >> 40
    });
    for mut packet in packets.into_iter().cycle().take(30_000) {
        for _ in 0..3 {
            let at = random.next().unwrap() % packet.len();
            packet[at] = random.next().unwrap() as u8;
        }
        packet.truncate(random.next().unwrap() % 400);
        pcap.frame(&packet);
    }
    let report = pcap.report("--memory 1MiB");
    assert!(report["undecodable"].as_u64() > Some(100) && report["queries"].as_u64() > Some(100));
}
