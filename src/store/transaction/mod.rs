//! Committing several stores' records in one step.
//!
//! Start at `pending`: a [`Transaction`] keeps writes in memory until its closure succeeds.
//! `commit` then puts them all into one file, a `group`, so that one rename commits them. From then
//! on a store's record may be in its own file or in a group, perhaps behind a pointer, and
//! `location` finds and replaces it there.

mod commit;
pub mod group;
pub mod location;
mod pending;

pub use pending::{Need, PendingWrite, Transaction, lock_down_to};
