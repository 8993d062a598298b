//! What every role needs of the machine: threads, supervised tasks and the clock.

mod blocking;
mod clock;
mod faults;
pub mod panics;
mod tasks;
mod thread;

pub use blocking::{blocking, in_background, run_blocking_work_inline};
pub use clock::Clock;
pub use faults::JobFaults;
pub use tasks::{Spawner, Supervisor, TaskGroup};
pub use thread::Thread;
