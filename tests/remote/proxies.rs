//! A proxy that answers in plain HTTP, as the fake imitates it. `real_servers.rs` has the real
//! nginx.

use restamp::task::Status::*;
use tonic::Status;

use crate::fake::{Call::*, Fake, Trouble::Fails, http_error};
use crate::support::{Files, STREAMED};

#[test]
fn a_warning_gives_the_http_status_and_what_to_do() {
    let cases = [
        (401, "HTTP 401 Unauthorized: check the key"),
        (404, "HTTP 404 Not Found: check that the URL"),
        (200, "HTTP 200 OK: check that the URL"),
        (502, "HTTP 502 Bad Gateway: check that the cache behind the proxy"),
    ];
    for (status, warning) in cases {
        let fake = Fake::start();
        fake.always(GetResult, Fails(http_error(status)));
        let build = fake.client();
        assert_eq!([1, 2].map(|number| build.numbered(number)), [Ran; 2]);
        build.expect_one_warning(&format!("is left alone for now: it answered {warning}"));
    }
}

#[test]
fn batches_fit_a_limit_of_one_mebibyte_at_once_and_shrink_to_fit_a_lower_one() {
    for (limit, refusals) in [(1 << 20, 0..1), (30_000, 1..30)] {
        let files = Files { name: "out", count: 200, bytes: 12_000 };
        let fake = Fake::start();
        fake.state().max_body_bytes = Some(limit);
        fake.client().expect_files(&files, Ran);
        fake.client().expect_files(&files, Downloaded);
        let refused = fake.state().refused_bodies;
        assert!(refusals.contains(&refused), "{refused}");
    }
}

#[test]
fn a_file_over_the_limit_costs_only_its_own_result() {
    let fake = Fake::start();
    fake.always(Write, Fails(http_error(413)));
    let build = fake.client();
    (0..6).for_each(|extra| build.expect_noise("large", STREAMED + extra, Ran));
    build.expect_one_warning("`large`: it answered HTTP 413 Payload Too Large: raise the proxy's");
    assert_eq!([build.numbered(1), fake.client().numbered(1)], [Ran, Downloaded]);
}

#[test]
fn batches_shrink_to_fit_a_limit_that_the_server_does_not_advertise() {
    let cases = [
        (2 << 20, Status::invalid_argument("a total of 2 MiB is permitted")),
        (2 << 20, Status::resource_exhausted("trying to send message larger than max")),
        (300_000, Status::out_of_range("over the limit")),
    ];
    for limit in cases {
        let files = Files { name: "out", count: 40, bytes: 100_000 };
        let fake = Fake::start();
        fake.state().hidden_limit = Some(limit);
        fake.client().expect_files(&files, Ran);
        fake.client().expect_files(&files, Downloaded);
    }
}
