//! The remote cache, against real servers and against a fake that can misbehave.

#![cfg(unix)]

#[allow(dead_code, reason = "the tests of tasks use the rest")]
#[path = "../tasks/support.rs"]
mod builds;
#[path = "../common/mod.rs"]
mod common;
mod fake;
mod relay;
mod servers;
mod support;
mod workloads;

mod discovery;
#[cfg(feature = "watch")]
mod example;
mod failures;
mod format;
mod networks;
mod proxies;
mod real_servers;
mod serverless;
mod settings;
mod untrusted;
mod uploads;
