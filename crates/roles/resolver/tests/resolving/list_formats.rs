//! Block lists in the forms that their publishers offer.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::world::{World, compile};

struct Loaded {
    world: World,
    /// What `check` would print.
    warnings: String,
}

/// The lists are given to `block` in this order.
fn load(lists: &[&str]) -> Loaded {
    let names: Vec<String> = (0..lists.len()).map(|at| format!("list{at}")).collect();
    let files: Vec<(&str, &str)> = names.iter().map(String::as_str).zip(lists.iter().copied()).collect();
    let (rules, problems) = compile(&format!("block = {names:?}"), &files);
    Loaded { world: World::of(rules.unwrap_or_else(|| panic!("{problems}"))), warnings: problems.to_string() }
}

impl Loaded {
    async fn blocks(&self, question: &str) -> bool {
        self.world.ask(question).await.ends_with("ede=15")
    }

    /// Both are names with spaces between them.
    async fn expect(&self, blocked: &str, free: &str) {
        for name in blocked.split_whitespace() {
            assert!(self.blocks(name).await, "{name} is not blocked\n{}", self.warnings);
        }
        for name in free.split_whitespace() {
            assert!(!self.blocks(name).await, "{name} is blocked\n{}", self.warnings);
        }
    }

    #[track_caller]
    fn warns(&self, start: &str, end: &str) {
        let is_found = self.warnings.lines().any(|line| line.starts_with(start) && line.ends_with(end));
        assert!(is_found, "{}", self.warnings);
    }
}

#[tokio::test(start_paused = true)]
async fn an_adblock_list_blocks_the_ads_name_less_its_exception_and_not_the_news_site() {
    let list = load(&["news.example.com##.sponsor\n||ads.example.com^\n@@||ok.ads.example.com^\n"]);
    list.expect(
        "ads.example.com x.ads.example.com",
        "news.example.com example.com bads.example.com ok.ads.example.com x.ok.ads.example.com",
    )
    .await;
    list.warns("list0:1: warning: `news.example.com##.sponsor` changes what a page shows", "(1 in all)");
}

#[tokio::test(start_paused = true)]
async fn no_word_of_a_table_and_no_rest_of_a_continued_rule_is_taken_for_a_name() {
    load(&["name,domain\nGoogle,ads.example\n"]).expect("ads.example", "dns.google").await;
    load(&["name,kind\nGoogle,ads\nads.example,ads\n"]).expect("ads.example", "dns.google").await;
    let continued =
        "||ads.example^\n*$script,domain=a.example \\\n    |news.example \\\n    |shop.example\n||last.example^";
    load(&[continued]).expect("ads.example last.example", "a.example news.example shop.example").await;
}

#[tokio::test(start_paused = true)]
async fn one_odd_line_does_not_change_how_the_others_are_read() {
    let mixed = load(&["a.example#note\n||b.example^\n.c.example\n=d.example\n"]);
    mixed.expect("a.example b.example x.c.example d.example", "x.d.example").await;
    let unclosed = load(&["a.example\n/*ads*.js\nb.example\n"]);
    unclosed.expect("a.example b.example", "c.example").await;
    unclosed.warns("list0:2: warning", "(1 in all)");
}

#[tokio::test(start_paused = true)]
async fn a_stray_word_blocks_no_top_level_domain_unnoticed() {
    let cut_off = load(&["||bad.example^\n||co"]);
    cut_off.expect("bad.example", "shop.com cooking.example").await;
    cut_off.warns("list0:2: warning: `||co` is a mere word", "(1 in all)");
    load(&["a.example\nNews\nb.example\n"]).expect("a.example b.example", "a.news").await;
    let meant = load(&["a.example\nzip\n.mov\n"]);
    meant.expect("a.zip a.mov", "").await;
    meant.warns("list0:2: warning: `zip` blocks a whole top-level domain", "(1 in all)");
}

