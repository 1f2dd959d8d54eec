//! The program `restamp`, run as its users run it.
//!
//! `run.rs` and `each.rs` use only the scripts of `support.rs`, which exist for `cmd` too. The other
//! modules need `sh`. The library's tests of the example `build` cover the rest of `restamp build`.

#[allow(unexpected_cfgs, reason = "the fixture knows the library's features")]
#[path = "../../../tests/common/mod.rs"]
mod common;

#[cfg(feature = "bucket")]
mod bucket;
mod each;
mod housekeeping;
mod pipes;
mod recipes;
mod run;
mod shell;
#[cfg(unix)]
mod signals;
mod support;
mod watch;
