//! What the caller and the observers are told about a task. Nothing here decides anything.
//!
//! Start at `outcome.rs`: a run returns an [`Outcome`], which has a [`Status`] for what was done
//! and a [`Reason`] for why. Observers are sent each [`Event`], and [`Summary`] and
//! [`ExecutionLog`] are two ready-made observers.

mod event;
mod log;
pub mod messages;
mod outcome;
mod reason;
mod summary;

pub use event::Event;
pub use log::ExecutionLog;
pub use outcome::{Forecast, Outcome, OutcomeDetails, Status};
pub use reason::{FirstFew, KeptLocal, Reason};
pub use summary::Summary;
