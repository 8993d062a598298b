//! What every role needs of the machine: threads, supervised tasks, the clock, TCP, TLS and HTTP.

pub mod accept;
mod blocking;
mod clock;
pub mod descriptors;
mod faults;
pub mod http;
pub mod panics;
mod tasks;
pub mod tcp;
mod thread;
mod thread_pool;
pub mod tls;

pub use blocking::{blocking, in_background, run_blocking_work_inline};
pub use clock::Clock;
pub use faults::JobFaults;
pub use tasks::{Spawner, Supervisor, TaskGroup};
pub use thread::Thread;
pub use thread_pool::ThreadPool;
