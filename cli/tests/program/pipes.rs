//! What goes in and out: bytes, pipes that close, and terminals.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use crate::common::sh_wait_until;
use crate::support::{Program, RESTAMP, project};

#[test]
fn a_hit_repeats_any_bytes_on_their_own_streams() {
    let project = project(&[("a", "")]);
    let bytes = Vec::from_iter((0..3_000_000_u32).map(|n| (n % 251) as u8));
    project.write("data", &bytes);
    project.tool("print", r"cat data; pwd; printf 'no\r\nend\377' >&2");
    let stdout = [bytes, format!("{}\n", project.root().display()).into()].concat();
    for name in ["run", "each"] {
        for calls in [1, 0] {
            let output = project.command(RESTAMP).args([name, "-i", "a", "--", "print"]).output();
            let output = output.unwrap();
            assert!(output.stdout == stdout && output.stderr == b"no\r\nend\xff", "{name}");
            assert_eq!(project.calls().len(), calls);
        }
    }
}

#[test]
fn run_passes_output_on_as_it_comes() {
    let project = project(&[("a", "")]);
    project.tool("slow", &format!("echo first; {}", sh_wait_until("[ -e go ]")));
    let mut command = project.command(RESTAMP);
    command.args(["run", "-i", "a", "--", "slow"]).stdout(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let line = BufReader::new(child.stdout.as_mut().unwrap()).lines().next();
    project.write("go", "");
    assert!(child.wait().unwrap().success() && line.unwrap().unwrap() == "first");
}

#[test]
fn too_much_output_is_passed_on_and_not_cached() {
    let project = project(&[("a", "")]);
    project.tool("flood", "head -c 9000000 /dev/zero");
    for name in ["run", "run", "each", "each"] {
        let ended = project.sh(&format!("restamp {name} -i a -- flood | wc -c"));
        let ended = ended.said(0, "printed more than 8 MiB");
        assert_eq!((ended.stdout.trim(), ended.calls.len()), ("9000000", 1));
    }
}

#[test]
fn each_prints_what_a_command_said_in_one_piece() {
    let project = project(&[("a", ""), ("b", "")]);
    let meet = sh_wait_until("[ -e ../a ] && [ -e ../b ]");
    project.tool("talk", &format!("echo $1; touch ../$1; {meet} && echo $1"));
    let printed = project.restamp("each -j 2 -- talk").called(&["a", "b"]).stdout;
    assert!(printed == "a\na\nb\nb\n" || printed == "b\nb\na\na\n", "{printed}");
}

#[test]
fn stdin_is_empty_and_is_left_for_the_next_reader() {
    let project = project(&[("a", "")]);
    let ended =
        project.sh("echo x | { restamp run -i a -- cat; restamp each -- cat -; echo then; cat; }");
    assert_eq!(ended.called(&[]).stdout, "then\nx\n");
}

#[test]
fn a_closed_pipe_ends_the_command_and_leaves_no_partial_result() {
    let project = project(&[("a", "")]);
    for line in ["run -i a -- yes", "each -- yes", "completions bash", "stats"] {
        let ended = project.sh(&format!("restamp {line} | head -n 1"));
        assert!(ended.stdout.lines().count() == 1 && !ended.stderr.contains("panic"), "{line}");
    }
    project.tool("count", "seq 300000; true");
    for _ in 0..2 {
        assert_eq!(project.sh("restamp run -i a -- count | head -n 1").stdout, "1\n");
        assert_eq!(project.sh("restamp run -i a -- count | tail -n 1").stdout, "300000\n");
    }
}

#[cfg(target_os = "linux")]
#[test]
fn output_that_cannot_be_written_is_an_error_on_a_hit_too() {
    let project = project(&[("a", "odd")]);
    for name in ["run -i a -- check a", "each -- check"] {
        project.sh(&format!("restamp {name} >/dev/full")).said(125, "cannot write the output");
        assert_eq!(project.restamp(name).stdout, "odd a\n");
        project.sh(&format!("restamp {name} >/dev/full")).said(125, "cannot write the output");
    }
}

#[cfg(target_os = "linux")]
#[test]
fn only_a_terminal_gets_progress_and_colour() {
    let project = project(&[("a", ""), ("b", "")]);
    project.tool("slow", "sleep 0.25; false");
    let line = "TERM=xterm restamp each -j 1 -- slow";
    let shows = |text: &str| ["ran on 2 of 2 files", "\x1b[1;31m"].map(|part| text.contains(part));
    let on_terminal = |line: &str| project.sh(&format!("script -qec '{line}' /dev/null")).stdout;
    assert_eq!(shows(&project.sh(line).stderr), [false, false]);
    assert_eq!(shows(&on_terminal(line)), [true, true]);
    let plain = on_terminal(&format!("NO_COLOR=1 {line}"));
    assert!(shows(&plain) == [true, false] && plain.ends_with("\r\x1b[K"), "{plain:?}");
}
