//! Work that tracks itself: `TrackedFs`, `tracked` and `PerFile::run_tracked`.

#[path = "../common/mod.rs"]
mod common;
mod depfiles;
mod inputs;
mod outputs;
mod rewrites;
mod support;
