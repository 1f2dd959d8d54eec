//! The flags of the `build` example.

use crate::common::Project;
use crate::fake::Fake;

const TASKS: &str = r#"
[app.tasks.greet]
outputs = ["out/"]
command = "echo hello > out/greeting"
"#;

/// Runs the task in a new checkout, and gives the exit code and all that was printed.
fn build(flags: &[&str]) -> (i32, String) {
    let project = Project::with(&[("tasks.toml", TASKS)]);
    let output = project.example("build").args(["run", "greet"]).args(flags).output().unwrap();
    if output.status.success() {
        assert_eq!(project.read("out/greeting"), "hello\n");
    }
    let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    (output.status.code().unwrap(), printed)
}

#[track_caller]
fn expect(flags: &[&str], code: i32, part: &str) {
    let (found, printed) = build(flags);
    assert!(found == code && printed.contains(part), "{found}: {printed}");
    assert!(!printed.contains("hunter2"), "{printed}");
}

#[test]
#[ignore = "needs a real server: run scripts/test"]
fn a_second_checkout_downloads_unless_the_first_was_read_only() {
    let url = crate::real_servers::buildgrid::SERVER.url();
    expect(&["--remote", url, "--remote-read-only"], 0, "0 remote hits, 1 task run");
    expect(&["--remote", url], 0, "0 remote hits, 1 task run");
    expect(&["--remote", url, "--remote-read-only"], 0, "1 remote hit, 0 tasks run");
}

#[test]
fn headers_reach_the_server_and_a_refusal_is_only_a_warning() {
    let fake = Fake::start();
    let flags = ["--remote", &fake.url, "--remote-header=key=hunter2==", "--remote-instance=other"];
    expect(&flags, 0, "warning: the remote cache failed");
    assert_eq!(fake.state().headers[0].get("key").unwrap(), "hunter2==");
}

#[test]
fn a_bad_flag_is_an_error_that_shows_no_key() {
    let fake = Fake::start();
    expect(&["--remote", &fake.url, "--remote-header", "key: hunter2"], 2, "NAME=VALUE");
    expect(&["--remote-header", "key=hunter2"], 2, "--remote <URL>");
    expect(&["--remote", "hunter2"], 2, "grpc://HOST:PORT");
}

#[test]
fn a_second_checkout_gets_its_results_from_a_shared_directory() {
    let drive = Project::new();
    let shared = drive.path("cache");
    let shared = shared.to_str().unwrap();
    expect(&["--shared-dir", shared], 0, "0 remote hits, 1 task run");
    expect(&["--shared-dir", shared], 0, "1 remote hit, 0 tasks run");
    let gc = ["gc", "--max-size", "0", "--shared-dir", shared];
    assert!(Project::new().example("build").args(gc).output().unwrap().status.success());
    expect(&["--shared-dir", shared], 0, "0 remote hits, 1 task run");
    let fake = Fake::start();
    expect(&["--shared-dir", shared, "--remote", &fake.url], 2, "cannot be used with");
}
