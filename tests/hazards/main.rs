//! Never stale and never needless, under crashes, races, odd files and damage.
//!
//! `docs/internals/guarantees.md` names the test that holds each promise.

#[path = "../common/mod.rs"]
mod common;

mod concurrency;
mod crashes;
mod damage;
mod format;
mod fuzzed;
mod keys;
mod model;
mod odd_files;
mod sizes;
mod stale;
mod support;
mod tracked;
mod transactions;
mod unwritable;
mod values;
mod world;
