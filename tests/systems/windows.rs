//! Windows's spellings of paths and globs, its files in use, and its shell.

use std::fs::{self, File};
use std::os::windows::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{io, thread};

use restamp::task::{Context, Status::*, Task};
use restamp::{CacheDir, CacheStore, ErrorKind, Files, Style, TrackedFs};

use crate::builds::{Build, in_dir, never};
use crate::common::{Project, with_slashes};
use crate::faults::cache_files;

/// Each way to write the absolute `path`.
fn spellings(path: &Path) -> [PathBuf; 5] {
    let text = PathBuf::from_iter(path.components()).display().to_string();
    let lower_drive = text[..1].to_lowercase() + &text[1..];
    [format!(r"\\?\{text}"), with_slashes(&text), lower_drive, format!("{text}."), text]
        .map(PathBuf::from)
}

fn added(store: &CacheStore, files: &[PathBuf]) -> usize {
    let count = |report: &restamp::ChangeReport| io::Result::Ok(report.added().len());
    restamp::diff_inputs(store, Style::Hash, files, count).unwrap()
}

#[test]
fn every_spelling_of_a_path_is_one_file() {
    let project = Project::with(&[("dir/a", "")]);
    let files = [project.path("dir/a"), project.write(project.outside("b"), "")];
    for root in spellings(project.root()) {
        let cache = CacheDir::new(root, ".cache").unwrap();
        for file in &files {
            let store = cache.store("s");
            assert_eq!(added(&store, &spellings(file)), 1);
            for spelling in spellings(file) {
                assert_eq!(added(&store, &[spelling]), 0);
            }
        }
    }
}

