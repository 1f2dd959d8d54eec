//! What happens only on Windows, or on a file system that ignores case.

#[path = "../incremental/builder.rs"]
#[allow(dead_code, reason = "these tests use a part of it")]
mod builder;
#[path = "../tasks/support.rs"]
#[allow(dead_code, reason = "these tests use a part of it")]
mod builds;
#[path = "../common/mod.rs"]
mod common;
#[path = "../hazards/support.rs"]
#[allow(dead_code, reason = "these tests use a part of it")]
mod faults;

mod case;
#[cfg(windows)]
mod windows;
