//! A `Watcher` with no graph.
//!
//! Events come in order, so a test shows that something is no change by making a real change after
//! it, and finding that alone.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::time::Duration;
use std::{fs, io, thread};

use restamp::{Cancel, ErrorKind, Files, Style, Watcher};

use crate::common::{Project, later, steps};
use crate::faults::{failing, on_step, warnings};
use crate::support::PATIENCE;

const POLL: Duration = Duration::from_millis(10);
/// The variable that makes Linux watch whole trees, as Windows and macOS do.
const RECURSIVE: &str = "RESTAMP_TEST_RECURSIVE_WATCHES";

#[cfg(target_os = "linux")]
#[test]
fn all_of_these_pass_with_recursive_watches_too() {
    let mut tests = std::process::Command::new(std::env::current_exe().unwrap());
    // A new directory takes no watch of its own there, so it cannot be the one that is too many.
    let skipped = ["--skip", "all_of_these_pass", "--skip", "when_watches_run_out"];
    let output = tests.arg("watch_").args(skipped).env(RECURSIVE, "1").output().unwrap();
    let said = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && said.contains("watch_plan::"), "{said}");
}

/// A cancel that comes by itself after `time`, unless the other half is dropped first.
pub fn cancel_after(time: Duration) -> (Cancel, Sender<()>) {
    let (cancel, (guard, dropped)) = (Cancel::new(), channel());
    let switch = cancel.clone();
    thread::spawn(move || {
        if dropped.recv_timeout(time) == Err(RecvTimeoutError::Timeout) {
            switch.cancel();
        }
    });
    (cancel, guard)
}

pub struct Watch<'a> {
    project: &'a Project,
    watcher: Watcher,
    _guard: Sender<()>,
}

impl Watch<'_> {
    pub fn start(project: &Project, watcher: Watcher) -> Watch<'_> {
        let (cancel, _guard) = cancel_after(PATIENCE);
        let mut watcher = watcher.cancel_on(&cancel);
        assert!(watcher.wait().unwrap());
        Watch { project, watcher, _guard }
    }

    #[track_caller]
    pub fn next(&mut self) -> Vec<String> {
        assert!(self.watcher.wait().unwrap(), "no change was seen");
        self.project.names(self.watcher.changed())
    }

    /// Waits to hear of `name`, or of a directory above it.
    #[track_caller]
    fn expect(&mut self, name: &str) {
        while !self.next().iter().any(|it| std::path::Path::new(name).starts_with(it)) {}
    }
}

fn sources(project: &Project) -> Watcher {
    Watcher::new().files(&Files::new(project.root()).include("**/*.c").exclude("out"))
}

fn by_events_and_by_polling(test: impl Fn(&Project, Watch)) {
    for polls in [false, true] {
        let project = Project::with(&[("src/a.c", "1"), ("src/deep/b.c", "1")]);
        let watcher = if polls { sources(&project).poll_every(POLL) } else { sources(&project) };
        test(&project, Watch::start(&project, watcher));
    }
}

#[test]
fn every_way_to_save_during_the_work_ends_the_next_wait() {
    type Save = fn(&Project);
    let saves: [(&str, Save); 7] = [
        ("src/a.c", |it| drop(it.write("src/a.c", "2"))),
        ("src/a.c", |it| it.rename(it.write("src/.a.swp", "2"), "src/a.c")),
        ("src/a.c", |it| it.remove("src/a.c")),
        ("src/a.c", |it| it.chmod("src/a.c", 0o755)),
        ("new/er/c.c", |it| drop(it.write("new/er/c.c", ""))),
        ("src/deep/b.c", |it| it.rename("src/deep", it.outside("gone"))),
        ("src/moved/b.c", |it| it.rename("src/deep", "src/moved")),
    ];
    for (name, save) in saves {
        by_events_and_by_polling(|project, mut watch| {
            save(project);
            watch.expect(name);
        });
    }
}

#[test]
fn a_folder_that_is_new_renamed_or_made_again_is_watched() {
    by_events_and_by_polling(|project, mut watch| {
        project.rename("src/deep", "src/moved");
        project.remove("src/a.c");
        project.rename("src", "lib");
        project.write("src/deep/b.c", "again");
        project.write("last.c", "");
        watch.expect("last.c");
        for name in ["lib/moved/later.c", "src/deep/later.c"] {
            project.write(name, "");
            while !watch.next().contains(&name.to_owned()) {}
        }
    });
}