#[tokio::test(start_paused = true)]
async fn what_a_list_marks_as_allowed_or_only_mentions_is_not_blocked() {
    for text in [
        "domain,action\ngood.example,Allow\nbad.example,block\n",
        "[whitelist]\ngood.example\n[blacklist]\nbad.example\n",
        "{+block{Ads}}\n.bad.example\n{ -block }\n.good.example\n",
        "domain,note\nbad.example,\"seen on\ngood.example\nin March\"\n",
        "# \"first_seen_utc\",\"ioc_value\",\"ioc_type\"\n\"2026-01-01\", \"bad.example\", \"domain\"\n",
        "PozycjaRejestru\tAdresDomeny\tDataWpisu\n1\tbad.example\t2026-01-01\n",
    ] {
        println!("{text}");
        load(&[text]).expect("bad.example", "good.example").await;
    }
}

/// Rules for browsers that mention `site.example`, and do not mean it to be cut off.
const FOR_BROWSERS: &str = r#"site.example##.ad
site.example#@#.ad
site.example#?#div:has(> .ad)
site.example#@?#div:has(> .ad)
site.example#$#abort-on-property-read ads
site.example#@$#.ad { display: none; }
site.example#$?#.ad { remove: true; }
site.example#@$?#.ad { remove: true; }
site.example#%#//scriptlet('set-constant', 'ads', 'false')
site.example#@%#window.ads = 1;
site.example##+js(nowebrtc)
site.example##^script:has-text(ads)
site.example$$script[data-src="ads"]
site.example$@$script[data-src="ads"]
site.example,~www.site.example###ad
other.example, site.example##.ad
site.example ##.ad
site.example#div(id=ad)
site.*##.ad
[$path=/page]site.example##.ad
##.ad
||site.example/ads/
||site.example^*/banner.gif
||site.example/*.js
||site.example:8080^
|https://site.example/track?id=1
site.example/ads.js
site.example;jsessionid=
/site/
/site/*
/^https?:\/\/site\.example\/[a-z]{8}\.js/
/\.example$/
.example|
.example^
example
.site.
-site-
||site.example^$third-party
||site.example^$3p,important
||site.example^$~third-party
||site.example^$script,image
||site.example^$popup
||site.example^$document
||site.example^$domain=other.example
||site.example^$csp=script-src 'self'
||site.example^$removeparam=utm_source
||site.example^$replace=/ads\$/x/
||site.example^$redirect=noop.js
||site.example^$client=10.0.0.1
||site.example^$ctag=device_phone
||site.example^$dnsrewrite=192.0.2.1
||site.example^$dnsrewrite=NOERROR;CNAME;safe.example
||site.example^$an-option-of-the-future
||other.example^$domain=site.example
$script,domain=site.example
*$ping
*
||*^
/.*/"#;

