//! Writing for the work, and owning what it wrote.
//!
//! `source` does the writes of one piece of work, and decides for each file whether it is an output
//! or is rewritten. `ownership` serves all the sources of a run: it notes each path in the journal
//! before it is written, makes room and directories, and removes what is no longer made. An output
//! that no trace holds, as after a failure, is remembered in `claims`. `replace` puts bytes in a
//! file.

mod claims;
mod ownership;
pub mod replace;
mod source;

pub use claims::Claims;
pub use ownership::{Ownership, Sweep};
pub use source::{OutputWriter, SourceWrites};
