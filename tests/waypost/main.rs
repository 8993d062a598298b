//! The real binary, on real sockets. Tests marked `ignore` need peers or root; `.ci/run` installs those and runs them.

mod analysis;
mod captures;
mod census;
mod checks;
mod commands;
mod console;
mod days;
mod demo;
mod docs;
mod edge;
mod ferret;
mod forwarding;
mod geography;
mod live;
mod logs;
mod measuring;
mod networks;
mod operating;
mod packets;
mod peers;
mod privileged;
mod ranking;
mod recursion;
mod resolving;
mod support;
mod transport;
