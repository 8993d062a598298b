//! The name that the node gives a mail server. Large providers refuse an address or a name without a domain.

/// As `hostname --fqdn` would print it, without asking DNS. A host that has no domain is put into `sender_domain`.
pub fn of_this_host(sender_domain: &str) -> String {
    let read = |path| std::fs::read_to_string(path).ok();
    let host = read("/proc/sys/kernel/hostname").or_else(|| read("/etc/hostname")).unwrap_or_default();
    qualify(host.trim(), &read("/etc/hosts").unwrap_or_default(), sender_domain)
}

fn qualify(host: &str, hosts_file: &str, sender_domain: &str) -> String {
    let label = host.split('.').next().unwrap_or_default();
    let listed =
        hosts_file.lines().flat_map(|line| line.split('#').next().unwrap_or_default().split_whitespace().skip(1));
    let listed_for_host =
        listed.filter(|name| name.split('.').next().is_some_and(|first| first.eq_ignore_ascii_case(label)));
    let in_sender_domain = format!("{label}.{sender_domain}");
    let mut candidates =
        [host].into_iter().chain(listed_for_host).chain([&*in_sender_domain]).filter_map(plan::host_name);
    candidates.find(|name| is_qualified(name)).unwrap_or(sender_domain.into())
}

fn is_qualified(name: &str) -> bool {
    let is_local = name.starts_with("localhost.") || name.ends_with(".localdomain") || name.ends_with(".local");
    name.contains('.') && !is_local && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-".contains(&byte))
}

#[test]
fn a_name_without_a_domain_gets_that_of_the_hosts_file_or_of_the_sender() {
    let hosts_file = "127.0.0.1 localhost localhost.localdomain\n127.0.1.1 fra.example.net fra # nyc.example.org\n";
    let cases = [
        ("mx.example.org", "mx.example.org"),
        ("fra", "fra.example.net"),
        ("nyc", "nyc.example.com"),
        ("nyc.localdomain", "nyc.example.com"),
        ("localhost", "example.com"),
        ("my laptop\r\n", "example.com"),
        ("", "example.com"),
    ];
    for (host, expected) in cases {
        assert_eq!(qualify(host, hosts_file, "example.com"), expected);
    }
}
