//! URLs, variables, secrets and the metadata service.

use std::process::Command;

use restamp::ErrorKind;
use restamp::bucket::Bucket;
use restamp::task::Status::*;

use crate::common::Project;
use crate::mock::{Answer, Mock, error};
use crate::support::{KEY, SCHEMES, client, patient};

#[test]
fn a_malformed_setting_is_an_error_that_does_not_quote_it() {
    let cases = [
        (Bucket::builder("hush"), "must be s3://BUCKET"),
        (Bucket::builder("grpc://hush:1"), "must be s3://BUCKET"),
        (Bucket::builder("s3:///hush"), "must be s3://BUCKET"),
        (Bucket::builder("s3://id:hush@team"), "keys go in variables"),
        (Bucket::builder("s3://team:9000/hush"), "keys go in variables"),
        (Bucket::builder("az://team/cache?sig=hush"), "must end after the prefix"),
        (Bucket::builder("gs://team/hush//cache"), "its prefix"),
        (Bucket::builder("s3://team").secret(""), "its secret is empty"),
        (Bucket::builder("s3://team").header("key", "hush"), "a header needs"),
        (Bucket::builder("https://127.0.0.1").header("key", "hush\0"), "printable ASCII"),
        (Bucket::builder("https://127.0.0.1").ca_certificate("hush"), "PEM"),
    ];
    for (settings, cause) in cases {
        let error = settings.build().unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Remote);
        assert!(
            error.to_string().contains(cause) && !error.to_string().contains("hush"),
            "{error}"
        );
    }
}