#[test]
fn reads_other_files_and_empty_folders_are_no_change() {
    by_events_and_by_polling(|project, mut watch| {
        project.diff(Style::Hash, &["src/a.c", "src/deep"]);
        project.write("src/a.o", "");
        project.write("out/gen.c", "");
        project.mkdir("src/empty");
        project.write("last.c", "");
        assert_eq!(watch.next(), ["last.c"]);
    });
}

#[test]
fn a_cache_inside_what_is_watched_is_no_change() {
    let project = Project::with(&[("a", "1")]);
    let mut watch = Watch::start(&project, Watcher::new().path(project.root()));
    for last in ["b", "c"] {
        project.diff(Style::Hash, &["a", last]);
        restamp::CacheStore::new(project.path("alone")).unwrap().write(last).unwrap();
        project.write(last, "");
        while watch.next() != [last] {
            assert_eq!(project.names(watch.watcher.changed()), ["b"]);
        }
    }
}

#[test]
fn what_git_ignores_is_no_change_until_the_rules_change() {
    let project =
        Project::with(&[(".gitignore", "/target\n"), ("target/a", ""), (".git/HEAD", "")]);
    let files = Files::new(project.root()).gitignore(true);
    let mut watch = Watch::start(&project, Watcher::new().files(&files));
    ["target/a", ".git/HEAD", "last"].iter().for_each(|name| drop(project.write(name, "2")));
    assert_eq!(watch.next(), ["last"]);
    project.write(".gitignore", "");
    watch.expect(".gitignore");
    project.write("target/a", "3");
    while !watch.next().contains(&"target/a".to_owned()) {}
}

#[test]
fn the_files_deep_in_a_cache_are_no_change() {
    let project = Project::with(&[("a", "1")]);
    let tasks = restamp::task::TaskCache::new(&project.cache());
    let run = |round: u8| {
        let task = restamp::task::Task::new("t").input("round", round).incremental(true);
        task.run(&tasks, |task| task.cache_dir().sub("s").store("s").write(&round)).unwrap();
        project.cache().sub("deep").sub("er").store("s").write(&round).unwrap();
    };
    run(0);
    let mut watch = Watch::start(&project, Watcher::new().path(project.root()));
    run(1);
    project.write("last", "");
    assert_eq!(watch.next(), ["last"]);
}

/// Asserts that a save of `draft` is heard once `unhide` has removed the rule that hid it.
fn assert_heard_once_unhidden(project: &Project, files: &Files, draft: &str, unhide: impl Fn()) {
    project.write(draft, "hidden");
    let mut watch =
        Watch::start(project, Watcher::new().files(files).path(project.outside("mark")));
    let settle = |watch: &mut Watch| {
        let mark = project.names([project.write(project.outside("mark"), "")]).remove(0);
        while watch.next() != [&mark[..]] {
            project.write(&mark, "");
        }
    };
    assert!(!project.names(files.find().unwrap()).contains(&draft.to_owned()));
    unhide();
    watch.expect(draft);
    settle(&mut watch);
    project.write(draft, "saved");
    while !watch.next().contains(&draft.to_owned()) {}
}

#[test]
fn what_a_rule_hid_is_watched_once_it_leaves_any_file_of_rules() {
    for rules in [".gitignore", "a/.gitignore", ".git/info/exclude", "a/b/c/in/.git/info/exclude"] {
        for removes_folder in [false, true] {
            let project = Project::with(&[(".git/HEAD", ""), (rules, "drafts")]);
            let files = Files::new(project.path("a/b/c")).gitignore(true);
            let unhide = || match rules.strip_suffix("/exclude").filter(|_| removes_folder) {
                Some(folder) => project.rename(folder, project.outside("gone")),
                None if removes_folder => project.remove(rules),
                None => drop(project.write(rules, "")),
            };
            assert_heard_once_unhidden(&project, &files, "a/b/c/in/drafts/one", unhide);
        }
    }
}

