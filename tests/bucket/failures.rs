//! Servers that refuse, fail, hang or break off.

use std::net::TcpListener;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use restamp::task::Status::*;

use crate::mock::{Answer, Mock, error};
use crate::relay::{Network, Relay};
use crate::support::{KEY, SCHEMES, at, client, patient};
use crate::workloads::{BRIEF, wait_until};

#[test]
fn a_refusal_gives_one_warning_with_its_cause_and_ends_the_requests() {
    let cases = [
        ("s3", 403, "InvalidAccessKeyId", "check the credentials"),
        ("s3", 403, "SignatureDoesNotMatch", "check the credentials"),
        ("s3", 400, "ExpiredToken", "check the credentials"),
        ("s3", 404, "NoSuchBucket", "the bucket does not exist"),
        ("s3", 301, "PermanentRedirect", "check the region"),
        ("gs", 401, "AuthenticationRequired", "check the credentials"),
        ("gs", 404, "NoSuchBucket", "the bucket does not exist"),
        ("az", 403, "AuthenticationFailed", "check the credentials"),
        ("az", 404, "ContainerNotFound", "the bucket does not exist"),
        ("http", 403, "Nope", "check the credentials"),
        ("http", 302, "Found", "a redirect is not followed"),
    ];
    for (scheme, status, code, advice) in cases {
        let mock = Mock::start();
        mock.trouble(move |_| error(status, code));
        let build = mock.client(scheme);
        assert_eq!([1, 2, 3].map(|number| build.numbered(number)), [Ran; 3]);
        let warning = build.expect_only(&format!("({code}): {advice}"));
        assert!(!warning.contains(KEY), "{warning}");
        assert_eq!(mock.methods(), "GET");
    }
}

#[test]
fn a_denied_key_is_a_miss_and_a_denied_upload_leaves_downloads_alone() {
    let mock = Mock::start();
    mock.client("s3").numbered(9);
    let (held, _) = mock.object();
    mock.trouble(move |head| error(403, "AccessDenied").filter(|_| !head.contains(&held)));
    let reader = client(mock.settings("s3").read_only(true));
    (0..9).for_each(|number| assert_eq!(reader.numbered(number), Ran));
    assert_eq!(reader.numbered(9), Downloaded);
    reader.expect_no_warning();

    let writer = mock.client("s3");
    assert_eq!([1, 2, 9].map(|number| writer.numbered(number)), [Ran, Ran, Downloaded]);
    writer.expect_only("gets no uploads for now: it answered HTTP 403 Forbidden (AccessDenied)");
}

#[test]
fn a_passing_error_is_retried_both_ways() {
    for (scheme, status) in SCHEMES.into_iter().zip([503, 429, 500, 502]) {
        let (mock, count) = (Mock::start(), AtomicUsize::new(0));
        mock.trouble(move |_| error(status, "Any").filter(|_| count.fetch_add(1, SeqCst) % 3 < 2));
        for status in [Ran, Downloaded] {
            let build = mock.client(scheme);
            assert_eq!(build.numbered(1), status);
            build.expect_no_warning();
        }
    }
}

#[test]
fn a_server_that_is_gone_or_silent_is_left_alone_after_one_warning() {
    let gone =
        format!("http://{}", TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap());
    let silent = Mock::start();
    silent.trouble(|_| Some(Answer::Silence));
    for scheme in SCHEMES {
        for url in [&gone, &silent.url] {
            let build = client(patient(at(scheme, url, "user", KEY)).timeout(BRIEF));
            assert_eq!([1, 2, 3].map(|number| build.numbered(number)), [Ran; 3]);
            build.expect_only("is left alone for now");
        }
    }
    // With time to spare, a busy machine cannot turn this cause into a time-out.
    let build = client(patient(at("s3", &gone, "user", KEY)));
    build.numbered(1);
    build.expect_only("Connection refused");
}

#[test]
fn results_are_held_through_an_outage_and_sent_after_it() {
    let mock = Mock::start();
    mock.trouble(|_| error(502, "Away"));
    let build = client(mock.settings("s3").retry_after(Duration::from_millis(20)));
    assert_eq!(build.numbered(0), Ran);
    build.expect_only("is left alone for now: it answered HTTP 502");
    mock.trouble(|_| None);
    let mut numbers = 1..;
    wait_until(|| {
        build.numbered(numbers.next().unwrap());
        !mock.state().objects.is_empty()
    });
    assert_eq!(mock.client("s3").numbered(0), Downloaded);
}

#[test]
fn a_download_that_is_cut_goes_on_where_it_broke() {
    for scheme in SCHEMES {
        let mock = Mock::start();
        mock.client(scheme).expect_noise("file", 1_000_000, Ran);
        let relay = Relay::to(&mock.url, Network { cut_after: Some(90_000), ..Network::default() });
        let build = client(patient(at(scheme, &relay.url, "user", KEY)));
        build.expect_noise("file", 1_000_000, Downloaded);
        build.expect_no_warning();
        assert!(relay.cuts() >= 10);
    }
}

#[test]
fn an_upload_that_stalls_is_given_up() {
    let mock = Mock::start();
    mock.trouble(|head| head.starts_with("PUT").then_some(Answer::Silence));
    let build = client(mock.settings("s3").transfer_timeout(BRIEF));
    assert_eq!([1, 2].map(|number| build.numbered(number)), [Ran; 2]);
    build.expect_only("gets no uploads for now: a transfer stalled");
}

#[test]
fn the_parts_of_an_upload_that_failed_are_deleted() {
    let mock = Mock::start();
    mock.trouble(|head| match head.split(' ').next() {
        Some("POST") => Some(Answer::Page(200, "<Result><UploadId>7</UploadId></Result>".into())),
        Some("PUT") => error(403, "QuotaExceeded"),
        _ => None,
    });
    let build = mock.client("s3");
    build.expect_noise("file", 9_000_000, Ran);
    build.expect_only("QuotaExceeded");
    let last = mock.state().requests.pop().unwrap();
    assert!(last.starts_with("DELETE") && last.contains("uploadId=7"), "{last}");
}
