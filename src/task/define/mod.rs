//! What a task is, and what its key is.
//!
//! Start at `builder.rs`, whose [`Task`] holds what the user declared. A [`TaskCache`] says where
//! results go, and a [`Project`] is that cache with its root resolved for one run. With a project,
//! `checked.rs` turns a `Task` into a [`CheckedTask`], whose paths are normal and whose mistakes
//! have been reported. `inputs.rs` finds its input files, and `key.rs` computes its key.

mod builder;
mod cache;
mod checked;
mod inputs;
mod key;
mod project;

pub use builder::{Task, push_lean, split_id};
pub use cache::{CacheLevel, Retention, TaskCache};
pub use checked::{CheckedTask, bad_output};
pub use inputs::{FileInputs, InputPlace, Overlap};
pub use key::{declared_key, fingerprint, first_change, shared_key, task_key};
pub use project::Project;