#[test]
fn what_the_users_own_rules_hid_is_watched_once_they_or_gits_settings_change() {
    for edited in ["../dotfiles/rules", ".git/config"] {
        let project = Project::with(&[("../dotfiles/rules", "drafts")]);
        project.link(project.outside("home/rules"), "../dotfiles/rules");
        for arguments in [&["init", "-q"][..], &["config", "core.excludesFile", "../home/rules"]] {
            let mut git = std::process::Command::new("git");
            assert!(git.args(arguments).current_dir(project.root()).status().unwrap().success());
        }
        let files = Files::new(project.root()).git_global_excludes(true);
        assert_heard_once_unhidden(&project, &files, "drafts/one", || {
            drop(project.write(edited, ""))
        });
    }
}

#[test]
fn a_project_behind_a_symlink_is_heard_under_the_name_that_was_given() {
    let project = Project::with(&[("private/tmp/src/a.c", "1"), ("private/tmp/.git/HEAD", "")]);
    project.link("tmp", "private/tmp");
    // The rules and this link are watched by their real paths, in the same directories.
    project.link("private/tmp/src/link", "other");
    let files = Files::new(project.path("tmp/src")).gitignore(true);
    let mut watch = Watch::start(&project, Watcher::new().files(&files));
    project.write("private/tmp/src/a.c", "2");
    assert_eq!(watch.next(), ["tmp/src/a.c"]);
}

#[test]
fn a_path_that_is_not_there_yet_and_the_target_of_a_symlink_are_watched() {
    let project = Project::new();
    let target = project.write(project.outside("elsewhere/target"), "1");
    project.link("link", &target);
    let watcher = Watcher::new().path(project.path("a/b/file")).path(project.path("link"));
    let mut watch = Watch::start(&project, watcher);
    project.write("a/b/file", "");
    watch.expect("a/b/file");
    fs::write(target, "2").unwrap();
    watch.expect("link");
}

#[test]
fn a_folder_with_two_names_is_heard_under_both_and_when_made_again() {
    let project = Project::with(&[("real/a.c", ""), ("real/a.h", "")]);
    project.link("alias", "real");
    let [c, h] = [("real/../real", "*.c"), ("alias", "*.h")]
        .map(|(dir, glob)| Files::new(project.path(dir)).include(glob));
    let mut watch = Watch::start(&project, Watcher::new().files(&c).files(&h));
    project.write("real/a.c", "2");
    while !watch.next().iter().any(|name| name.ends_with("real/a.c")) {}
    project.write("real/a.h", "2");
    watch.expect("alias/a.h");
    project.remove("real");
    project.write("real/b.h", "");
    watch.expect("alias/b.h");
    project.write("real/c.h", "");
    watch.expect("alias/c.h");
}

#[test]
fn whatever_changes_where_a_symlink_leads_is_heard_and_so_is_the_new_target() {
    type Change = fn(&Project);
    let changes: [Change; 4] = [
        |it| {
            it.link("next", "other");
            it.rename("next", "current");
        },
        |it| it.remove("real/v1"),
        |it| it.rename("real/v1", "old"),
        |it| it.rename("real", "old"),
    ];
    for (watched, change) in ["file", "dir/in/f"].iter().flat_map(|it| changes.map(|c| (*it, c))) {
        let project = Project::with(&[("real/v1/in/f", ""), ("other/in/f", "")]);
        project.link("current", "real/v1");
        project.link("file", "current/in/f");
        project.link("dir", "other/../current");
        let watcher = Watcher::new().path(project.path(watched)).path(project.path("mark"));
        let mut watch = Watch::start(&project, watcher);
        change(&project);
        watch.expect(watched);
        for content in ["made", "edited"] {
            project.write("mark", "");
            watch.expect("mark");
            let dir = project.path("current").read_link().unwrap();
            project.write(dir.join("in/f"), content);
            watch.expect(watched);
        }
    }
}

#[test]
fn a_symlink_that_leads_nowhere_yet_is_watched_and_one_in_a_circle_does_no_harm() {
    let project = Project::new();
    project.link("link", "not/yet/there");
    project.link("circle", "circle/a");
    let watcher = Watcher::new().path(project.path("link")).path(project.path("circle/b"));
    let mut watch = Watch::start(&project, watcher);
    project.write("not/yet/there", "");
    watch.expect("link");
}

#[test]
fn saves_in_quick_succession_are_one_change() {
    let project = Project::new();
    let mut watch = Watch::start(&project, sources(&project).debounce(Duration::from_secs(2)));
    thread::scope(|scope| {
        scope.spawn(|| {
            for name in ["a.c", "b.c", "a.c", "c.c"] {
                project.write(name, name);
                thread::sleep(Duration::from_millis(50));
            }
        });
        assert_eq!(watch.next(), ["a.c", "b.c", "c.c"]);
    });
}

