//! A server that is down, slow or unwilling.

use std::net::TcpListener;
use std::thread;
use std::time::{Duration, Instant};

use bazel_remote_apis::google::{protobuf, rpc};
use prost::Message;
use restamp::remote::RemoteCache;
use restamp::task::Status::*;
use tonic::{Code, Status};

use crate::builds::in_dir;
use crate::fake::Call::{self, *};
use crate::fake::{Fake, Trouble::*, http_error};
use crate::support::{BRIEF, PLAN, STREAMED, client, patient, wait_until};

fn count(calls: &[Call], call: Call) -> usize {
    calls.iter().filter(|made| **made == call).count()
}

#[test]
fn a_closed_port_costs_one_warning_with_the_cause() {
    // Bound, so that no other test gets it, but not listening.
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let build = client(patient(&format!("grpc://{}", socket.local_addr().unwrap())));
    (0..5).for_each(|number| assert_eq!(build.numbered(number), Ran));
    build.expect_one_warning("refused");
}

#[test]
fn a_silent_server_is_waited_for_once_and_for_three_seconds() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("grpc://{}", listener.local_addr().unwrap());
    let build = client(RemoteCache::builder(url).retry_after(Duration::MAX));
    thread::scope(|scope| {
        for (number, build) in (0..4).zip([&build; 4]) {
            scope.spawn(move || {
                assert_eq!([number, number + 4].map(|n| build.numbered(n)), [Ran; 2])
            });
        }
    });
    build.expect_one_warning("no answer within 3s");
    listener.set_nonblocking(true).unwrap();
    // A second wait would have made more than the one set of three connections.
    assert_eq!(listener.incoming().map_while(Result::ok).count(), 3);
}

#[test]
fn a_server_that_hangs_at_any_step_is_given_up() {
    for call in [GetResult, ReadBatch, Read, FindMissing, WriteBatch, Write, PutResult] {
        let fake = Fake::start();
        let is_download = [GetResult, ReadBatch, Read].contains(&call);
        if is_download {
            fake.client().expect_noise("large", STREAMED, Ran);
        }
        fake.always(call, Hangs);
        let settings = fake.settings();
        let build = client(match call {
            GetResult => settings.timeout(BRIEF),
            _ => settings.transfer_timeout(BRIEF),
        });
        build.expect_noise("large", STREAMED, Ran);
        assert_eq!(build.numbered(1), Ran);
        build.expect_one_warning("200ms");
    }
}

#[test]
fn a_slow_transfer_goes_on_while_the_server_shows_that_it_is_alive() {
    let fake = Fake::start();
    fake.client().expect(&in_dir(), PLAN, Ran);
    fake.calls();
    fake.always(ReadBatch, Hangs);
    thread::scope(|scope| {
        scope.spawn(|| client(RemoteCache::builder(&fake.url)).expect(&in_dir(), PLAN, Downloaded));
        // Six probes take longer than a dead server is given.
        wait_until(|| count(&fake.state().calls, GetResult) > 6);
        fake.recover();
    });
}

#[test]
fn a_slow_look_up_on_a_live_server_is_still_a_hit() {
    let fake = Fake::start();
    fake.client().numbered(1);
    fake.state().troubles.insert(GetResult, (Delays(Duration::from_secs(4)), 1));
    let build = client(RemoteCache::builder(&fake.url));
    assert_eq!(build.numbered(1), Downloaded);
    build.expect_no_warning();
}

#[test]
fn a_look_up_that_outlasts_a_timeout_that_was_set_is_the_only_miss() {
    let fake = Fake::start();
    assert_eq!([1, 2].map(|number| fake.client().numbered(number)), [Ran; 2]);
    fake.state().troubles.insert(GetResult, (Delays(Duration::from_secs(3600)), 1));
    let build = client(fake.settings().timeout(Duration::from_secs(2)));
    assert_eq!([1, 2].map(|number| build.numbered(number)), [Ran, Downloaded]);
    build.expect_one_warning("did not give a result: no answer within 2s");
}

#[test]
fn a_passing_fault_at_any_step_is_retried_unseen() {
    use Code::*;
    let codes = [Unavailable, ResourceExhausted, Internal, Unknown, Cancelled];
    let statuses = codes.map(|code| Status::new(code, "busy"));
    for status in statuses.into_iter().chain([http_error(502)]) {
        let fake = Fake::start();
        for call in
            [Capabilities, GetResult, FindMissing, WriteBatch, Write, PutResult, ReadBatch, Read]
        {
            fake.state().troubles.insert(call, (Fails(status.clone()), 1));
        }
        for status in [Ran, Downloaded] {
            let build = fake.client();
            build.expect_noise("large", STREAMED, status);
            build.expect_no_warning();
        }
        assert!(fake.state().troubles.values().all(|(_, times)| *times == 0));
    }
}

#[test]
fn only_a_transient_fault_is_retried_and_none_for_ever() {
    // Each has the look-ups of one task, and then those of ten. One look-up of the first is a
    // probe.
    let cases = [
        (Code::Unavailable, 10, 10),
        (Code::Internal, 5, 25),
        (Code::InvalidArgument, 1, 5),
        (Code::Unauthenticated, 1, 1),
    ];
    for (code, first, all) in cases {
        let fake = Fake::start();
        fake.always(GetResult, Fails(Status::new(code, "the cause")));
        let build = client(fake.settings().read_only(true));
        assert_eq!(build.numbered(0), Ran);
        build.expect_one_warning(&format!("{code:?}: the cause"));
        assert_eq!(count(&fake.state().calls, GetResult), first, "{code:?}");
        (1..10).for_each(|number| assert_eq!(build.numbered(number), Ran));
        assert_eq!(count(&fake.calls(), GetResult), all, "{code:?}");
        assert_eq!(build.warnings().contains("left alone"), all > first);
    }
}

