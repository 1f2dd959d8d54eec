//! What the work asked of the file system, and what the same questions would be answered now.
//!
//! `observation` defines queries, their answers, and the [`Trace`] of one piece of work. While the
//! work runs, `log` answers its queries and keeps them. In a later run, [`Observer::check`] says
//! whether they still hold. `work_start` decides whether a file that another program read can have
//! changed since the work began.

mod log;
mod observation;
mod observer;
mod work_start;

pub use log::{ReadLog, RelativeTo, Target};
pub use observation::{Answer, Observation, Query, QueryKind, Trace};
pub use observer::{Finding, Observer, View, search_of};
pub use work_start::{Listings, WorkStart};