#[test]
fn after_lost_events_everything_has_changed_and_new_folders_are_watched() {
    let project = Project::new();
    let mut watch = Watch::start(&project, sources(&project));
    project.write("new/a.c", "");
    assert_eq!(failing(&["event"]).apply(|| watch.next()), [""]);
    project.write("new/b.c", "");
    while !watch.next().contains(&"new/b.c".to_owned()) {}
}

#[test]
fn when_watches_run_out_the_watcher_names_the_limit_and_polls() {
    static IS_FULL: AtomicBool = AtomicBool::new(false);
    let hooks = on_step(|name, _| match name == "watch" && IS_FULL.load(SeqCst) {
        true => Err(io::ErrorKind::StorageFull.into()),
        false => Ok(()),
    });
    for is_full_at_once in [true, false] {
        let project = Project::new();
        let test = || {
            IS_FULL.store(is_full_at_once, SeqCst);
            let mut watch = Watch::start(&project, sources(&project));
            IS_FULL.store(true, SeqCst);
            for name in ["new/a.c", "new/b.c"] {
                project.write(name, "");
                watch.expect(name);
            }
        };
        let ((), warnings) = warnings(|| hooks.clone().apply(test));
        assert_eq!(warnings.matches("fs.inotify.max_user_watches").count(), 1, "{warnings}");
    }
}

#[test]
fn excluded_folders_need_no_watch_and_an_idle_watch_takes_no_step() {
    let project = Project::with(&[("src/a.c", ""), ("out/deep/b.c", "")]);
    let (watch, started) = steps(Default::default(), || Watch::start(&project, sources(&project)));
    let watched = started.iter().filter(|(name, _)| *name == "watch").map(|(_, dir)| dir);
    let is_recursive = !cfg!(target_os = "linux") || std::env::var_os(RECURSIVE).is_some();
    let expected = if is_recursive { &[""][..] } else { &["", "src"] };
    assert_eq!(project.names(watched.filter(|dir| dir.starts_with(project.root()))), expected);
    let (cancel, _guard) = cancel_after(Duration::from_millis(700));
    let mut watcher = watch.watcher.cancel_on(&cancel);
    assert_eq!(steps(Default::default(), || watcher.wait().unwrap()), (false, Vec::new()));
    assert!(!watcher.wait().unwrap());
}

#[test]
fn work_that_rewrites_a_file_as_it_was_is_not_woken_for_ever() {
    let project = Project::with(&[("a.c", "same")]);
    let (cancel, _guard) = cancel_after(PATIENCE);
    let mut watcher = sources(&project).debounce(Duration::from_millis(100)).cancel_on(&cancel);
    let (switch, mut rounds) = (cancel.clone(), 0);
    let listener = move |line: String| {
        if line.contains("keeps rewriting") {
            switch.cancel();
        }
    };
    crate::faults::listening(listener, || {
        while watcher.wait().unwrap() {
            rounds += 1;
            assert!(rounds < 20);
            project.write("a.c", "same");
        }
    });
    assert!(rounds >= 3);
}

#[test]
fn a_save_during_every_round_is_never_mistaken_for_a_loop_nor_hashes_the_tree() {
    let project = Project::with(&[("a.c", ""), ("other.c", "")]);
    let mut watch = Watch::start(&project, sources(&project));
    let ((), steps) = steps(Default::default(), || {
        for round in 0..6 {
            project.write("a.c", round.to_string());
            watch.expect("a.c");
        }
    });
    assert!(!steps.iter().any(|(_, path)| path.ends_with("other.c")), "{steps:?}");
}

#[test]
fn a_cancel_cuts_a_long_debounce_short_and_a_bad_glob_is_an_error() {
    let (project, (cancel, _guard)) = (Project::new(), cancel_after(Duration::from_millis(100)));
    let watch = Watch::start(&project, sources(&project).debounce(Duration::MAX));
    project.write("a.c", "");
    assert!(!watch.watcher.cancel_on(&cancel).wait().unwrap());
    let error = Watcher::new().files(&Files::new(project.root()).include("[")).wait().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Glob);
}

