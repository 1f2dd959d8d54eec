//! Random histories in which a user and restamp share a folder. After each step the outputs are
//! those of a clean build, and every byte that the user wrote is in place or in the trash.
//!
//! `history.rs` draws the steps, `work.rs` is the tool that uses restamp, and `model.rs` plays the
//! steps and checks each. `RESTAMP_TEST_SEEDS` picks other seeds: `0..500`, or `17` for one history,
//! which is cut down to the steps that its failure needs.

#[path = "../common/mod.rs"]
mod common;
#[allow(dead_code, reason = "only its processes and faults are used here")]
#[path = "../hazards/support.rs"]
mod faults;

mod history;
mod model;
mod work;
