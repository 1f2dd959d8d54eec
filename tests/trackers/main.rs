//! The meaning of each item of the core API.

#[path = "../common/mod.rs"]
mod common;

mod cleaning;
mod deleting;
mod diffs;
mod evolution;
mod file_function;
mod file_info;
mod file_systems;
mod finding;
mod gitignore;
mod paths;
mod progress;
mod remembered_listings;
mod report;
mod styles;
mod values;

use std::path::PathBuf;

use restamp::Hooks;

/// The paths of the steps called `name` that `work` takes.
fn paths_of_step<T>(name: &str, hooks: Hooks, work: impl FnOnce() -> T) -> Vec<PathBuf> {
    let (_, steps) = common::steps(hooks, work);
    steps.into_iter().filter(|(step, _)| *step == name).map(|(_, path)| path).collect()
}
