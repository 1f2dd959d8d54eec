//! The one rule for deleting: restamp deletes a file only if it is provably what the work left.
//!
//! Start at `remover`, which applies the rule and is the only code that deletes an output file. It
//! asks `spared` whether a file is an input or another owner's output under some other name. Its
//! callers choose the candidates, as `task/outputs/delete.rs` does for a task. A file that must go
//! and has no proof is moved by `trash`, so that nothing is lost. `proof` keeps the proof for a
//! `FileFunction`, whose work only lists its outputs, and `shared` finds an output with two owners.

mod proof;
mod remover;
pub mod shared;
mod spared;
pub mod trash;

pub use proof::Proof;
pub use remover::{Remover, Verdict, has_same_content};
