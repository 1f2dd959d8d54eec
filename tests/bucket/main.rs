//! The bucket, against real servers and against a mock that can misbehave.
//!
//! Every client is given its endpoint and its keys, so that none is aimed beyond loopback.

#![cfg(unix)]

#[allow(dead_code, reason = "the tests of tasks use the rest")]
#[path = "../tasks/support.rs"]
mod builds;
#[path = "../common/mod.rs"]
mod common;
mod mock;
#[allow(dead_code, reason = "the tests of the remote cache use the rest")]
#[path = "../remote/relay.rs"]
mod relay;
#[path = "../remote/servers/mod.rs"]
mod servers;
mod support;
#[allow(dead_code, reason = "the tests of the remote cache use the rest")]
#[path = "../remote/workloads.rs"]
mod workloads;

mod failures;
mod real_servers;
mod settings;
mod sharing;
mod untrusted;
