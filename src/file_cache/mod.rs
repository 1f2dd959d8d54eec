//! A cache of one result for each file, for a tool that keeps its own loop. Start at [`FileCache`].
//!
//! The [`Miss`] here is a lookup that found no result. [`crate::Miss`] is another thing: the reason
//! why a stored record cannot be used.

// `cache` is the public type, and `search` answers its lookups. A `miss` waits for its value, and
// `given_file` watches the file meanwhile. `storage` keeps an `entry` for each path in a keyed log.
// `temporaries` clears up after a rewrite that was killed.

mod cache;
pub(crate) mod entry;
mod given_file;
mod miss;
mod search;
mod storage;
mod temporaries;

pub use cache::FileCache;
pub use miss::{Lookup, Miss};
