//! Programs on `PATH`, and external directories: what lies outside a project and counts by content.

use std::path::{Path, PathBuf};
use std::{env, io};

use restamp::task::{Context, DiskStore, KeptLocal, Retention, Status, Task, TaskCache};
use restamp::{CacheDir, Files, TrackedFs, tracked};

use crate::common::{Project, later, set_mode, steps};

const ROOT: &str = "RESTAMP_TEST_ROOT";
const TOOL: &str = if cfg!(windows) { "tool.cmd" } else { "tool" };

/// Prints what tracked work and a task found for `tool`, whether they ran, and how often it was hashed.
#[test]
#[ignore = "a child process of other tests"]
fn child_that_finds_a_program() {
    let root = env::var(ROOT).expect("only other tests run this one");
    let cache = CacheDir::new(&root, ".cache").unwrap();
    let tasks = TaskCache::new(&cache);
    let runs = std::cell::Cell::new(0);
    let work = |fs: &TrackedFs| {
        runs.set(runs.get() + 1);
        match fs.program("tool") {
            Ok(path) => std::fs::read_to_string(path),
            Err(error) => Ok(format!("{:?}", error.kind())),
        }
    };
    let (found, steps) = steps(later(), || {
        let by_task = Task::new("app/find").run(&tasks, |task| work(task.fs())).unwrap();
        tasks.collect(Retention::new()).unwrap();
        [tracked(&cache.store("find"), (), work).unwrap(), by_task.into_value()]
    });
    assert_eq!(found[0], found[1]);
    let hashes = steps.iter().filter(|(step, path)| *step == "hash" && path.ends_with(TOOL));
    eprint!("{}, {} ran, {} hashed", found[0], runs.get(), hashes.count());
}

fn find_in(project: &Project, dirs: &[&str]) -> String {
    let path = env::join_paths(dirs.iter().map(|dir| project.outside(dir))).unwrap();
    let mut child = crate::common::own_test("programs::child_that_finds_a_program");
    child.env(ROOT, project.root()).env("PATH", path).env_remove("PATHEXT");
    String::from_utf8(child.output().unwrap().stderr).unwrap()
}

fn install(project: &Project, dir: &str, text: &str) -> PathBuf {
    let path = project.write(project.outside(dir).join(TOOL), text);
    make_runnable(&path);
    path
}

/// On Windows, its extension makes a file a program.
fn make_runnable(path: &Path) {
    if cfg!(unix) {
        set_mode(path, 0o755).unwrap();
    }
}

#[test]
fn a_program_counts_by_its_content_and_not_by_its_place() {
    let project = Project::new();
    assert_eq!(find_in(&project, &["a", "b"]), "NotFound, 2 ran, 0 hashed");
    assert_eq!(find_in(&project, &["b"]), "NotFound, 0 ran, 0 hashed");
    install(&project, "b", "one");
    assert!(find_in(&project, &["a", "b"]).starts_with("one, 2 ran"));
    assert_eq!(find_in(&project, &["a", "b"]), "one, 0 ran, 0 hashed");
    install(&project, "c", "one");
    assert!(find_in(&project, &["c"]).starts_with("one, 0 ran"));
    install(&project, "a", "shadow");
    assert!(find_in(&project, &["c", "a"]).starts_with("one, 0 ran"));
    assert!(find_in(&project, &["a", "c"]).starts_with("shadow, 2 ran"));
    install(&project, "a", "upgraded");
    assert!(find_in(&project, &["a", "c"]).starts_with("upgraded, 2 ran"));
}

#[test]
fn what_cannot_be_run_is_passed_over() {
    let project = Project::new();
    let first = install(&project, "a", "first");
    set_mode(&first, 0o644).unwrap();
    project.mkdir(project.outside("b").join(TOOL));
    assert!(find_in(&project, &["a", "b"]).starts_with("PermissionDenied, 2 ran"));
    install(&project, "c", "last");
    assert!(find_in(&project, &["a", "b", "c"]).starts_with("last, 2 ran"));
    set_mode(&first, 0o755).unwrap();
    assert!(find_in(&project, &["a", "b", "c"]).starts_with("first, 2 ran"));
}

