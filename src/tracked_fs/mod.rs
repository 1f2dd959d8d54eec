//! Work that tracks itself: [`TrackedFs`], and what a tracker remembers of its use.
//!
//! Start at `fs`, the type that the work calls. It logs each read in `reads/` as an observation: a
//! query, and the answer that the work got. It hands each write to `writes/`, which owns the
//! outputs and cleans up after them. The observations of one successful piece of work are its
//! trace, and `traces` stores them. `tracking` joins these parts for one run of a tracker: the work
//! on a source is skipped while every query in its trace still has the same answer.
//!
//! `stored` lays out the sections that this adds to a record, and `cause` says why work runs again.
//! `depfile` parses a compiler's list of what it read, and `cargo` turns traces into a build
//! script's directives.

mod cargo;
mod cause;
pub mod depfile;
mod fs;
pub mod reads;
pub mod stored;
mod traces;
mod tracking;
pub mod writes;

pub use cargo::cargo_directives;
pub use cause::RerunCause;
pub use fs::TrackedFs;
pub use tracking::{Source, Tracking};
