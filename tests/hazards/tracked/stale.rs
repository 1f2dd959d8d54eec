//! Each way in which other tools have missed a change, or seen one that was not there.

use std::collections::HashMap;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, SystemTime, UNIX_EPOCH};
use std::{fs, io, thread};

use restamp::{CacheDir, Files, Hooks, PerFile, TrackedFs};

use super::{Tracker, outputs};
use crate::common::{Project, fail, make_fifo, name_of_bytes, steps};
use crate::support::{as_child, child, count, failing, next_tick, on_step, warnings};

/// Who reads and writes the files.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Via {
    /// The work, with `read` and `write`.
    Work,
    /// Another program, which the work tells of with `input` and `output`.
    Program,
}

/// Work that reads the `inputs`, and writes what they hold to `out/all`.
struct Case {
    project: Project,
    tracker: Tracker,
    via: Via,
    hooks: Hooks,
    inputs: Vec<PathBuf>,
}

impl Case {
    /// Calls `test` for each tracker and each `Via`, under fine times and coarse. The only input
    /// is `a` at first.
    fn each(test: impl Fn(&mut Case) + Sync) {
        let vias = |tracker| [(tracker, Via::Work), (tracker, Via::Program)];
        thread::scope(|scope| {
            for (tracker, via) in Tracker::ALL.into_iter().flat_map(vias) {
                for coarse_times in [false, true] {
                    let project = Project::with(&[("source", ""), ("a", "aaaa")]);
                    let hooks = Hooks { coarse_times, ..Hooks::default() };
                    let mut case = Case { project, tracker, via, hooks, inputs: vec!["a".into()] };
                    let test = &test;
                    let name = format!("{tracker:?} via {via:?}, coarse: {coarse_times}");
                    let thread = thread::Builder::new().name(name);
                    thread.spawn_scoped(scope, move || test(&mut case)).unwrap();
                }
            }
        });
    }

    /// Tells whether the work ran. It calls `midway` after its reads and its write.
    fn run_in(
        &self,
        cache: &CacheDir,
        midway: impl Fn() -> io::Result<()> + Sync,
    ) -> io::Result<bool> {
        let ran = AtomicBool::new(false);
        let work = |_: &Path, fs: &TrackedFs| {
            ran.store(true, SeqCst);
            let mut all = Vec::new();
            for input in self.inputs.iter().map(|name| self.project.path(name)) {
                all.extend(self.read(&input, fs)?);
            }
            match self.via {
                Via::Work => fs.write(self.project.path("out/all"), all)?,
                Via::Program => fs::write(fs.output(self.project.path("out/all"))?, all)?,
            }
            midway()
        };
        let sources = [self.project.path("source")];
        self.hooks.clone().apply(|| self.tracker.run(cache, &sources, work))?;
        Ok(ran.into_inner())
    }

    /// Whatever is not a plain file holds nothing.
    fn read(&self, input: &Path, fs: &TrackedFs) -> io::Result<Vec<u8>> {
        let read = match self.via {
            Via::Work => fs.read(input),
            Via::Program => {
                fs.input(input);
                if input.is_file() { fs::read(input) } else { Ok(Vec::new()) }
            }
        };
        if input.is_file() { read } else { Ok(Vec::new()) }
    }

    fn run_with(&self, midway: impl Fn() -> io::Result<()> + Sync) -> io::Result<bool> {
        self.run_in(&self.project.cache(), midway)
    }

    fn run(&self) -> bool {
        self.run_with(|| Ok(())).unwrap()
    }

    /// Lets a minute pass.
    fn wait(&mut self) {
        self.hooks.leaps.push(next_tick(&self.project));
    }

    /// Asserts that the work runs and makes `made`, and is then skipped.
    #[track_caller]
    fn expect_once(&mut self, made: &str) {
        assert!(self.run(), "stale");
        assert_eq!(self.project.read("out/all"), made);
        // Coarse times cannot tell that a file was written before the program read it.
        if self.via == Via::Program && (self.hooks.coarse_times || self.project.has_coarse_times())
        {
            self.wait();
            self.run();
        }
        assert!(!self.run(), "needless");
    }

    /// Leaves a record whose stamps are all old enough to trust.
    fn run_and_age(&mut self) {
        self.run();
        self.wait();
        self.run();
    }
}

#[test]
fn an_edit_in_the_same_tick_is_seen_at_once_or_much_later() {
    Case::each(|case| {
        for (no_ctime, content) in
            [(false, "bbbb"), (false, "cccc"), (true, "aaaa"), (true, "bbbb")]
        {
            case.hooks.no_ctime = no_ctime;
            case.run();
            case.project.write("a", content);
            assert!(case.run() && case.project.read("out/all") == content);
            case.project.write("out/all", "xxxx");
            assert!(case.run() && case.project.read("out/all") == content);
        }
        case.project.write("a", "dddd");
        case.wait();
        case.expect_once("dddd");
    });
}

