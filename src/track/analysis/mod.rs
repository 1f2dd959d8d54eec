//! What each source made and read, and from that, which sources a change makes due.
//!
//! An [`Analysis`] (in `model`) is a `graph` of edges from sources to files, with one of the
//! `states` for each source. Start at `redo`, which has one run from top to bottom. `start` finds
//! the sources that are due at once. `due` hands them out, and spreads a change to the referrers as
//! the caller records its [`Findings`]. `finish` builds the next analysis, and `products` finds the
//! stale ones.

mod due;
mod findings;
mod finish;
mod graph;
mod model;
mod products;
mod reason;
mod redo;
mod start;
mod states;

pub use findings::Findings;
pub use model::Analysis;
pub use reason::RedoReason;
pub use redo::Redo;
