//! The real binary, on real sockets. Tests marked `ignore` need peers or root; `.ci/run` installs those and runs them.

mod checks;
mod commands;
mod demo;
mod docs;
mod ferret;
mod geography;
mod operating;
mod peers;
mod privileged;
mod support;
mod transport;