#[test]
fn an_edit_whose_time_is_put_back_or_is_older_is_seen() {
    Case::each(|case| {
        for (content, earlier) in [("bbbb", 0), ("cccc", 3600)] {
            case.run_and_age();
            let time = case.project.mtime("a") - Duration::from_secs(earlier);
            case.project.set_mtime(case.project.write("a", content), time);
            case.expect_once(content);
        }
    });
}

#[test]
fn a_touch_is_no_change_and_then_a_run_hashes_and_writes_nothing() {
    Case::each(|case| {
        case.run_and_age();
        case.project.write("a", "aaaa");
        case.project.write("out/all", "aaaa");
        case.wait();
        assert!(!case.run());
        let before = case.project.disk_state(".");
        let work = |_: &Path, _: &TrackedFs| panic!("the work ran");
        let run = || case.tracker.run(&case.project.cache(), &[case.project.path("source")], work);
        let (outcome, steps) = steps(case.hooks.clone(), run);
        assert!(outcome.is_ok() && steps.iter().all(|(name, _)| *name == "lock"), "{steps:?}");
        assert_eq!(case.project.disk_state("."), before);
    });
}

#[test]
fn an_input_edited_during_the_work_is_seen_and_an_undone_edit_leaves_nothing_stale() {
    Case::each(|case| {
        case.wait();
        case.run_with(|| fs::write(case.project.path("a"), "bbbb")).unwrap();
        case.expect_once("bbbb");

        // The work reads `cccc`, which the file holds neither before the run nor after it.
        case.project.remove("out");
        case.wait();
        let path = case.project.path("a");
        let time = case.project.mtime("a");
        let edit = on_step(move |name, at| match name {
            "create"
                if crate::common::with_slashes(at.display()).contains("/.cache/")
                    && !path.with_file_name("out").exists() =>
            {
                fs::write(&path, "cccc")
            }
            _ => Ok(()),
        });
        case.hooks.on_step = edit.on_step;
        let undo = || {
            case.project.set_mtime(case.project.write("a", "bbbb"), time);
            Ok(())
        };
        case.run_with(undo).unwrap();
        assert_eq!(case.project.read("out/all"), "cccc");
        case.hooks.on_step = None;
        case.expect_once("bbbb");
    });
}

#[test]
fn an_edit_between_two_reads_in_one_tick_is_seen_even_if_it_is_undone() {
    Case::each(|case| {
        let input = case.project.path("a");
        let read_twice = |_: &Path, fs: &TrackedFs| {
            case.read(&input, fs)?;
            fs::write(&input, "bbbb")?;
            fs.write(case.project.path("out/all"), case.read(&input, fs)?)
        };
        let sources = [case.project.path("source")];
        let run = || case.tracker.run(&case.project.cache(), &sources, read_twice);
        case.hooks.clone().apply(run).unwrap();
        case.project.write("a", "aaaa");
        case.expect_once("aaaa");
    });
}

#[test]
fn work_that_failed_or_was_rolled_back_runs_after_a_revert() {
    Case::each(|case| {
        for is_rollback in [false, true] {
            case.run_and_age();
            case.project.write("a", "bbbb");
            let outcome = match is_rollback {
                true => {
                    case.project.cache().transaction(|it| case.run_in(it, || Ok(())).and(fail()))
                }
                false => case.run_with(fail),
            };
            assert_eq!(outcome.unwrap_err().to_string(), "the work failed");
            case.project.write("a", "aaaa");
            case.project.write("out/all", "aaaa");
            case.expect_once("aaaa");
        }
    });
}

#[test]
fn a_formatter_does_not_see_its_own_writes() {
    Case::each(|case| {
        let ran = AtomicBool::new(false);
        let shout = |file: &Path, fs: &TrackedFs| {
            ran.store(true, SeqCst);
            let text = case.read(file, fs)?.to_ascii_uppercase();
            if case.via == Via::Work {
                fs.write(file, text)
            } else {
                fs::write(fs.output(file)?, text)
            }
        };
        let run = |sources: &[PathBuf]| {
            let cache = case.project.cache();
            case.hooks.clone().apply(|| case.tracker.run(&cache, sources, shout)).unwrap();
            ran.swap(false, SeqCst)
        };
        for _ in 0..2 {
            let sources = [case.project.write("a", "aaaa")];
            assert_eq!([run(&sources), run(&sources)], [true, false]);
        }
        run(&[]);
        assert_eq!(case.project.read("a"), "AAAA");
    });
}