#[test]
fn a_malformed_variable_is_one_warning_that_does_not_quote_it() {
    let mock = Mock::start();
    let cases = [
        ("s3", "AWS_ENDPOINT_URL", "127.0.0.1:1", "AWS_ENDPOINT_URL must start with http"),
        ("s3", "AWS_REGION", "hush now", "AWS_REGION must be"),
        ("s3", "AWS_SESSION_TOKEN", "hush\nnow", "AWS_SESSION_TOKEN must be one word"),
        ("s3", "AWS_SECRET_ACCESS_KEY", "hush", "Missing AccessKeyId"),
        ("gs", "GOOGLE_APPLICATION_CREDENTIALS", r#"{"private_key":"hush"}"#, "its variables"),
        ("az", "AZURE_STORAGE_KEY", "hush", "Account must be specified"),
    ];
    for (scheme, name, value, warning) in cases {
        let endpoints = ["AWS_ENDPOINT_URL", "AWS_METADATA_ENDPOINT", "AZURE_STORAGE_ENDPOINT"];
        let variables = endpoints.iter().chain(&["GOOGLE_BASE_URL"]).map(|it| (*it, &mock.url[..]));
        let settings = Bucket::builder(format!("{scheme}://team"));
        let build = client(patient(settings.variables(variables.chain([(name, value)]))));
        assert_eq!([1, 2].map(|number| build.numbered(number)), [Ran; 2]);
        assert!(!build.expect_only(warning).contains("hush"));
    }
    assert_eq!(mock.methods(), "");
}

#[test]
fn no_secret_is_in_debug_nor_in_a_warning_when_the_server_echoes_it() {
    let mock = Mock::start();
    mock.trouble(|_| error(401, KEY));
    for scheme in SCHEMES {
        let settings = match scheme {
            "http" => Bucket::builder(mock.url.replace("//", "//me:hush@") + "/hush")
                .variables([("", ""); 0])
                .header("x-api-key", KEY),
            _ => mock.settings(scheme),
        };
        let settings = patient(settings).secret("hush");
        let debug = format!("{settings:?} {:?}", settings.clone().build().unwrap());
        let build = client(settings);
        build.numbered(1);
        let shown = debug + &build.expect_only("HTTP 401 Unauthorized (<hidden>)");
        assert!(!shown.contains(KEY) && !shown.contains("hush"), "{shown}");
    }
    let last = mock.state().requests.pop().unwrap();
    assert!(last.contains(KEY) && last.contains("authorization: Basic bWU6aHVzaA=="), "{last}");
}

#[test]
fn a_public_bucket_is_read_without_credentials() {
    let mock = Mock::start();
    mock.client("s3").numbered(1);
    let variables = [("AWS_ENDPOINT_URL", &mock.url[..]), ("AWS_METADATA_ENDPOINT", &mock.url)];
    let variables = variables.into_iter().chain([("AWS_SKIP_SIGNATURE", "true")]);
    let build = client(patient(Bucket::builder("s3://team/cache/").variables(variables)));
    assert_eq!(build.numbered(1), Downloaded);
    assert!(!mock.state().requests.pop().unwrap().contains("authorization"));
}

/// Runs one task against `url` in an empty environment, by way of the test below.
fn child(url: &str, asks_metadata_service: bool) -> Command {
    let mut child = crate::common::own_test(
        "settings::the_metadata_service_is_asked_only_if_that_is_turned_on",
    );
    child.env_clear();
    child.env("CHILD_URL", url).env("CHILD_ASKS", asks_metadata_service.to_string());
    child
}

/// It runs again as a child, whose environment has no credentials and puts every metadata service
/// on the mock. Google's can be moved in no other way.
#[test]
fn the_metadata_service_is_asked_only_if_that_is_turned_on() {
    if let Ok(url) = std::env::var("CHILD_URL") {
        let is_on = std::env::var("CHILD_ASKS").unwrap() == "true";
        let settings = patient(Bucket::builder(url));
        let build = client(if is_on { settings.metadata_service(true) } else { settings });
        assert_eq!(build.numbered(1), Ran);
        return match is_on {
            true => build.expect_no_warning(),
            false => {
                drop(build.expect_only("no credentials, and asking a metadata service is off"))
            }
        };
    }
    let (bucket, metadata, home) = (Mock::start(), Mock::start(), Project::new());
    let credentials = r#"{"AccessKeyId": "granted", "SecretAccessKey": "s", "Token": "t",
        "Expiration": "2999-01-01T00:00:00Z",
        "access_token": "granted", "expires_in": 9999, "expires_on": "32000000000"}"#;
    metadata.trouble(move |head| {
        let wants_word = head.contains("/api/token ") || head.contains("-credentials/ ");
        Some(Answer::Page(200, if wants_word { "word" } else { credentials }.into()))
    });
    let host = metadata.url.trim_start_matches("http://");
    let token_file = home.write("token", "word");
    let container = [
        ("AWS_CONTAINER_CREDENTIALS_FULL_URI", &metadata.url[..]),
        ("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", token_file.to_str().unwrap()),
    ];
    for (scheme, extra) in [("s3", &[][..]), ("s3", &container), ("gs", &[]), ("az", &[])] {
        for is_on in [false, true] {
            let child = child(&format!("{scheme}://team"), is_on)
                .envs(
                    ["AWS_ENDPOINT_URL", "GOOGLE_BASE_URL", "AZURE_STORAGE_ENDPOINT"]
                        .map(|it| (it, &bucket.url)),
                )
                .envs(["AWS_METADATA_ENDPOINT", "AZURE_MSI_ENDPOINT"].map(|it| (it, &metadata.url)))
                .envs([("GCE_METADATA_HOST", host), ("GCE_METADATA_IP", host)])
                .envs([("AZURE_STORAGE_ACCOUNT", "user"), ("AWS_ACCESS_KEY_ID", "")])
                .envs(extra.iter().copied())
                .env("HOME", home.root())
                .output()
                .unwrap();
            assert!(child.status.success(), "{scheme}: {}", String::from_utf8_lossy(&child.stdout));
            assert_eq!(metadata.methods().is_empty(), !is_on, "{scheme}");
            assert!(bucket.state().requests.iter().all(|head| head.contains("granted")));
            assert_eq!(bucket.methods(), if is_on { "GET PUT" } else { "" }, "{scheme}");
            bucket.state().objects.clear();
        }
    }
}

#[test]
fn the_proxy_of_the_environment_is_used() {
    let (server, proxy) = (Mock::start(), Mock::start());
    let child = child(&server.url, true).env("HTTP_PROXY", &proxy.url).output().unwrap();
    assert!(child.status.success(), "{}", String::from_utf8_lossy(&child.stdout));
    assert_eq!([server.methods(), proxy.methods()], ["", "GET PUT"]);
}
