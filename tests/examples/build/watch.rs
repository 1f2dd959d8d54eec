use std::io::{self, BufRead, BufReader};
use std::process::Child;
use std::sync::mpsc::{Receiver, channel};
use std::thread;
use std::time::Duration;

use super::{FIRST_RUN, TASKS, summary, two_modules};
use crate::common::Project;

struct Watch<'a> {
    project: &'a Project,
    process: Child,
    /// Of both streams.
    lines: Receiver<String>,
}

impl<'a> Watch<'a> {
    fn start(project: &'a Project, args: &[&str]) -> Watch<'a> {
        let ((printed, pipe), (sender, lines)) = (io::pipe().unwrap(), channel());
        let mut build = project.example("build");
        build.args(["run", "join", "--watch"]).args(args);
        let process = build.stdout(pipe.try_clone().unwrap()).stderr(pipe).spawn().unwrap();
        let mut printed = BufReader::new(printed).lines().map_while(Result::ok);
        thread::spawn(move || printed.try_for_each(|line| sender.send(line)));
        Watch { project, process, lines }
    }

    /// What it prints before it waits again.
    fn round(&self) -> Vec<String> {
        let line = || self.lines.recv_timeout(Duration::from_secs(60)).expect("it goes on");
        let is_wait = |line: &String| line.starts_with("watching") || line.starts_with("waiting");
        std::iter::repeat_with(line).take_while(|line| !is_wait(line)).collect()
    }

    /// Saves in one step, so that even a slow machine sees one change.
    fn round_after(&self, name: &str, text: &str) -> Vec<String> {
        self.project.rename(self.project.write(self.project.outside("draft"), text), name);
        self.round()
    }

    #[track_caller]
    fn expect_silence(&self) {
        assert_eq!(self.lines.recv_timeout(Duration::from_millis(400)).ok(), None);
    }
}

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

#[test]
fn it_reloads_the_file_and_survives_a_broken_one() {
    let project = two_modules();
    let watch = Watch::start(&project, &[]);
    assert_eq!(watch.round()[..2], FIRST_RUN);
    let edited = ["app/join runs: the file app/b changed", &summary(1, 1, 0)];
    assert_eq!(watch.round_after("app/b", "3"), edited);
    assert!(watch.round_after("tasks.toml", "\n[app")[0].starts_with("error: tasks.toml, line 2"));
    project.write("more/c", "4");
    watch.expect_silence();

    let reloaded = watch.round_after("tasks.toml", &TASKS.replace("app/*", "more/*"));
    assert_eq!(reloaded, ["app/join runs: the input `command` changed", &summary(1, 1, 0)]);
    assert_eq!(watch.round_after("more/c", "5")[0], "app/join runs: the file more/c changed");
    assert_eq!(project.read("out/app"), "15");
    project.write("app/b", "no longer an input");
    watch.expect_silence();
}

#[test]
fn it_starts_with_no_file_and_neither_its_log_nor_a_failure_wakes_it() {
    let project = Project::with(&[("a", "good")]);
    let watch = Watch::start(&project, &["--log", "log", "--force"]);
    assert!(watch.round()[0].contains("cannot read tasks.toml"));
    let tasks =
        "[m.tasks.join]\ninputs = ['**', '!out']\noutputs = ['out']\ncommand = 'grep good a > out'";
    assert_eq!(watch.round_after("tasks.toml", tasks)[0], "m/join runs: it was forced");
    watch.expect_silence();
    assert_eq!(watch.round_after("a", "bad").pop(), Some(summary(0, 0, 1)));
    watch.expect_silence();
    assert_eq!(watch.round_after("a", "good").pop(), Some(summary(1, 0, 0)));
    assert_eq!(project.read("log").lines().count(), 3);
}

#[test]
fn it_hears_a_header_that_is_mended_or_created_after_the_first_compile_failed() {
    for header in ["include/a.h", "unrelated.h"] {
        let tasks = "[m.tasks.join]\ninputs = ['a.c']\noutputs = ['a.o']\ndepfile = 'a.d'\n\
                     command = 'cc -Iinclude -MMD -c a.c'";
        let files = [("tasks.toml", tasks), ("a.c", "#include <a.h>\n"), (header, "int (")];
        let project = Project::with(&files);
        let watch = Watch::start(&project, &[]);
        assert_eq!(watch.round().pop(), Some(summary(0, 0, 1)));
        while watch.lines.recv_timeout(Duration::from_secs(1)).is_ok() {}
        let mut round = watch.round_after("include/a.h", "int a;");
        while round.pop() != Some(summary(0, 1, 0)) {
            round = watch.round();
        }
        assert!(project.exists("a.o"));
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_save_whose_event_overflows_the_kernels_queue_is_not_lost() {
    use std::io::Write;
    use std::{fs, process::Command};

    let project = two_modules();
    let watch = Watch::start(&project, &[]);
    watch.round();
    let signal = |name| {
        let command = format!("kill -{name} {}", watch.process.id());
        assert!(Command::new("sh").args(["-c", &command]).status().unwrap().success());
    };
    let room = fs::read_to_string("/proc/sys/fs/inotify/max_queued_events").unwrap();
    signal("STOP");
    // The kernel merges an event with an equal one just before it.
    let files = ["x", "y"].map(|name| fs::File::create(project.path(name)).unwrap());
    let writes = files.iter().cycle().take(2 * room.trim().parse::<usize>().unwrap());
    writes.for_each(|mut file| file.write_all(b".").unwrap());
    project.write("app/b", "3");
    signal("CONT");
    while !watch.round().contains(&"app/join runs: the file app/b changed".to_owned()) {}
    assert_eq!(project.read("out/app"), "13");
}
