//! A signal reaches the commands, and what had finished is kept.

use std::cell::RefCell;
use std::io::Write;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process, kill_process_group};

use crate::common::Project;
use crate::support::{Program, RESTAMP, project};

/// It waits on the file `c` until `../go` exists, and succeeds even if it gets a signal.
const WAIT: &str = "trap 'touch ../caught; exit 0' INT TERM
    [ $1 != c ] || [ -e ../go ] || { touch ../started; while :; do sleep 0.01; done; }";

fn four_files() -> Project {
    let project = project(&["a", "b", "c", "d"].map(|name| (name, "")));
    project.tool("waits", WAIT);
    project
}

#[track_caller]
fn wait_until(is_so: impl Fn() -> bool) {
    let start = Instant::now();
    while !is_so() {
        assert!(start.elapsed() < Duration::from_secs(60), "it did not happen");
        thread::sleep(Duration::from_millis(10));
    }
}

fn start(project: &Project, command: &mut Command) -> Child {
    let child = command.process_group(0).stdout(Stdio::null()).spawn().unwrap();
    wait_until(|| project.exists("../started"));
    project.remove("../started");
    child
}

/// Signals restamp alone, or its whole group.
fn interrupt(project: &Project, line: &str, signal: Signal, is_group: bool) -> ExitStatus {
    let mut child = start(project, project.command(RESTAMP).args(line.split(' ')));
    let send = if is_group { kill_process_group } else { kill_process };
    send(Pid::from_child(&child), signal).unwrap();
    child.wait().unwrap()
}

#[test]
fn each_keeps_what_had_finished_and_starts_no_more() {
    for (signal, is_group) in [(Signal::INT, true), (Signal::INT, false), (Signal::TERM, false)] {
        let project = four_files();
        let status = interrupt(&project, "each -j 1 -- waits", signal, is_group);
        assert!(
            status.signal() == Some(signal.as_raw()) && project.exists("../caught"),
            "{status}"
        );
        assert_eq!(project.calls(), ["a", "b", "c"]);
        project.write("../go", "");
        project.restamp("each -- waits").called(&["c", "d"]);
    }
}

#[test]
fn run_ends_as_its_command_did_and_remembers_no_interrupted_success() {
    let project = four_files();
    let line = "run -i a -- waits c";
    assert!(
        interrupt(&project, line, Signal::TERM, false).success() && project.exists("../caught")
    );
    project.calls();
    project.write("../go", "");
    project.restamp(line).called(&["c"]);
    project.tool("waits", "touch ../started; exec sleep 600");
    assert_eq!(
        interrupt(&project, line, Signal::TERM, false).signal(),
        Some(Signal::TERM.as_raw())
    );
}

#[test]
fn build_keeps_the_tasks_that_had_finished() {
    let project = four_files();
    let tasks =
        "[m.tasks.b]\ncommand = 'waits b'\n[m.tasks.c]\ncommand = 'exec waits c'\ndeps = ['b']";
    project.write("tasks.toml", tasks);
    assert!(interrupt(&project, "build c", Signal::TERM, false).signal().is_some());
    assert!(project.exists("../caught") && project.calls() == ["b", "c"]);
    project.write("../go", "");
    project.restamp("build c").called(&["c"]);
}

#[cfg(target_os = "linux")]
#[test]
fn a_signal_reaches_what_a_shell_started_and_no_survivor_holds_restamp_up() {
    let project = four_files();
    project.tool("outer", "(trap '' TERM; while [ -e a ]; do sleep 0.01; done) & waits c; true");
    interrupt(&project, "run -i a -- outer", Signal::TERM, false);
    project.write("../go", "");
    wait_until(|| project.exists("../caught"));
}

#[cfg(target_os = "linux")]
#[test]
fn ctrl_c_on_a_terminal_reaches_a_command_once() {
    let project = four_files();
    let count = "trap 'echo >>../caught' INT; touch ../started
        until [ -e ../caught ]; do :; done; sleep 1 & wait";
    project.tool("counts", count);
    let mut script = project.command("script");
    script.args(["-qec", "exec restamp run -i a -- counts", "/dev/null"]).stdin(Stdio::piped());
    let mut child = start(&project, &mut script);
    let mut keyboard = child.stdin.take().unwrap();
    keyboard.write_all(b"\x03").unwrap();
    child.wait().unwrap();
    assert_eq!(project.read("../caught"), "\n");
}

#[test]
fn nohup_still_holds() {
    let project = four_files();
    project.tool("waits", "touch ../started; until [ -e ../go ]; do sleep 0.01; done");
    // This is what `nohup` does. That of macOS also leaves the login session, and fails without one.
    let line = "trap '' HUP; exec restamp each a -- waits";
    let mut child = start(&project, project.command("sh").args(["-c", line]));
    kill_process_group(Pid::from_child(&child), Signal::HUP).unwrap();
    project.write("../go", "");
    assert!(child.wait().unwrap().success());
}

#[test]
fn a_reader_that_is_stuck_does_not_keep_restamp_from_ending() {
    let project = four_files();
    project.tool("flood", "head -c 70000 /dev/zero; touch ../started; exec yes");
    let mut command = project.command(RESTAMP);
    command.args(["run", "-i", "a", "--", "flood"]).stdout(Stdio::piped());
    let child = RefCell::new(command.spawn().unwrap());
    wait_until(|| project.exists("../started"));
    kill_process(Pid::from_child(&child.borrow()), Signal::TERM).unwrap();
    wait_until(|| child.borrow_mut().try_wait().unwrap().is_some());
}