#[test]
fn reads_go_on_however_writes_fail() {
    let failures = [Status::unavailable("no"), Status::internal("no"), http_error(502)].map(Fails);
    thread::scope(|scope| {
        for trouble in failures.into_iter().chain([Hangs]) {
            scope.spawn(move || {
                let fake = Fake::start();
                fake.client().numbered(0);
                fake.always(WriteBatch, trouble);
                let build = client(fake.settings().transfer_timeout(Duration::from_secs(4)));
                (1..=6).for_each(|number| assert_eq!(build.numbered(number), Ran));
                build.expect_warning("gets no uploads for now");
                assert_eq!(build.numbered(0), Downloaded);
            });
        }
    });
}

fn retry_in(delay: Duration) -> Status {
    let delay =
        protobuf::Duration { seconds: delay.as_secs() as i64, nanos: delay.subsec_nanos() as i32 };
    let info = protobuf::Any {
        type_url: "type.googleapis.com/google.rpc.RetryInfo".into(),
        value: [vec![0x0a], delay.encode_length_delimited_to_vec()].concat(),
    };
    let details = rpc::Status { details: vec![info], ..Default::default() };
    Status::with_details(Code::ResourceExhausted, "slow down", details.encode_to_vec().into())
}

#[test]
fn a_delay_that_the_server_names_is_kept_unless_it_is_too_long() {
    let fake = Fake::start();
    let delay = Duration::from_millis(600);
    fake.client().numbered(1);
    fake.state().troubles.insert(GetResult, (Fails(retry_in(delay)), 1));
    let start = Instant::now();
    assert_eq!(fake.client().numbered(1), Downloaded);
    assert!(start.elapsed() >= delay);

    fake.state().troubles.insert(GetResult, (Fails(retry_in(Duration::from_secs(3600))), 1));
    let build = fake.client();
    assert_eq!(build.numbered(1), Ran);
    build.expect_one_warning("slow down");
}

#[test]
fn a_stream_that_is_cut_carries_on_from_there() {
    let fake = Fake::start();
    fake.client().expect_noise("large", STREAMED, Ran);
    fake.state().cuts = vec![Err(Status::unavailable("cut")); 2];
    fake.client().expect_noise("large", STREAMED, Downloaded);
    assert_eq!(fake.state().read_offsets, [0, 300_000, 600_000]);

    // A stream that ends early without an error has sent a wrong blob.
    fake.state().cuts = vec![Ok(())];
    let build = fake.client();
    build.expect_noise("large", STREAMED, Ran);
    build.expect_one_warning("do not match the digest");
}

#[test]
fn a_hit_whose_blob_is_gone_runs_and_heals_the_server() {
    for bytes in [1000, STREAMED] {
        let fake = Fake::start();
        fake.client().expect_noise("file", bytes, Ran);
        fake.state().blobs.retain(|digest, _| digest.size_bytes != bytes as i64);
        let build = fake.client();
        build.expect_noise("file", bytes, Ran);
        build.expect_one_warning("NotFound");
        fake.client().expect_noise("file", bytes, Downloaded);
    }
}

#[test]
fn a_client_that_may_not_write_still_reads() {
    let fake = Fake::start();
    fake.client().numbered(0);
    fake.always(WriteBatch, Fails(Status::permission_denied("a key for reading")));
    fake.calls();
    let build = fake.client();
    assert_eq!([1, 2, 0].map(|number| build.numbered(number)), [Ran, Ran, Downloaded]);
    build.expect_one_warning("gets no uploads for now: it answered PermissionDenied");
    assert_eq!(count(&fake.calls(), WriteBatch), 1);
}

#[test]
fn a_long_lived_process_takes_the_server_back_and_warns_of_the_next_outage() {
    let fake = Fake::start();
    let build = client(fake.settings().retry_after(Duration::from_millis(20)));
    let mut numbers = 0..;
    for _ in 0..2 {
        fake.always(GetResult, Fails(Status::unavailable("gone")));
        (0..2).for_each(|_| assert_eq!(build.numbered(numbers.next().unwrap()), Ran));
        build.expect_one_warning("gone");
        fake.recover();
        wait_until(|| {
            let number = numbers.next().unwrap();
            fake.client().numbered(number);
            build.numbered(number) == Downloaded
        });
    }
}

#[test]
fn a_cache_that_cannot_be_written_downloads_nothing_and_the_task_runs() {
    let fake = Fake::start();
    fake.client().expect(&in_dir(), PLAN, Ran);
    let build = fake.client();
    build.write(".cache/content.restamp-data/temp", "a file in the way");
    build.write(".cache/content.restamp-data/packs", "a file in the way");
    build.expect(&in_dir(), PLAN, Ran);
    build.expect_warning("did not give a result: cannot create");
}

#[test]
fn it_all_works_from_inside_a_runtime_of_either_kind() {
    use tokio::runtime::Builder;
    for mut runtime in [Builder::new_current_thread(), Builder::new_multi_thread()] {
        let fake = Fake::start();
        runtime.build().unwrap().block_on(async {
            for status in [Ran, Downloaded] {
                let build = fake.client();
                build.expect_noise("large", STREAMED, status);
            }
        });
    }
}