#[test]
fn a_moved_project_hits_and_touches_only_its_new_place() {
    Case::each(|case| {
        case.run_and_age();
        let copy = case.project.copy();
        let original = std::mem::replace(&mut case.project, copy);
        let before = original.disk_state(".");
        assert!(!case.run());
        case.project.write("a", "bbbb");
        case.expect_once("bbbb");
        case.tracker.run(&case.project.cache(), &[], |_, _| Ok(())).unwrap();
        assert!(outputs(&case.project).is_empty());
        assert_eq!(original.disk_state("."), before);
    });
}

#[test]
fn any_change_deep_in_a_directory_that_was_read_is_seen() {
    Case::each(|case| {
        let changes: [fn(&Project); 5] = [
            |project| drop(project.write("dir/x/y/z", "text")),
            |project| drop(project.write("dir/x/y/new", "")),
            |project| drop(project.write("dir/x/y/z", "edit")),
            |project| project.rename("dir/x/y/z", "dir/x/y/renamed"),
            |project| project.remove("dir/x/y/new"),
        ];
        case.inputs = vec!["dir".into()];
        for change in changes {
            change(&case.project);
            case.wait();
            case.expect_once("");
        }
    });
}

#[test]
fn a_search_sees_a_name_come_and_go_in_the_same_tick() {
    Case::each(|case| {
        let files = Files::new(case.project.path("dir")).remember(&case.project.store("listings"));
        let list = |_: &Path, fs: &TrackedFs| {
            let names = fs.find(&files).map(|found| case.project.names(&found));
            fs.write(case.project.path("out/all"), names.unwrap_or_default().concat())
        };
        let listed = || {
            let run = || case.tracker.run(&case.project.cache(), &[case.project.path("a")], list);
            case.hooks.clone().apply(run).unwrap();
            case.project.read("out/all")
        };
        assert_eq!(listed(), "");
        case.project.write("dir/x/y", "");
        assert_eq!(listed(), "dir/x/y");
        case.project.rename("dir/x/y", "dir/x/z");
        assert_eq!(listed(), "dir/x/z");
        case.project.remove("dir/x/z");
        assert_eq!(listed(), "");
    });
}

#[test]
fn the_executable_bit_and_a_symlinks_target_are_changes() {
    Case::each(|case| {
        case.inputs = vec!["link".into()];
        case.project.link("link", "a");
        case.project.set_mtime(case.project.write("b", "bbbb"), case.project.mtime("a"));
        case.run_and_age();
        case.project.link("link", "b");
        case.expect_once("bbbb");
        case.project.chmod("b", 0o755);
        case.expect_once("bbbb");
    });
}

#[test]
fn odd_files_neither_hang_nor_fail_and_the_second_run_is_quiet() {
    Case::each(|case| {
        let project = &case.project;
        project.link("odd/dangling", "nowhere");
        project.link("odd/loop", "loop");
        make_fifo(project.path("odd/fifo"));
        project.set_mtime(project.write("odd/ancient", ""), UNIX_EPOCH - Duration::from_secs(9));
        let future = SystemTime::now() + Duration::from_secs(86_400);
        project.set_mtime(project.write("odd/future", ""), future);
        let not_unicode = project.write(name_of_bytes(b"odd/\xff\n"), "text");
        case.inputs = project.disk_state("odd").into_keys().collect();
        case.inputs.extend(["odd/loop/below", "a/through-a-file"].map(Into::into));
        case.wait();
        case.expect_once("text");

        // The file vanishes between its stat and its hash.
        case.project.write(&not_unicode, "edit");
        let vanish = move |name: &str, _: &Path| {
            if name == "hash" {
                let _ = fs::remove_file(&not_unicode);
            }
            Ok(())
        };
        case.hooks.on_step = on_step(vanish).on_step;
        assert!(case.run());
        case.run_and_age();
        assert!(!case.run() && case.project.read("out/all").is_empty());
    });
}

#[test]
fn an_unreadable_input_is_never_unchanged() {
    Case::each(|case| {
        case.run_and_age();
        case.project.chmod("a", 0);
        for _ in 0..2 {
            let error = case.project.unprivileged(|| case.run_with(|| Ok(())).unwrap_err());
            assert_eq!(error.kind(), io::ErrorKind::PermissionDenied);
            assert!(case.via == Via::Program || error.to_string().contains("project/a"), "{error}");
        }
        case.project.chmod("a", 0o644);
        case.expect_once("aaaa");
    });
}

#[test]
fn an_absent_input_is_quiet_until_it_is_created_empty() {
    Case::each(|case| {
        case.inputs = vec!["absent".into(), "nowhere/absent".into()];
        case.expect_once("");
        for input in case.inputs.clone() {
            case.project.write(input, "");
            case.expect_once("");
        }
    });
}

