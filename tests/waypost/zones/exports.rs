//! Zones in the forms in which other servers and providers export them. Each loads, or its error names the remedy.

use std::process::Command;

use wire::Rtype;

use super::world::{APEX, SECRET, answer, folder, zone_file};
use crate::support::node::Folder;
use crate::support::peer::output;

const WINDOWS: &str = ";\r\n;  Database file (null) for example.test zone.\r\n;      Zone version:  41\r\n;\r\n\r\n\
    @                       IN  SOA dc1.example.test. hostmaster.example.test. (\r\n\
    \x20                       \t\t41           ; serial number\r\n\t\t900 600 86400\r\n\t\t3600       ) ; default TTL\r\n\r\n\
    @                       NS\tdc1.example.test.\r\n\r\n;\r\n;  WINS lookup record\r\n;\r\n\r\n\
    @                       WINS\tLOCAL L2 C900 (\r\n\t\t192.0.2.20\r\n\t\t192.0.2.21 )\r\n\
    @                       0\tWINSR\tL2 C900 (example.test. )\r\n\
    @                       [AGE:3712345]\t600\tA\t192.0.2.10\r\n\
    _ldap._tcp              [AGE:3712345]\t600\tSRV\t0 100 389\tdc1.example.test.\r\n\
    dc1                     A\t192.0.2.10\r\n\
    www                     [AGE:3712399]\t1200\tTXT\t( \"lobby\" )\r\n\
    \x20                       [AGE:3712399]\t1200\tA\t192.0.2.1\r\n";
const DNSCMD_PRINT: &str = ";  Zone:    example.test\n@ 3600 SOA dc1.example.test. hostmaster.example.test. 41 900 600 86400 3600\n\
    \t\t 3600 NS\tdc1.example.net.\nwww [Aging:3712345] 1200 A\t192.0.2.1\n";
const CLOUDFLARE: &str = ";; Domain:     example.test.\n;; SOA Record\n\
    example.test\t3600\tIN\tSOA\tada.ns.example.net. dns.example.net. 2050000001 10000 2400 604800 3600\n\n\
    example.test.\t86400\tIN\tNS\tada.ns.example.net.\n\
    www.example.test.\t1\tIN\tA\t192.0.2.1 ; the shop cf_tags=cf-proxied:true\n\
    api.example.test.\t1\tIN\tA\t192.0.2.2 ; cf_tags=cf-proxied:true\n";
const GODADDY: &str = "; Domain: example.test\n$ORIGIN example.test.\n\n; SOA Record\n\
    @\t3600\t IN \tSOA\tns1.example.net.\tdns.example.net. (\n\t\t\t\t\t2026010100\n28800\n7200\n604800\n3600\n) \n\
    @\t3600\t IN \tNS\tns1.example.net.\n@\t600\t IN \tA\t192.0.2.1\nwww\t3600\t IN \tCNAME\t@\n\
    _sip._tls.@\t3600\t IN \tSRV\t100\t1\t443\tsip.example.net.\n";
const AZURE_PORTAL: &str = "; \tExported zone file from Azure DNS\n\n$TTL 300\n$ORIGIN example.test\n\n\
    @\t 3600\t\tIN\tSOA\tns1.example.net.\thostmaster.example.net\t(\n\t \t1\t ;serial\n3600 300 2419200 300\n)\n\
    \x20 172800 IN NS ns1.example.net.\nwww\t3600\tIN\tA\t192.0.2.1\n";
/// As Google Cloud DNS, cli53, DigitalOcean, DNSimple, NS1 and cPanel write them.
const WHOLE_NAMES: &str = "$ORIGIN example.test.\n$TTL 1h\n\
    example.test. IN SOA ns1.example.net. hostmaster.example.test. 1700000000 10800 3600 604800 1800\n\
    example.test. 21600 IN NS ns1.example.net.\nwww.example.test. 300 IN A 192.0.2.1\n";
const HETZNER: &str = "$ORIGIN\texample.test.\n$TTL\t3600\n@\tIN\tSOA\tns1.example.net. dns.example.net. 2026010100 86400 10800 3600000 3600\n\
    @\tIN\t10800\tNS\tns1.example.net. ; A comment.\nwww\t\tIN\tA\t192.0.2.1\n";
