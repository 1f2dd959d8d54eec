//! Owned outputs: whose is this file, and is it deleted, kept or trashed?
//!
//! Start at `remover`, whose `remove` is the one function that removes an output, for trackers,
//! tracked work and tasks alike. A caller only says what it knows of each path. The remover asks
//! `proof` whether a file is what the work left, and `aliases` whether it is an input or another
//! output under some other name. A file that must go and may be a user's goes to `trash`.
//! `listed` keeps the proofs of a `FileFunction`, whose work only lists its outputs.

pub mod aliases;
mod listed;
mod proof;
mod remover;
pub mod trash;

pub use listed::ListedProof;
pub use proof::{has_plain_hashes, has_same_content};
pub use remover::{Evidence, Fate, Remover, Verdict};
