//! URLs, instance names, headers and TLS, and that no secret gets out.

use std::collections::HashSet;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use prost::Message;
use restamp::ErrorKind;
use restamp::remote::{RemoteCache, RemoteCacheBuilder};
use restamp::task::Status::*;
use tonic::Status;
use tonic::transport::{Certificate, Identity, ServerTlsConfig};
use tracing::span::{Attributes, Id, Record};
use tracing::subscriber::Interest;

use crate::fake::{Call, Fake, Trouble, api};
use crate::support::{CA, STREAMED, client, patient};

const CLIENT: [&str; 2] = [include_str!("tls/client.pem"), include_str!("tls/client.key")];
const SERVER: [&str; 2] = [include_str!("tls/server.pem"), include_str!("tls/server.key")];
const SECRET: &str = "hunter2";

fn shares_through(settings: &RemoteCacheBuilder) {
    for status in [Ran, Downloaded] {
        client(settings.clone()).expect_noise("large", STREAMED, status);
    }
}

#[test]
fn every_request_has_the_headers_and_the_instance_name() {
    let fake = Fake::start();
    fake.state().instance = "team/linux".into();
    let settings = fake.settings().instance("team/linux").header("X-Api-Key", "k");
    shares_through(&settings.header("x-tag", "a").header("x-tag", "b"));
    assert_eq!(fake.calls().into_iter().collect::<HashSet<_>>().len(), 8);
    for headers in &fake.state().headers {
        assert_eq!(headers.get("x-api-key").unwrap(), "k");
        assert_eq!(Vec::from_iter(&headers.get_all("x-tag")), ["a", "b"]);
    }
}

#[test]
fn every_request_names_the_tool_the_invocation_and_the_action() {
    let fake = Fake::start();
    let mut invocations = HashSet::new();
    for status in [Ran, Downloaded] {
        fake.client().expect_noise("large", STREAMED, status);
        let action = fake.state().results.keys().next().unwrap().hash.clone();
        for headers in std::mem::take(&mut fake.state().headers) {
            let value = headers.get_bin("build.bazel.remote.execution.v2.requestmetadata-bin");
            let metadata =
                api::RequestMetadata::decode(value.unwrap().to_bytes().unwrap()).unwrap();
            let tool = metadata.tool_details.unwrap();
            assert_eq!([tool.tool_name, tool.tool_version], ["restamp", env!("CARGO_PKG_VERSION")]);
            assert_eq!(metadata.action_id, action);
            invocations.insert(metadata.tool_invocation_id);
        }
    }
    assert_eq!(invocations.len(), 2);
}

#[test]
fn the_path_of_a_url_is_the_instance_name() {
    let fake = Fake::start();
    fake.state().instance = "team/linux".into();
    let settings = patient(&format!("{}/team/linux/", fake.url));
    shares_through(&settings);
    for name in ["", "team/linux"] {
        client(settings.clone().instance(name)).expect_noise("large", STREAMED, Downloaded);
    }
}

#[test]
fn a_url_without_a_scheme_means_tls() {
    let fake = Fake::with_tls(server_tls());
    shares_through(&patient(fake.url.trim_start_matches("grpcs://")).ca_certificate(CA));
    let fake = Fake::start();
    let settings = patient(fake.url.trim_start_matches("grpc://")).ca_certificate(CA);
    refuses(&fake, settings, "start its URL with grpc://");
}

#[track_caller]
fn refuses(fake: &Fake, settings: RemoteCacheBuilder, cause: &str) {
    let build = client(settings);
    assert_eq!(build.numbered(1), Ran);
    build.expect_one_warning(cause);
    assert_eq!(fake.calls(), []);
}

#[test]
fn a_self_signed_certificate_works_if_it_is_the_one_given_and_is_valid_for_the_host() {
    let serving =
        |pem| Fake::with_tls(ServerTlsConfig::new().identity(Identity::from_pem(pem, SERVER[1])));
    let good = include_str!("tls/self-signed.pem");
    let expired = include_str!("tls/self-signed-expired.pem");
    let nameless = include_str!("tls/self-signed-nameless.pem");
    let fake = serving(good);
    refuses(&fake, fake.settings().ca_certificate(CA), "give that very certificate");
    refuses(&fake, fake.settings().ca_certificate(nameless), "give that very certificate");
    shares_through(&fake.settings().ca_certificate(CA).ca_certificate(good));
    for (pem, cause) in [(expired, "expired"), (nameless, "-addext subjectAltName")] {
        let fake = serving(pem);
        refuses(&fake, fake.settings().ca_certificate(pem), cause);
    }
}

fn server_tls() -> ServerTlsConfig {
    ServerTlsConfig::new().identity(Identity::from_pem(SERVER[0], SERVER[1]))
}

#[test]
fn tls_needs_the_right_authority_and_the_client_certificate_if_the_server_asks() {
    let fake = Fake::with_tls(server_tls());
    // Either there is no such issuer, or the system has no certificates at all.
    refuses(&fake, fake.settings(), "cert");
    refuses(&fake, fake.settings().ca_certificate(CLIENT[0]), "UnknownIssuer");
    shares_through(&fake.settings().ca_certificate(CA));

    let fake = Fake::with_tls(server_tls().client_ca_root(Certificate::from_pem(CA)));
    refuses(&fake, fake.settings().ca_certificate(CA), "is left alone");
    shares_through(&fake.settings().ca_certificate(CA).client_certificate(CLIENT[0], CLIENT[1]));
}

