//! `FileCache`: the cache for a tool's own loop.

#[path = "../common/mod.rs"]
mod common;
#[allow(dead_code, reason = "these tests use a part of it")]
#[path = "../hazards/support.rs"]
mod hazards;

mod bounds;
mod lookups;
mod model;
mod nesting;
mod rewrites;
mod sharing;
mod support;
mod trouble;
