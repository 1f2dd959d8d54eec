//! What the work asked of the file system, and what the same questions would be answered now.
//!
//! `observation` defines queries and answers. While the work runs, `log` answers its queries and
//! keeps them. In a later run, `observer` answers them again for comparison. Both hash through
//! `stamps`, so that a file is hashed once. `work_start` decides whether a file that another
//! program read can have changed since the work began.

mod log;
mod observation;
mod observer;
mod stamps;
mod work_start;

pub use log::{ReadLog, RelativeTo, Target};
pub use observation::{Answer, Observation, Query, QueryKind};
pub use observer::{Observer, search_of};
pub use stamps::Stamps;
pub use work_start::{Listings, WorkStart};