#[test]
fn files_are_found_below_every_spelling_of_the_start_and_begin_with_it() {
    let project = Project::with(&[("src/a.c", ""), ("src/deep/b.c", "")]);
    let with_separator = PathBuf::from(format!(r"{}\", project.path("src").display()));
    for start in spellings(&project.path("src")).into_iter().chain([with_separator]) {
        let found = Files::new(&start).gitignore(true).find().unwrap();
        let below = found.iter().map(|file| file.strip_prefix(&start).unwrap());
        assert_eq!(project.names(below), ["a.c", "deep/b.c"], "{start:?}");
        assert!(found.iter().all(Path::is_file), "{found:?}");
    }
}

#[test]
fn a_tracked_search_below_a_canonical_path_is_not_repeated() {
    let project = Project::with(&[("src/deep/a.c", "")]);
    let files = Files::new(project.path("src").canonicalize().unwrap());
    let count = |fs: &TrackedFs| fs.find(&files).map(|found| found.len());
    assert_eq!(restamp::tracked(&project.store("s"), (), count).unwrap(), 1);
    let again = |_: &TrackedFs| io::Result::Ok(0usize);
    assert_eq!(restamp::tracked(&project.store("s"), (), again).unwrap(), 1);
}

#[test]
fn the_root_of_a_drive_is_not_its_working_directory() {
    let project = Project::with(&[("only-in-the-project", "")]);
    let mut child = crate::faults::child(&project, "windows::child_that_lists_its_drive", "");
    assert!(child.status().unwrap().success());
}

#[test]
#[ignore = "a child process of another test"]
fn child_that_lists_its_drive() {
    let here = std::env::current_dir().unwrap();
    let drive = here.ancestors().last().unwrap();
    for start in [drive.display().to_string(), with_slashes(drive.display())] {
        assert!(Files::new(start).include("only-in-*").find().unwrap().is_empty());
    }
    // Nor does a file at the top of the drive lie in the project.
    let files = [drive.join("only-in-the-project"), here.join("only-in-the-project")];
    assert_eq!(added(&crate::faults::as_child().0.store("s"), &files), 2);
}

#[test]
fn a_glob_may_have_a_drive_and_backslashes() {
    let build = Build::of(Project::with(&[("src/a.c", ""), ("src/b.h", ""), ("[id]/c.c", "")]));
    let inputs = |task: Task| {
        let list = |task: &Context| io::Result::Ok(build.names(task.input_names()).join(" "));
        task.run(&build.tasks, list).unwrap().into_value()
    };
    let matched = |glob: &str| inputs(Task::new("t").input_glob(glob));
    for dir in spellings(&build.path("src")) {
        assert_eq!(matched(&format!("{}/*.c", dir.display())), "src/a.c", "{dir:?}");
        assert_eq!(matched(&format!(r"{}\*.c", dir.display())), "src/a.c", "{dir:?}");
    }
    for glob in [r"src\*.c", r".\src\a.c", r"src\**\*.c", r"src\[a-c].c", r"src\{a,z}.c"] {
        assert_eq!(matched(glob), "src/a.c", "{glob}");
        let found = Files::new(build.root()).include(glob).find().unwrap();
        assert_eq!(build.names(found), ["src/a.c"], "{glob}");
    }
    for glob in [r"\[id\]/*.c", r"\[id\]\*.c", r".\\[id\]\*.c", r"[[]id]\*.c"] {
        assert_eq!(matched(glob), "[id]/c.c", "{glob}");
    }
    assert_eq!(inputs(Task::new("t").input_glob("src").exclude_glob(r"src\*.h")), "src/a.c");
    let outside = build.write(build.outside("lib/d.c"), "");
    assert_eq!(matched(outside.with_file_name("*.c").to_str().unwrap()), build.names([outside])[0]);
}

#[test]
fn a_glob_that_must_be_relative_may_not_have_a_drive() {
    let project = Project::new();
    let error = Files::new(project.root()).include(r"C:\src\*.c").find().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Glob);
}

#[test]
fn an_output_is_not_gits_directory_with_a_dot_that_windows_drops() {
    let error = Task::new("t").output(".git./config").run(&Build::new().tasks, never::<()>);
    assert!(error.unwrap_err().to_string().contains("git's own"));
}

const SHARE_NOTHING: u32 = 0;
const SHARE_READ: u32 = 1;

fn hold(path: &Path, sharing: u32) -> File {
    File::options().read(true).share_mode(sharing).open(path).unwrap()
}

/// Runs `work`, and keeps `path` open for its first moments, as a virus scanner would.
fn while_scanned<T>(path: &Path, sharing: u32, work: impl FnOnce() -> T) -> T {
    let held = hold(path, sharing);
    thread::scope(|scope| {
        scope.spawn(move || {
            thread::sleep(Duration::from_millis(300));
            drop(held);
        });
        work()
    })
}

#[test]
fn a_tracker_waits_for_its_record_its_lock_and_its_input() {
    for sharing in [SHARE_NOTHING, SHARE_READ] {
        let project = Project::with(&[("a", "")]);
        project.diff(Style::Hash, &["a"]);
        let own = ["-record", "-lock"].map(|suffix| cache_files(&project, suffix)).concat();
        for (index, held) in own.iter().chain([&project.path("a")]).enumerate() {
            project.write("a", "x".repeat(index + 1));
            let report = while_scanned(held, sharing, || project.diff(Style::Hash, &["a"]));
            assert_eq!([report.modified().len(), report.added().len()], [1, 0]);
            assert!(project.diff(Style::Hash, &["a"]).modified().is_empty());
        }
    }
}

#[test]
fn work_waits_for_an_output_that_it_must_replace() {
    for sharing in [SHARE_NOTHING, SHARE_READ] {
        let build = Build::new();
        build.expect(&in_dir(), "a=1", Ran);
        for (plan, status) in [("a=22", Ran), ("a=1", Restored)] {
            while_scanned(&build.path("out/a"), sharing, || build.expect(&in_dir(), plan, status));
        }
        assert_eq!(build.trash(), "");

        let write = |text: &str| {
            let work = |fs: &TrackedFs| fs.write(build.path("page"), text);
            restamp::tracked(&build.store("s"), text, work).unwrap();
        };
        write("old");
        while_scanned(&build.path("page"), sharing, || write("newer"));
        assert_eq!(build.read("page"), "newer");
    }
}

#[test]
fn the_wait_for_a_file_that_stays_open_ends_in_an_error_that_names_it() {
    let build = Build::new();
    build.expect(&in_dir(), "held=1", Ran);
    let held = hold(&build.path("out/held"), SHARE_READ);
    let error = build.try_make(&in_dir(), "held=2").unwrap_err().to_string();
    assert!(error.contains("held"), "{error}");
    drop(held);
    build.expect(&in_dir(), "held=2", Ran);
}

#[test]
fn a_link_to_a_directory_is_removed_from_an_output_and_its_target_stays() {
    let build = Build::of(Project::with(&[("kept/a", "mine")]));
    build.make(&in_dir(), "link>../kept");
    build.expect(&in_dir(), "a=1", Ran);
    assert_eq!(fs::read_to_string(build.path("kept/a")).unwrap(), "mine");
}

#[cfg(feature = "watch")]
#[test]
fn a_watch_of_a_tree_takes_as_many_watches_however_large_it_is() {
    let watches = |names: &[(&str, &str)]| {
        let project = Project::with(names);
        let mut watcher = restamp::Watcher::new().files(&Files::new(project.root()));
        let (_, steps) = crate::common::steps(Default::default(), || watcher.wait().unwrap());
        steps.iter().filter(|(name, _)| *name == "watch").count()
    };
    // One is on the parent, to learn when the tree is replaced.
    assert_eq!([watches(&[]), watches(&[("a/b/c", ""), ("d/e", "")])], [2, 2]);
}

#[cfg(feature = "watch")]
#[test]
fn the_build_example_gives_its_command_to_cmd_as_written() {
    let tasks = "[app.tasks.greet]\ncommand = 'echo \"hi there\"'";
    let project = Project::with(&[("tasks.toml", tasks)]);
    let output = project.example("build").args(["run", "greet"]).output().unwrap();
    let printed = String::from_utf8(output.stdout).unwrap();
    assert!(printed.contains("\"hi there\"\n") && !printed.contains('\\'), "{printed}");
}