const GANDI: &str = "www 10800 IN A 192.0.2.1\n_imap._tcp 10800 IN SRV 0 0 0   .\n\
    @ 86400 IN SOA ns1.example.net. hostmaster.example.net. 1700000000 10800 3600 604800 10800";
const OVH: &str = "$TTL 3600\n@\tIN SOA dns1.example.net. tech.example.net. (2026010100 86400 3600 3600000 60)\n\
    \x20       IN NS     dns1.example.net.\n    600 IN TXT     \"1|www.example.test\"\nwww        IN A     192.0.2.1\n";
const POWERDNS: &str = "$ORIGIN .\nexample.test\t3600\tIN\tNS\tns1.example.net.\n\
    example.test\t3600\tIN\tSOA\tns1.example.net hostmaster.example.test 1 10800 3600 604800 3600\n\
    www.example.test\t3600\tIN\tA\t192.0.2.1\n";
const DIG: &str = "\n; <<>> DiG 9.18 <<>> axfr example.test\n;; global options: +cmd\n\
    example.test.\t\t300\tIN\tSOA\tns.example.net. hostmaster.example.test. 1 3600 3600 604800 300\n\
    example.test.\t\t300\tIN\tNS\tns.example.net.\n\
    partner.\t\t0\tANY\tTSIG\thmac-sha256. 1700000000 300 32 AAAA 4711 NOERROR 0 \n\
    www.example.test.\t300\tIN\tA\t192.0.2.1\n\
    example.test.\t\t300\tIN\tSOA\tns.example.net. hostmaster.example.test. 1 3600 3600 604800 300\n\
    partner.\t\t0\tANY\tTSIG\thmac-sha256. 1700000000 300 32 AAAA 4711 NOERROR 0 \n;; XFR size: 4 records\n";

fn with_zone(content: impl AsRef<[u8]>) -> Folder {
    let folder = Folder::with_plan("");
    folder.write("example.zone", content);
    folder
}

/// The exit status of `check`, and the lines of its problems.
fn problems(folder: &Folder) -> (i32, Vec<String>) {
    let ran = folder.run("check");
    let is_problem = |line: &&str| line.starts_with("example.zone") || line.starts_with("waypost.toml");
    (ran.code, ran.stderr.lines().filter(is_problem).map(String::from).collect())
}

#[test]
fn each_providers_export_loads_and_warns_only_of_what_will_differ() {
    let exports: [(&str, &[&str]); 11] = [
        (WINDOWS, &["WINS and WINSR records are Windows' own"]),
        (DNSCMD_PRINT, &[]),
        (CLOUDFLARE, &["Cloudflare proxied this name", "a TTL of 1 means"]),
        (GODADDY, &[]),
        (AZURE_PORTAL, &[]),
        (WHOLE_NAMES, &[]),
        (HETZNER, &[]),
        (GANDI, &["has no NS record; add one"]),
        (OVH, &[]),
        (POWERDNS, &[]),
        (DIG, &[]),
    ];
    for (export, warnings) in exports {
        let folder = with_zone(export);
        let (code, said) = problems(&folder);
        assert_eq!((code, said.len()), (0, warnings.len()), "{export}\n{said:#?}");
        assert!(warnings.iter().all(|warning| said.iter().any(|line| line.contains(warning))), "{said:#?}");
        assert_eq!(answer(folder.serve().dns, "www", Rtype::A), "NOERROR 192.0.2.1", "{export}");
    }
    assert!(answer(with_zone(GODADDY).serve().dns, "_sip._tls", Rtype::SRV).contains("sip.example.net"));
}

#[test]
fn a_record_that_only_its_provider_serves_is_an_error_that_names_the_remedy() {
    for (record, remedy) in [
        ("@ 1 IN CNAME app.example.net. ; cf_tags=cf-proxied:false", "set `alias` in the zone's table"),
        ("@ 86400 AWS ALIAS A lb.example.net. Z1 false", "this alias is Route 53's"),
        ("@ 3600 IN AZURE ALIAS A /subscriptions/1/publicIPAddresses/front", "this alias is Azure's"),
        ("@ 3600 IN ALIAS lb.example.net.", "set `alias` in the zone's table"),
        ("shop 60 IN LUA A \"ifportup(443, {'192.0.2.1'})\"", "add a service of its name"),
        ("a 1800 IN APEXALIAS lb.example.net.", "set `alias` in the zone's table"),
        ("_dmarc IN DMARC v=DMARC1;p=none", "write TXT"),
        ("b\\303\\274ro A 192.0.2.1", "are octal"),
        ("shop 60 IN POOL a.example.net.", "add a service of their name"),
        ("shop 1799 IN URL301 https://example.net/", "a web server that redirects"),
        ("shop 1799 IN FRAME https://example.net/", "a web server that redirects"),
        ("@\t3600\t IN \tA\tWebsiteBuilder Site", "a site that GoDaddy hosts"),
        ("@\t600\t IN \tA\tParked", "a site that GoDaddy hosts"),
        (&format!("key._domainkey 300 IN TXT \"p={}\"", "A".repeat(392)), "split it into"),
    ] {
        let (code, said) = problems(&with_zone(format!("{WHOLE_NAMES}{record}\n")));
        assert!(code == 2 && said.iter().any(|line| line.contains(remedy)), "{record}\n{said:#?}");
    }
}