#[test]
fn a_replacement_with_the_same_size_and_time_is_heard() {
    later().apply(|| {
        by_events_and_by_polling(|project, mut watch| {
            let other = project.write(project.outside("other"), "2");
            project.set_mtime(&other, project.mtime("src/a.c"));
            project.rename(other, "src/a.c");
            watch.expect("src/a.c");
        });
    });
}

#[test]
fn a_root_that_is_renamed_or_deleted_and_made_again_is_followed() {
    for (how, polls) in [("rename", false), ("delete", false), ("delete", true)] {
        let project = Project::with(&[("src/a.c", "1")]);
        let argument = format!("{how} {polls}");
        let mut child = crate::faults::child(&project, "watch_files::child_in_its_root", argument);
        assert!(child.status().unwrap().success(), "{how}, polling: {polls}");
    }
}

/// The working directory is the root, as in most tools. It keeps a deleted root alive.
#[test]
#[ignore = "a child process of other tests"]
fn child_in_its_root() {
    let argument = crate::faults::as_child().1;
    let root = std::env::current_dir().unwrap();
    let project = Project::new();
    let watcher = Watcher::new().files(&Files::new(&root));
    let polls = argument.ends_with("true");
    let mut watch = Watch::start(&project, if polls { watcher.poll_every(POLL) } else { watcher });
    for round in ["old", "older"] {
        match argument.starts_with("rename") {
            true => project.rename(&root, root.with_file_name(round)),
            false => project.remove(&root),
        }
        watch.next();
        watch.expect(project.write(root.join(round), "").to_str().unwrap());
        let last = project.names([project.write(root.join("last.c"), round)]).remove(0);
        watch.expect(&last);
    }
}

#[test]
fn files_behind_a_followed_symlink_are_heard_and_a_cycle_does_no_harm() {
    for polls in [false, true] {
        let project = Project::with(&[("dark/a.c", ""), ("light/deep/b.c", "")]);
        project.link("src/theme", "../dark");
        project.link("dark/back", "../src");
        let watcher = Watcher::new().files(&Files::new(project.path("src")).follow_symlinks(true));
        let watcher = if polls { watcher.poll_every(POLL) } else { watcher };
        let mut watch = Watch::start(&project, watcher);
        project.write("dark/a.c", "2");
        assert_eq!(watch.next(), ["src/theme/a.c"]);
        project.link("src/theme", "../light");
        watch.expect("src/theme/deep/b.c");
        project.write("src/mark", "");
        watch.expect("src/mark");
        project.write("light/deep/b.c", "2");
        while !watch.next().contains(&"src/theme/deep/b.c".to_owned()) {}
    }
}

#[test]
fn a_nested_repository_is_no_change_until_it_stops_being_one() {
    for polls in [false, true] {
        let project = Project::with(&[("module/.git", ""), ("module/deep/a", "")]);
        let files = Files::new(project.root()).skip_nested_repositories(true);
        let watcher = Watcher::new().files(&files);
        let watcher = if polls { watcher.poll_every(POLL) } else { watcher };
        let mut watch = Watch::start(&project, watcher);
        for name in ["module/b", "module/deep/a", "last"] {
            project.write(name, "2");
        }
        assert_eq!(watch.next(), ["last"]);
        project.remove("module/.git");
        watch.expect("module/deep/a");
    }
}

#[test]
fn writes_to_ignored_files_during_the_work_do_not_pile_up() {
    for writes in [2_000, 8_000] {
        let project = Project::new();
        let mut watch = Watch::start(&project, sources(&project));
        // The system itself merges equal events that follow each other, so two files take turns.
        let logs = ["a.log", "b.log"].map(|name| fs::File::create(project.path(name)).unwrap());
        (0..writes).for_each(|count| io::Write::write_all(&mut &logs[count % 2], b".").unwrap());
        project.write("last.c", "");
        let events = Arc::new(AtomicUsize::new(0));
        let counted = events.clone();
        let slow_reader = on_step(move |name, _| {
            counted.fetch_add(usize::from(name == "event"), SeqCst);
            thread::sleep(Duration::from_millis(10));
            Ok(())
        });
        assert_eq!(slow_reader.apply(|| watch.next()), ["last.c"]);
        assert!(events.load(SeqCst) < 500, "{events:?} events after {writes} writes");
    }
}
