//! `--watch` misses no save, and comes to rest.

use std::io::{self, BufRead, BufReader};
use std::process::Child;
use std::sync::mpsc::{Receiver, channel};
use std::thread;
use std::time::Duration;

use crate::common::Project;
use crate::support::{Program, RESTAMP, project};

struct Watch<'a> {
    project: &'a Project,
    process: Child,
    /// Of both streams.
    lines: Receiver<String>,
}

impl<'a> Watch<'a> {
    fn start(project: &'a Project, line: &str) -> Watch<'a> {
        let ((printed, pipe), (sender, lines)) = (io::pipe().unwrap(), channel());
        let mut command = project.command(RESTAMP);
        command.args(line.replacen(' ', " --watch --explain ", 1).split(' '));
        let process = command.stdout(pipe.try_clone().unwrap()).stderr(pipe).spawn().unwrap();
        let mut printed = BufReader::new(printed).lines().map_while(Result::ok);
        thread::spawn(move || printed.try_for_each(|line| sender.send(line)));
        Watch { project, process, lines }
    }

    /// What it prints before it waits again.
    #[track_caller]
    fn round(&self) -> String {
        let mut printed = String::new();
        while !printed.ends_with("watching for changes\n") {
            printed += &(self.lines.recv_timeout(Duration::from_secs(60)).expect(&printed) + "\n");
        }
        printed
    }

    /// Saves in one step, so that even a slow machine sees one change.
    #[track_caller]
    fn round_after(&self, name: &str, text: &str) -> String {
        self.project.rename(self.project.write("../draft", text), name);
        self.round()
    }

    /// Asserts that it falls silent, after at most so many more rounds.
    #[track_caller]
    fn expect_rest(&self, rounds: usize) {
        for _ in 0..=rounds {
            if self.lines.recv_timeout(Duration::from_millis(700)).is_err() {
                return;
            }
            self.round();
        }
        panic!("it does not rest");
    }
}

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

#[test]
fn run_goes_on_after_a_failure_and_neither_its_output_nor_its_cache_wakes_it() {
    let project = project(&[("a", "one")]);
    let watch = Watch::start(&project, "run -i ** -i !out -o out --force -- copy-file a out");
    assert!(watch.round().contains("it was forced"));
    watch.expect_rest(0);
    assert!(watch.round_after("a", "bad").contains("`copy-file` ended with"));
    watch.expect_rest(0);
    assert!(watch.round_after("a", "one").contains("restored"));
    watch.round_after("new/b", "");
    assert_eq!(project.calls().len(), 3);
}

#[test]
fn a_new_program_wakes_it_and_each_round_runs_the_probes() {
    for name in ["run", "each"] {
        let project = project(&[("a", "one"), ("../version", "1")]);
        project.tool("version", "cat ../version");
        let watch = Watch::start(&project, &format!("{name} -i a --probe version -- check"));
        watch.round();
        watch.round_after("a", "two");
        project.write("../version", "2");
        assert!(watch.round_after("a", "one").contains(" runs: "));
        project.tool("next", "echo a new one");
        project.rename("../tools/next", "../tools/check");
        assert!(watch.round().contains("a new one"));
    }
}

#[test]
fn a_first_compile_that_fails_in_a_header_is_tried_again_when_that_is_created_or_mended() {
    let project = project(&[("a.c", "#include <a.h>\nint a = A;")]);
    let watch = Watch::start(&project, "run -o a.o --depfile a.d -- cc -MMD -Iinclude -c a.c");
    assert!(watch.round().contains("`cc` ended with"));
    watch.expect_rest(0);
    assert!(watch.round_after("include/a.h", "#error\n").contains("`cc` ended with"));
    assert!(!watch.round_after("include/a.h", "#define A 1\n").contains("error"));
    project.write("notes", "");
    watch.expect_rest(0);
    assert!(watch.round_after("include/a.h", "#define A 2\n").contains("include/a.h changed"));
}

#[test]
fn a_header_that_is_ignored_or_outside_the_root_is_watched() {
    let source = "#include \"gen/a.h\"\n#include \"../b.h\"\n";
    let project =
        project(&[("a.c", source), (".gitignore", "gen"), ("gen/a.h", ""), ("../b.h", "")]);
    let watch = Watch::start(&project, "run -o a.o --depfile a.d -- cc -MMD -c a.c");
    watch.round();
    assert!(watch.round_after("gen/a.h", "int a;").contains("a.h changed"));
    assert!(watch.round_after("../b.h", "#error\n").contains("b.h changed"));
    project.remove("../b.h");
    assert!(watch.round().contains("`cc` ended with"));
    watch.expect_rest(1);
    assert!(!watch.round_after("../b.h", "int b;").contains("error"));
}

#[test]
fn a_failing_command_that_writes_a_log_comes_to_rest() {
    let project = project(&[("a", "")]);
    project.tool("fails", "echo 'out: a' >a.d; echo $$ >log$$; false");
    let watch = Watch::start(&project, "run --depfile a.d -- fails");
    watch.round();
    watch.expect_rest(1);
    watch.round_after("a", "edited");
    watch.expect_rest(1);
}

#[test]
fn what_a_removed_ignore_rule_hid_is_watched() {
    for flags in ["run --gitignore", "each -j 1"] {
        let project = project(&[("src/a", ""), ("src/gen/b", ""), (".gitignore", "gen")]);
        let watch = Watch::start(&project, &format!("{flags} -i src/** -- check"));
        watch.round();
        project.write("src/gen/b", "1");
        watch.expect_rest(0);
        assert!(watch.round_after(".gitignore", "").contains("src/gen/b"));
        assert!(watch.round_after("src/gen/b", "2").contains("src/gen/b changed"));
    }
}

#[test]
fn each_fixes_a_save_once_and_wakes_for_depends() {
    let project = project(&[("a.c", "1"), ("b.c", "1"), ("config", "1")]);
    let watch = Watch::start(&project, "each -i *.c --depends config --fix -- fix");
    let mut calls = Vec::new();
    for saved in [None, Some("a.c"), Some("config")] {
        saved.map_or_else(|| watch.round(), |name| watch.round_after(name, "2"));
        watch.expect_rest(0);
        calls.push(project.calls().join(" "));
    }
    assert_eq!(calls, ["a.c b.c", "a.c", "a.c b.c"]);
}
