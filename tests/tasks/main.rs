//! Cached tasks, through the public API and on real files.

#[path = "../common/mod.rs"]
mod common;
#[allow(dead_code, reason = "only its processes and faults are used here")]
#[path = "../hazards/support.rs"]
mod faults;
mod support;
mod verify;

mod areas;
mod concurrency;
mod crashes;
mod damage;
mod discovery;
mod format;
mod housekeeping;
mod incremental;
mod keys;
mod model;
mod observers;
mod outputs;
mod refusals;
mod runs;
mod stores;
