//! The task graph and watching, through the public API and on real files.

#[path = "../common/mod.rs"]
mod common;
#[allow(dead_code, reason = "only its processes and faults are used here")]
#[path = "../hazards/support.rs"]
mod faults;
mod support;

mod costs;
mod discovery;
mod failures;
mod model;
mod processes;
mod prune;
mod refusals;
mod runs;
mod sizes;
mod state_log;
mod views;
#[cfg(feature = "watch")]
mod watch_files;
#[cfg(feature = "watch")]
mod watch_plan;
#[cfg(feature = "watch")]
mod watch_store;
