//! Work that tracks itself: `TrackedFs`, `tracked` and `PerFile::run_tracked`.

mod build_scripts;
mod cargo;
#[path = "../common/mod.rs"]
mod common;
mod depfiles;
mod inputs;
mod linter;
mod nesting;
mod outputs;
mod process;
mod programs;
mod rewrites;
mod support;
