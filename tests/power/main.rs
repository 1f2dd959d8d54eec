//! Right after a power cut: by default where restamp hashes the outputs, and otherwise if durable.
//!
//! `reboots` and `flushes` work through the hooks. `cuts` shuts real file systems down, which needs
//! root, so its tests are ignored and `scripts/test-power` runs them.

#[path = "../common/mod.rs"]
mod common;

mod builds;
#[cfg(target_os = "linux")]
mod cuts;
#[cfg(target_os = "linux")]
mod disk;
mod flushes;
mod reboots;
