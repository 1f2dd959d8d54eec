//! What a team would do, against MinIO, nginx with WebDAV, and Azurite.

use std::time::Duration;

use restamp::bucket::{Bucket, BucketBuilder};
use restamp::task::Status::*;
use rustix::process::{Signal, kill_process};

use crate::builds::in_dir;
use crate::servers::RealServer;
use crate::support::{KEY, at, client, patient, variables};
use crate::workloads::{CA, Files, PLAN};

/// A cloud takes this in three parts.
const LARGE: u64 = 17_000_000;

fn shares_results_of_every_size(settings: &BucketBuilder) {
    let settings = patient(settings.clone()).secret("secret");
    for status in [Ran, Downloaded] {
        let build = client(settings.clone());
        assert_eq!(build.numbered(0), status);
        build.expect(&in_dir(), PLAN, status);
        build.expect_noise("large", LARGE, status);
        build.expect_files(&Files { name: "many", count: 500, bytes: 2000 }, status);
    }
    let rotated = settings.secret("another");
    expect_failure(&rotated, 0, "is not signed with this secret");
    assert_eq!(client(rotated).numbered(0), Downloaded);
}

#[track_caller]
fn expect_failure(settings: &BucketBuilder, first_task: usize, warning: &str) {
    let build = client(settings.clone().retry_after(Duration::MAX));
    assert_eq!([0, 1, 2].map(|number| build.numbered(first_task + number)), [Ran; 3]);
    assert!(!build.expect_only(warning).contains(KEY));
}

/// `settings` has the default time limits.
fn survives_a_frozen_and_a_killed_server(server: &RealServer, settings: &BucketBuilder) {
    for signal in [Signal::STOP, Signal::KILL] {
        kill_process(server.pid(), signal).unwrap();
        expect_failure(settings, 10, "is left alone for now");
    }
}

fn check_cloud(name: &str, scheme: &str, [wrong_key, no_bucket]: [&str; 2]) {
    let server = RealServer::start(name);
    let [user, key] = ["SERVER_USER", "SERVER_KEY"].map(|name| server.variable(name));
    let settings = at(scheme, server.url(), user, key);
    shares_results_of_every_size(&settings);
    expect_failure(&patient(at(scheme, server.url(), user, KEY)), 10, wrong_key);
    let absent = Bucket::builder(format!("{scheme}://absent"));
    expect_failure(&patient(absent.variables(variables(server.url(), user, key))), 10, no_bucket);
    survives_a_frozen_and_a_killed_server(&server, &settings);
}

#[test]
#[ignore = "it installs and starts MinIO"]
fn minio() {
    check_cloud("minio", "s3", ["(SignatureDoesNotMatch): check the cred", "does not exist"]);
}

#[test]
#[ignore = "it installs and starts Azurite"]
fn azurite() {
    check_cloud("azurite", "az", ["(AuthorizationFailure): check the cred", "does not exist"]);
}

#[test]
#[ignore = "it installs and starts nginx"]
fn webdav() {
    let server = RealServer::start("webdav");
    let with_tls = |password: &str| {
        let url = server.variable("SERVER_TLS_URL").replace("//", &format!("//ci:{password}@"));
        patient(at("http", &url, "", ""))
    };
    shares_results_of_every_size(&with_tls("webdav-password").ca_certificate(CA));
    expect_failure(&with_tls(KEY).ca_certificate(CA), 10, "HTTP 401 Unauthorized: check the cred");
    expect_failure(&with_tls("webdav-password"), 10, "give its issuer's certificate");
    let mistaken = at("http", &server.url().replace("http", "https"), "", "");
    expect_failure(&patient(mistaken), 10, "start its URL with http");

    let plain = at("http", server.url(), "", "");
    client(patient(plain.clone())).expect_noise("large", LARGE, Downloaded);
    survives_a_frozen_and_a_killed_server(&server, &plain);
}