#[test]
fn a_line_that_loads_with_another_meaning_than_its_providers_is_warned_of() {
    for (line, warning) in [
        ("; example.test. 3600 IN ALIAS lb.example.net.", "this comment stands for a provider's own record"),
        ("example.test. 3600 IN TXT v=spf1 include:example.net ~all", "put the whole text in quotes"),
        ("key._domainkey 3600 IN TXT k=rsa; p=AAAA", "put the whole text in quotes"),
        ("\\052.example.test. 300 IN A 192.0.2.1", "write `*`"),
        ("print\\040server A 192.0.2.1", "are octal to Route 53 and Windows"),
        ("shop 3600 IN TXT \"\"v=spf1 mx -all\"\"", "its quotes doubled"),
        ("shop 3600 IN CNAME shop.pages.dev", "end the name with a dot"),
        ("mail 3600 IN CNAME ghs.example.com", "end the name with a dot"),
        ("shop 300 IN CNAME a.example.net. ; cf_tags=cf-flatten-cname", "Cloudflare flattened this CNAME"),
    ] {
        let (code, said) = problems(&with_zone(format!("{WHOLE_NAMES}{line}\n")));
        assert!(code == 0 && said.len() == 1 && said[0].contains(warning), "{line}\n{said:#?}");
    }
}

#[test]
fn a_file_in_another_format_is_one_error_that_says_how_to_get_a_zone_file() {
    let files: [(&[u8], &str); 4] = [
        (b"\0\0\0\x02\0\0\0\x01\x65\x00\x00\x00", "named-compilezone -f raw"),
        (b"{\n    \"ResourceRecordSets\": [\n    ]\n}\n", "cli53 export"),
        (b"---\nkind: dns#resourceRecordSet\nname: example.test.\n", "--zone-file-format"),
        (b"\r\nHostName   RecordType Type   Timestamp\r\n--------   ----------\r\n", "Export-DnsServerZone"),
    ];
    for (content, remedy) in files {
        let (code, said) = problems(&with_zone(content));
        assert!(code == 2 && said.len() == 1 && said[0].contains(remedy), "{said:#?}");
    }
}

#[test]
#[ignore = "needs dig, kdig and named-compilezone"]
fn what_real_tools_write_loads_or_names_its_remedy() {
    let primary =
        folder("file = 'example.zone'\ntransfer_key = 'one'", "www A 192.0.2.1\n$GENERATE 1-3000 h$ TXT many");
    let node = primary.serve();
    for (tool, style) in [("dig", "+nomultiline"), ("dig", "+multiline"), ("kdig", "+nomultiline")] {
        let mut transfer = Command::new(tool);
        transfer.args(["@127.0.0.1", "-p", &node.dns.port().to_string(), "-y", &format!("hmac-sha256:one:{SECRET}")]);
        let printed = transfer.args([style, APEX, "AXFR"]).output().unwrap().stdout;
        let folder = with_zone(printed);
        assert_eq!(problems(&folder), (0, Vec::new()), "{tool} {style}");
        assert_eq!(answer(folder.serve().dns, "www", Rtype::A), "NOERROR 192.0.2.1");
    }

    let folder = Folder::with_plan("");
    folder.write("text.zone", zone_file(300, 1, ""));
    let arguments = ["-i", "none", "-F", "raw", "-o", "example.zone", APEX, "text.zone"];
    output(Command::new("named-compilezone").args(arguments).current_dir(&folder.0));
    assert!(problems(&folder).1[0].contains("it is in BIND's raw format"));
}
