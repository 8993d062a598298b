//! Tells the tests whether the public test data is there, so that without it they are reported as ignored.

fn main() {
    println!("cargo::rerun-if-env-changed=WAYPOST_CORPUS");
    println!("cargo::rustc-check-cfg=cfg(corpus)");
    if std::env::var_os("WAYPOST_CORPUS").is_some_and(|folder| !folder.is_empty()) {
        println!("cargo::rustc-cfg=corpus");
    }
}
