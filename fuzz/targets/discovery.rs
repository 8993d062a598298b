//! What a pool's sources read: Prometheus's lists in JSON and YAML, a kubeconfig file, and Kubernetes's pages and events.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    discovery::fuzzing::parse_in_every_format(bytes);
});