#[test]
fn an_unwritable_cache_warns_or_fails_before_the_work_and_never_goes_stale() {
    Case::each(|case| {
        let set_modes = |project: &Project, file, dir| {
            for path in project.disk_state(".cache").keys() {
                project.chmod(path, if path.is_dir() { dir } else { file });
            }
        };
        let check = |case: &Case, content: &str| {
            case.project.write("a", content);
            let (outcome, warned) = warnings(|| case.run_with(|| Ok(())));
            if case.tracker == Tracker::Whole {
                assert!(outcome.unwrap() && warned.contains(".cache"), "{warned}");
                assert_eq!(case.project.read("out/all"), content);
            } else {
                assert!(outcome.unwrap_err().to_string().contains(".cache"));
                assert_eq!(case.project.read("out/all"), "aaaa");
            }
        };
        case.run_and_age();
        set_modes(&case.project, 0o444, 0o555);
        case.project.unprivileged(|| {
            assert!(!case.run());
            check(case, "bbbb");
        });
        set_modes(&case.project, 0o644, 0o755);

        let full = failing(&["write"]).on_step.unwrap();
        let in_cache = move |name, path: &Path| match path.to_string_lossy().contains("/.cache/") {
            true => full(name, path),
            false => Ok(()),
        };
        case.hooks.on_step = Some(std::sync::Arc::new(in_cache));
        check(case, "cccc");
        case.hooks.on_step = None;
        case.project.write("a", "aaaa");
        case.run();
        assert_eq!(case.project.read("out/all"), "aaaa");
    });
}

#[test]
fn one_bad_file_in_a_hundred_is_the_only_one_to_run_again() {
    let project = Project::new();
    let sources = Vec::from_iter((0..100).map(|n| project.write(n.to_string(), n.to_string())));
    let copy = |source: &Path, fs: &TrackedFs| match fs.read_to_string(source)? {
        text if text == "13" => fail(),
        text => fs.write(project.path("out").join(&text), text),
    };
    for expected in [100, 1, 1] {
        let results = PerFile::new(&project.store("each")).run_tracked(&sources, copy).unwrap();
        assert_eq!((results.ran(), results.failed()), (expected, 1));
    }
}

#[test]
fn keys_that_look_alike_differ() {
    let project = Project::with(&[("a", "")]);
    for (index, key) in [("ab", "c"), ("a", "bc")].into_iter().enumerate() {
        let whole = restamp::tracked(&project.store("whole"), key, |_| io::Result::Ok(index));
        let tracker = PerFile::new(&project.store("each")).key(key);
        let each = tracker.run_tracked([project.path("a")], |_, _| io::Result::Ok(index)).unwrap();
        assert_eq!([whole.unwrap(), each.into_values().unwrap()[0]], [index; 2]);
    }
}

#[test]
#[ignore = "a child process of other tests"]
fn child_that_builds() {
    let (cache, role) = as_child();
    let work = |fs: &TrackedFs, output: &str| {
        if role == output {
            fs.write("out/half", "")?;
            eprintln!("inside");
            io::stdin().read_line(&mut String::new())?;
        }
        count(&cache.store("runs"))?;
        fs.write(Path::new("out").join(output), fs.read("a")?)
    };
    let key: HashMap<_, _> = (0..20).map(|n| (n, n)).collect();
    let tracker = PerFile::new(&cache.store("each")).key(&key);
    restamp::tracked(&cache.store("whole"), &key, |fs| work(fs, "whole")).unwrap();
    tracker.run_tracked(["a"], |_, fs| work(fs, "each")).unwrap().into_values().unwrap();
}

#[test]
fn processes_with_a_hashed_key_work_once_and_clean_up_after_a_killed_one() {
    for stuck_in in ["whole", "each"] {
        let project = Project::with(&[("a", "text")]);
        project.mkdir("out");
        let command = |role| child(&project, "tracked::stale::child_that_builds", role);
        let stuck = command(stuck_in).stdin(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut stuck = stuck.unwrap();
        let line = BufReader::new(stuck.stderr.take().unwrap()).lines().next();
        assert_eq!(line.unwrap().unwrap(), "inside");
        let others: Vec<_> = (0..8).map(|_| command("build").spawn().unwrap()).collect();
        stuck.kill().unwrap();
        stuck.wait().unwrap();
        others.into_iter().for_each(|mut other| assert!(other.wait().unwrap().success()));
        assert_eq!(project.store("runs").read().unwrap(), Some(2));
        assert_eq!(outputs(&project), ["out", "out/each", "out/whole"]);
    }
}