#[test]
fn a_bad_setting_is_an_error_that_says_which_and_quotes_no_secret() {
    let url = |url: &str| RemoteCache::builder(url.replace("KEY", SECRET));
    let plain = || url("grpc://127.0.0.1:1");
    let tls = || url("grpcs://127.0.0.1:1");
    let cases = [
        (url(""), "grpc://HOST:PORT"),
        (url("KEY"), "grpc://HOST:PORT"),
        (url("unix:/KEY"), "grpc://HOST:PORT"),
        (url("https://127.0.0.1/KEY"), "grpc://HOST:PORT"),
        (url("grpc://:1"), "grpc://HOST:PORT"),
        (url("grpc://127.0.0.1:99999"), "port"),
        (url("grpcs://me:KEY@127.0.0.1"), "no user or password"),
        (url("grpcs://127.0.0.1/KEY/blobs"), "instance name in the URL"),
        (url("grpcs://127.0.0.1/KEY%20"), "needs escapes"),
        (url("grpcs://127.0.0.1/KEY").instance("other"), "`other` is not the one in its URL"),
        (url("grpcs://127.0.0.1?key=KEY"), "must end after the port"),
        (plain().instance("a//b"), "instance name"),
        (plain().instance("a/blobs"), "instance name"),
        (plain().header("a", "1").header(format!("key: {SECRET}"), ""), "name of header 2"),
        (plain().header("key", format!("{SECRET}\nmore")), "value of header 1"),
        (plain().header("key", format!("{SECRET}é")), "value of header 1"),
        (plain().ca_certificate(CA), "needs a grpcs:// URL"),
        (plain().client_certificate(CLIENT[0], CLIENT[1]), "needs a grpcs:// URL"),
        (tls().ca_certificate("ca.pem"), "must be PEM"),
        (tls().client_certificate(CLIENT[0], SECRET), "private key"),
        (tls().client_certificate(CLIENT[0], SERVER[1]), "KeyMismatch"),
    ];
    for (settings, cause) in cases {
        let shown = format!("{settings:?}");
        let error = settings.build().unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Remote);
        assert!(error.to_string().contains(cause), "no `{cause}` in: {error}");
        assert!(!format!("{shown} {error:?}").contains(SECRET), "{shown} {error:?}");
    }
    for good in ["grpc://127.0.0.1", "grpcs://localhost:443/", "grpcs://[::1]:1", "[::1]:1"] {
        url(good).build().unwrap();
    }
}

#[test]
fn a_time_out_may_be_endless() {
    let fake = Fake::start();
    let ever = Duration::MAX;
    shares_through(&fake.settings().timeout(ever).transfer_timeout(ever).finish_timeout(ever));
}

/// Hears every crate on every thread, while it is on.
struct Listener;
static IS_ON: AtomicBool = AtomicBool::new(false);
static HEARD: Mutex<String> = Mutex::new(String::new());

fn hear(_: &tracing::field::Field, value: &dyn std::fmt::Debug) {
    let text = format!("{value:?}\n");
    HEARD.lock().unwrap().push_str(&text);
}

impl tracing::Subscriber for Listener {
    fn register_callsite(&self, _: &'static tracing::Metadata<'static>) -> Interest {
        Interest::sometimes()
    }
    fn enabled(&self, _: &tracing::Metadata) -> bool {
        IS_ON.load(SeqCst)
    }
    fn new_span(&self, span: &Attributes) -> Id {
        span.record(&mut hear);
        Id::from_u64(1)
    }
    fn event(&self, event: &tracing::Event) {
        event.record(&mut hear);
    }
    fn record(&self, _: &Id, _: &Record) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}

#[test]
fn no_secret_is_in_debug_or_the_log_nor_in_a_warning_when_the_server_echoes_it() {
    let fake = Fake::with_tls(server_tls());
    let settings = (fake.settings().header("authorization", format!("Bearer {SECRET}")))
        .ca_certificate(CA)
        .client_certificate(CLIENT[0], CLIENT[1]);
    let echo = Status::unauthenticated(format!("no such\x1b key: {SECRET}"));
    fake.always(Call::GetResult, Trouble::Fails(echo));
    let build = client(settings.clone());

    tracing::subscriber::set_global_default(Listener).unwrap();
    IS_ON.store(true, SeqCst);
    build.numbered(1);
    IS_ON.store(false, SeqCst);
    build.expect_one_warning("no such  key: <hidden>");

    let log = HEARD.lock().unwrap().clone();
    let remote = settings.clone().build().unwrap();
    assert!(log.contains("<hidden>"));
    let shown = format!("{settings:?} {remote:?} {:?}\n{log}", build.tasks);
    let private_key = CLIENT[1].lines().nth(1).unwrap();
    assert_eq!(shown.lines().find(|it| it.contains(SECRET) || it.contains(private_key)), None);
}
