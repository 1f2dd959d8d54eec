//! Cached tasks, through the public API and on real files.

#[path = "../common/mod.rs"]
mod common;
#[allow(dead_code, reason = "only its processes and faults are used here")]
#[path = "../hazards/support.rs"]
mod faults;
mod support;

mod aliases;
mod areas;
mod concurrency;
mod crashes;
mod damage;
mod discovery;
mod discovery_model;
mod format;
mod globs;
mod handover;
mod housekeeping;
mod incremental;
mod keys;
mod locks;
mod model;
#[cfg(target_os = "linux")]
mod mounts;
mod observers;
mod outputs;
mod packs;
#[cfg(unix)]
mod permissions;
mod read_lists;
mod refusals;
mod retention;
mod runs;
mod saves;
mod stores;
mod verify;
