//! Runs of the per-file tracker that do not reach their end.

use std::panic::{self, AssertUnwindSafe};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};
use std::{env, fs, io, thread};

use restamp::{CacheDir, Hooks, PerFile};

use crate::common::{Project, fail, name_of_bytes};
use crate::per_file::{ABC, abc, ran, read, run, tracker};

/// Set in the process that is to be killed.
const VICTIM_ROOT: &str = "RESTAMP_TEST_VICTIM_ROOT";

/// Whether a finished record in the cache holds `text`.
fn is_stored(root: &Path, text: &str) -> bool {
    let mut files = root.join(".cache").read_dir().unwrap().map(|entry| entry.unwrap().path());
    let record = files.find(|file| file.extension().is_some_and(|it| it == "restamp-record"));
    let record = record.map_or_else(Vec::new, |record| fs::read(record).unwrap());
    record.windows(text.len()).any(|window| window == text.as_bytes())
}

#[test]
fn a_kill_partway_keeps_the_finished_files_and_the_news_of_removed_ones() {
    let names: Vec<_> = (0..100).map(|number| format!("{number:02}")).collect();
    if let Some(root) = env::var_os(VICTIM_ROOT).map(PathBuf::from) {
        let store = CacheDir::new(&root, ".cache").unwrap().store("each");
        let tracker = PerFile::new(&store).jobs(1).checkpoint_every(Duration::from_millis(5));
        let hang_at_60 = |file: &Path| {
            if file.ends_with("60") {
                // It ends only if the parent is gone.
                io::stdin().read_line(&mut String::new())?;
            }
            read(file)
        };
        let outcome = tracker.run(names.iter().map(|name| root.join(name)), hang_at_60);
        panic!("this process was not killed: {outcome:?}");
    }
    let project = Project::new();
    let with_extra = [&names[..], &["extra".into()]].concat();
    with_extra.iter().for_each(|name| drop(project.write(name, "old")));
    ran(&project, &tracker(&project), &with_extra);
    names.iter().for_each(|name| drop(project.write(name, format!("new {name}"))));

    let mut victim = crate::common::own_test(
        "per_file_interrupted::a_kill_partway_keeps_the_finished_files_and_the_news_of_removed_ones",
    );
    victim.env(VICTIM_ROOT, project.root());
    let mut victim = victim.stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
    let start = Instant::now();
    while !is_stored(project.root(), "new 59") {
        assert!(start.elapsed().as_secs() < 120, "no checkpoint came");
        assert_eq!(victim.try_wait().unwrap(), None);
        thread::sleep(Duration::from_millis(5));
    }
    victim.kill().unwrap();
    victim.wait().unwrap();

    project.write("60", "old");
    let (ran, results) = run(&project, &tracker(&project), &names);
    assert_eq!(ran, names[60..]);
    assert_eq!(project.names(results.report().removed()), ["extra"]);
    let contents: Vec<_> = names.iter().map(|name| project.read(name)).collect();
    assert_eq!(results.into_values().unwrap(), contents);
}

#[test]
fn a_panic_keeps_the_finished_files() {
    let project = abc();
    let work = |file: &Path| if file.ends_with("b") { panic!("on purpose") } else { read(file) };
    let run = || tracker(&project).jobs(1).run(ABC.map(|name| project.path(name)), work);
    let panic = panic::catch_unwind(AssertUnwindSafe(run)).unwrap_err();
    assert_eq!(panic.downcast_ref(), Some(&"on purpose"));
    assert_eq!(ran(&project, &tracker(&project), &ABC), ["b", "c"]);
}

#[test]
fn a_result_that_does_not_serialise_is_returned_and_costs_that_file_alone() {
    let project = abc();
    let work = |file: &Path| {
        let name: &[u8] = if file.ends_with("b") { b"\xff" } else { b"fine" };
        io::Result::Ok(PathBuf::from(name_of_bytes(name)))
    };
    let files = ABC.map(|name| project.path(name));
    let results = tracker(&project).jobs(1).run(&files, work).unwrap();
    assert_eq!(results.into_values().unwrap()[1], name_of_bytes(b"\xff"));
    assert_eq!(ran(&project, &tracker(&project), &ABC), ["b"]);
}

#[test]
fn files_of_a_rolled_back_run_stay_due_across_a_subset() {
    let project = abc();
    ran(&project, &tracker(&project), &ABC);
    project.write("b", "deux");
    project.write("d", "four");
    let rolled_back = project.cache().transaction(|cache| {
        ran(&project, &PerFile::new(&cache.store("each")), &["a", "b", "c", "d"]);
        fail::<()>()
    });
    assert!(rolled_back.is_err());
    project.write("a", "un");
    project.write("b", "two");
    assert_eq!(ran(&project, &tracker(&project).subset(true), &["a"]), ["a"]);
    let (ran, results) = run(&project, &tracker(&project), &ABC);
    assert_eq!(
        (ran, project.names(results.report().removed())),
        (vec!["b".into()], vec!["d".into()])
    );
}

#[test]
fn a_failure_at_any_step_leaves_no_stale_result() {
    for failing in 0.. {
        let project = abc();
        ran(&project, &tracker(&project), &ABC);
        project.write("b", "deux");
        let count = Arc::new(AtomicUsize::new(0));
        let counted = count.clone();
        let on_step = move |_, _: &Path| {
            if counted.fetch_add(1, SeqCst) == failing { fail() } else { Ok(()) }
        };
        let files = ABC.map(|name| project.path(name));
        let hooks = Hooks { on_step: Some(Arc::new(on_step)), ..Hooks::default() };
        drop(hooks.apply(|| tracker(&project).run(files, read)));
        let values = run(&project, &tracker(&project), &ABC).1.into_values().unwrap();
        assert_eq!(values, ["one", "deux", "three"], "step {failing}");
        if count.load(SeqCst) <= failing {
            return assert!(failing > 5);
        }
    }
}