#[tokio::test(start_paused = true)]
async fn a_rule_that_dns_cannot_express_blocks_nothing_and_is_counted() {
    let list = load(&[&format!("[Adblock Plus 2.0]\n! Title: A list\n||ads.example^\n{FOR_BROWSERS}")]);
    list.expect("ads.example", "site.example www.site.example other.example example").await;
    let counts = list.warnings.lines().map(|line| line.rsplit('(').next().unwrap().trim_end_matches(" in all)"));
    assert_eq!(counts.map(|count| count.parse::<usize>().unwrap()).sum::<usize>(), FOR_BROWSERS.lines().count());

    // A list need not have a header, nor any other rule that shows its syntax.
    for rule in FOR_BROWSERS.lines().filter(|rule| rule.contains("site.example") && !rule.contains(" ##")) {
        if !["site.example#div(id=ad)", "site.example;jsessionid="].contains(&rule) {
            load(&[&format!("{rule}\nads.example\n")]).expect("ads.example", "site.example").await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn adblock_anchors_wildcards_and_expressions_match_as_their_authors_mean() {
    let list =
        load(&["! Title: A filter for DNS\n||a.example^|\n|b.example^\n://c.example^\n||d.example\n||e.example/\n\
        .f.example^\n||*.g.example^\nh.example\n||metric*.i.example^\n||t.shop.\n-pixel.j.example^\n||zip^\n\
        /^ad[0-9]+\\./\n||BÜCHER.example^\n||k.example^$all\n||192.0.2.1^\n"]);
    list.expect(
        "x.a.example b.example c.example x.d.example e.example x.f.example x.g.example h.example metrics.i.example \
         x.metric.i.example t.shop.example a-pixel.j.example a.zip ad12.example xn--bcher-kva.example k.example",
        "x.b.example x.c.example d.example.org f.example g.example i.example biometric.i.example at.shop.example \
         pixel.j.example bad12.example",
    )
    .await;
}

#[tokio::test(start_paused = true)]
async fn exceptions_beat_blocks_unless_those_are_important_and_badfilter_cancels_a_rule() {
    let list = load(&["||x.a.example^\n@@||a.example^|\n||b.example^$important\n@@||x.b.example^\n\
        @@||y.b.example^$important\n||c.example^\n||c.example^$badfilter\n||d.example^\n@@||d.example^\n\
        @@||d.example^$badfilter\n||e.example^\n@@||clk*.e.example^|\n@@-ok.e.example^\n@@|one.e.example^|\n\
        ||f.example^\n@@||x.f.example^$domain=shop.example\n@@||f.example^$generichide\n@@||f.example/player.js\n\
        !#if env_firefox\n||g.example^\n!#endif\n||h.example^\n||h.example^$important,badfilter\n"]);
    list.expect(
        "x.b.example d.example e.example x.one.e.example f.example h.example",
        "x.a.example y.b.example c.example clk1.e.example a-ok.e.example one.e.example x.f.example g.example",
    )
    .await;
    list.warns("list0:18: warning: `@@||f.example/player.js` is an exception for part of a site", "(1 in all)");
}

#[tokio::test(start_paused = true)]
async fn an_exception_holds_for_later_lists_unless_it_has_a_condition() {
    let exceptions = "@@||a.example^\n@@||b.example^$domain=shop.example\n";
    load(&[exceptions, "a.example\nb.example\n"]).expect("b.example", "a.example").await;
    let misplaced = load(&["a.example\n", exceptions]);
    misplaced.expect("a.example", "").await;
    misplaced.warns("config:5: warning: `list1` has only exceptions", "put it before the other lists");
}

#[tokio::test(start_paused = true)]
async fn denyallow_dnstype_and_dnsrewrite_narrow_a_rule() {
    let list = load(&["||*.top^$denyallow=good.top|fine.top\n||bad.good.top^\n||a.example^$dnstype=AAAA|HTTPS\n\
        ||b.example^$dnstype=~A\n||c.example^$dnsrewrite=NXDOMAIN\n||d.example^$dnsrewrite=NOERROR;A;0.0.0.0\n\
        ||e.example^$dnsrewrite=NOERROR;;\n$dnstype=NULL,denyallow=example\n||f.example^\n@@||f.example^$dnstype=MX\n"]);
    list.expect("x.top bad.good.top c.example d.example f.example", "good.top x.fine.top a.example b.example").await;
    // NXDOMAIN would tell a cache that the name has no other types either.
    for question in ["a.example AAAA", "b.example MX", "e.example", "www.example.test NULL"] {
        assert_eq!(list.world.ask(question).await, "ede=15", "{question}");
    }
    assert!(!list.blocks("f.example MX").await && !list.blocks("a.example NULL").await);
}

#[tokio::test(start_paused = true)]
async fn every_form_of_one_list_blocks_the_same_names() {
    let with_all_below = [
        "# Title: Names\nads.example # why\n",
        "Here is a list of names\n\nads.example\n",
        "domain\nads.example.\n",
        "; comment\n// comment\n! comment\n\"ads.example\"\n",
        ".ads.example\n",
        "# Syntax: Domains Wildcard\n*.ads.example\n",
        "# Entry: \"*.example.com\" should block access to \"example.com\"\n*.ads.example\n",
        "# Title: 1Hosts (Lite)\n*.ads.example\n",
        "(^|\\.)ads\\.example$\n",
        "^(.+\\.)?ads\\.example$\n",
        "address=/ads.example/0.0.0.0\naddress=/ads.example/::\n",
        "address=/other.example/.ads.example/#\n",
        "address=/ads.example/ # why\n",
        "server=/ads.example/\n",
        "local=/ads.example/\n",
        "address /ads.example/#\n",
        "server:\n  local-zone: \"ads.example.\" always_nxdomain\n",
        "local-zone: ads.example static\n",
        "local-zone:\"ads.example\" always_null # why\n",
        "local-zone: \"ads.example\" redirect\nlocal-data: \"ads.example A 127.0.0.1\"\n",
        "// comment\nzone \"ads.example\" { type master; notify no; file \"null.zone.file\"; };\n",
        "/* A comment\ndomain.example\n*/\nzone \"ads.example\" IN {\n  type primary;\n  file \"/etc/bind/db.empty\";\n};\n",
        "; Title\n$TTL 30\n@ SOA a. b. 1 1 1 1 1\n NS localhost.\nads.example CNAME . ; why\n*.ads.example CNAME .\n",
        "ads.example 60 IN CNAME .\n*.ads.example 60 IN CNAME .\n",
        "first_seen,Domain,source\n2026-01-01,ads.example,domain.example\n",
        "sep=;\nexported today;;\nfirst_seen;domain;source\n;;\n2026-01-01;ads.example;domain.example\n",
    ];
    for text in with_all_below {
        println!("{text}");
        load(&[text]).expect("ads.example x.ads.example", "example bads.example domain domain.example").await;
    }
    let alone = [
        "127.0.0.1 localhost localhost.localdomain\n255.255.255.255 broadcasthost\n::1 ip6-localhost\n\
         fe80::1%lo0 localhost\n0.0.0.0 0.0.0.0\n0.0.0.0\tother.example ads.example#why\n",
        "0 ads.example ## why\n",
        ":: ads.example\n",
        "# address\thostname\n0.0.0.0\tads.example\n",
        "=ads.example\n",
        "local-zone: \"ads.example\" transparent\nlocal-data: 'ads.example. 60 IN A 0.0.0.0'\n",
        "https://ads.example/\n",
    ];
    for text in alone {
        println!("{text}");
        let list = load(&[text]);
        list.expect("ads.example", "x.ads.example localhost localhost.localdomain").await;
        assert_eq!(list.warnings, "");
    }
    load(&["*.ads.example\n"]).expect("x.ads.example", "ads.example").await;
}

#[tokio::test(start_paused = true)]
async fn a_servers_configuration_blocks_only_what_that_server_would() {
    let list = load(&["address=/a.example/\nserver=/ok.a.example/#\naddress=/bad.ok.a.example/\n\
        server=/corp.a.example/10.0.0.1\naddress=/search.example/192.0.2.1\naddress=/#/0.0.0.0\n\
        local-zone: \"b.example\" refuse\nlocal-zone: \"ok.b.example\" always_transparent\n\
        local-zone: \"c.example\" inform\nlocal-zone: \"d.example\" redirect\nlocal-data: \"d.example A 192.0.2.1\"\n\
        local-data: \"nas.b.example A 10.0.0.9\"\nzone \"e.example\" { type forward; forwarders { 10.0.0.1; }; };\n"]);
    list.expect(
        "a.example bad.ok.a.example b.example",
        "x.ok.a.example corp.a.example search.example ok.b.example c.example x.d.example nas.b.example e.example",
    )
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_list_of_urls_does_not_block_the_sites_that_merely_host_them() {
    let csv = "# id,dateadded,url,url_status\n\"1\",\"2026-01-01\",\"https://files.example/a.exe\",\"online\"\n\
        \"2\",\"2026-01-01\",\"http://bad.example/\",\"online\"\n";
    for text in [csv, "https://files.example/a.exe\nhttp://bad.example\nfiles.example/#/b\nhttp://192.0.2.1/\n"] {
        let list = load(&[text]);
        list.expect("bad.example", "files.example").await;
        assert!(list.warnings.contains("is about part of a site"), "{}", list.warnings);
    }
}

#[tokio::test(start_paused = true)]
async fn the_patterns_of_pi_hole_and_dnscrypt_proxy_are_read() {
    let list = load(&["^ad([sx]?[0-9]*)[_.-]\n^track\\.;querytype=AAAA\n^keep\\.;invert\nbanner*.example\n*casino*\n"]);
    list.expect("ads1.example banner2.example mycasino.example", "admin.example track.example keep.example a.example")
        .await;
    assert!(list.blocks("track.example AAAA").await);
}

#[test]
fn what_is_no_list_at_all_is_refused_with_its_remedy() {
    for (text, told) in [
        ("<!DOCTYPE html>\n<html>\nhelp\n</html>\n", "is a web page"),
        ("{\n  \"domains\": [\"a.example\"]\n}\n", "is in no form that is known"),
        ("PK\x03\x04", "zip archive; unpack it"),
        ("BZh91AY&SY", "bzip2; unpack it"),
    ] {
        let (rules, problems) = compile("block = 'list'", &[("list", text)]);
        assert!(rules.is_none() && problems.to_string().contains(told), "{problems}");
    }
}

/// An Adblock rule for a domain, with the rank that its syntax gives it: the highest rank that covers a name decides.
fn ranked_rule() -> impl Strategy<Value = (String, usize)> {
    ("([ab]\\.){0,2}example", 0..4usize)
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 100, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn a_list_agrees_with_a_plain_scan_of_its_rules_whatever_browser_rules_lie_between(
        rules in prop::collection::vec(ranked_rule(), 1..8),
        noise in prop::collection::vec((0..FOR_BROWSERS.lines().count(), "([ab]\\.){1,2}example"), 0..8),
    ) {
        let mut lines: Vec<String> = rules.iter().map(|(domain, rank)| {
            format!("{}||{domain}^{}", ["", "@@"][rank % 2], ["", "$important"][rank / 2])
        }).collect();
        for (at, domain) in &noise {
            let rule = FOR_BROWSERS.lines().nth(*at).unwrap().replace("site.example", domain);
            lines.insert(at % lines.len(), rule);
        }
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        runtime.block_on(async {
            let list = load(&[&format!("##.ad\n{}", lines.join("\n"))]);
            for name in ["", "a.", "b.", "a.a.", "a.b.", "b.a.", "b.b.", "c.a.b."].map(|start| format!("{start}example")) {
                let covering = rules.iter().filter(|(domain, _)| format!(".{name}").ends_with(&format!(".{domain}")));
                let is_blocked = covering.map(|(_, rank)| rank).max().is_some_and(|rank| rank % 2 == 0);
                assert_eq!(list.blocks(&name).await, is_blocked, "{name} in {lines:#?}");
            }
        });
    }

    #[test]
    fn no_mixture_of_syntax_makes_the_reader_panic(pieces in prop::collection::vec(prop::sample::select(vec![
        "||", "|", "@@", "^", "$", "*", "/", "#", "##", "!", ";", ",", "=", ".", " ", "\n", "\n", "\"", "\\", "(", "{", "}",
        "é", "a.example", "0.0.0.0", "://", "address=/", "local-zone:", "local-data:", "zone ", "/*", "dnstype=",
        "denyallow=", "dnsrewrite=", "badfilter", "!#if ", "!#endif", "domain",
    ]), 0..30)) {
        let (rules, problems) = compile("block = 'list'", &[("list", &pieces.concat())]);
        prop_assert_eq!(rules.is_none(), problems.errors() > 0);
    }
}