#[test]
fn a_programs_name_with_a_slash_is_a_path_under_a_tasks_root() {
    let project = Project::new();
    let tasks = TaskCache::new(&project.cache());
    let run = || {
        let work = |task: &Context| {
            let found = task.fs().program("bin/tool").map_err(|error| error.to_string());
            io::Result::Ok(found.map(|path| std::fs::read_to_string(path).unwrap()))
        };
        let outcome = Task::new("app/find").run(&tasks, work).unwrap();
        (outcome.status(), outcome.into_value())
    };
    let error = run().1.unwrap_err();
    assert!(error.contains("find the program") && error.contains("tool"), "{error}");
    assert_eq!(run().0, Status::UpToDate);
    for text in ["one", "other"] {
        make_runnable(&project.write(Path::new("bin").join(TOOL), text));
        assert_eq!(run(), (Status::Ran, Ok(text.to_owned())));
    }
}

#[test]
fn a_read_below_an_external_directory_does_not_tie_tracked_work_but_a_write_does() {
    let system = Project::with(&[("a.h", "1")]);
    let runs = |project: &Project, work: &dyn Fn(&TrackedFs) -> io::Result<()>| {
        let store = project.cache().external_dir(system.root()).store("work");
        let mut has_run = false;
        tracked(&store, (), |fs| work(fs).map(|()| has_run = true)).unwrap();
        has_run
    };
    let read = |fs: &TrackedFs| fs.read(system.path("a.h")).map(drop);
    let project = Project::new();
    assert!(runs(&project, &read));
    let copy = project.copy();
    assert!(!runs(&copy, &read));
    system.write("a.h", "2");
    assert!(runs(&copy, &read));

    let project = Project::new();
    assert!(runs(&project, &|fs| fs.write(system.path("made"), "made")));
    assert!(runs(&project.copy(), &|_| Ok(())));
    assert!(system.exists("made"));
}

#[test]
fn checkouts_share_a_result_that_read_below_an_external_directory() {
    let (system, drive) = (Project::with(&[("include/a.h", "1"), ("named", "")]), Project::new());
    let run = |external: &str| {
        let project = Project::new();
        let cache = project.cache().external_dir(system.path("named"));
        let cache = cache.external_dir(system.path(external));
        let tasks = TaskCache::new(&cache).remote(DiskStore::new(drive.root()));
        let task = Task::new("app/compile").input_file(system.path("named"));
        let (outcome, steps) = steps(later(), || {
            task.run(&tasks, |task| {
                task.fs().find(&Files::new(system.path("include")))?;
                task.fs().read_to_string(system.path("include/a.h"))
            })
        });
        let was_hashed = steps.iter().any(|(step, path)| *step == "hash" && path.ends_with("a.h"));
        (outcome.unwrap(), was_hashed)
    };
    assert_eq!(run("include").0.kept_local(), None);
    assert_eq!(run("include").0.status(), Status::Downloaded);
    // The store's list names a path that this checkout has not allowed.
    let (outcome, was_hashed) = run("inc");
    assert_eq!((outcome.status(), was_hashed), (Status::Ran, false));
    assert!(matches!(outcome.kept_local(), Some(KeptLocal::OutsideRoot(_))));
    system.write("include/a.h", "2");
    assert_eq!(run("include").0.value(), "2");
}

#[test]
fn a_path_that_leaves_the_root_ties_the_result_even_inside_an_external_directory() {
    let (all, drive) = (Project::new(), Project::new());
    for name in ["one", "other"] {
        all.write(format!("{name}/sibling"), name);
        all.mkdir(format!("{name}/app"));
        let cache = CacheDir::new(all.path(name).join("app"), ".cache").unwrap();
        let tasks = TaskCache::new(&cache.external_dir(all.root())).store_in(drive.root());
        let read = |task: &Context| task.fs().read_to_string("../sibling");
        assert_eq!(Task::new("app/read").run(&tasks, read).unwrap().value(), name);
    }
}
