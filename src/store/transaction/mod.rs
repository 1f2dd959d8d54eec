//! Committing several stores' records in one step.
//!
//! Start at `pending`: a [`Transaction`] keeps writes in memory until its closure succeeds. It then
//! puts them all into one file, the folder's `group`, so that one rename commits them. From then on
//! a store's record may be in its own file or in a group, and `location` finds and replaces it
//! there.

pub mod group;
pub mod location;
mod pending;

pub use pending::{Need, Transaction, Write, lock_down_to};
