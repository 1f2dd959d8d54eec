//! The remote cache, against BuildGrid and against a fake that can misbehave.

#![cfg(unix)]

#[allow(dead_code, reason = "the tests of tasks use the rest")]
#[path = "../tasks/support.rs"]
mod builds;
#[path = "../common/mod.rs"]
mod common;
mod fake;
mod own_server;
mod relay;
mod support;

#[cfg(feature = "watch")]
mod example;
mod failures;
mod format;
mod real_server;
mod settings;
mod untrusted;
mod uploads;
