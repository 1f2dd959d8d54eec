//! What a new boot costs and what it finds. These tests hide ctimes, so that they can change a
//! file's bytes and keep its stat, as a power cut does.

use std::path::Path;
use std::time::{Duration, SystemTime};
use std::{fs, io};

use restamp::task::{Context, DiskStore, Status, Task, TaskCache};
use restamp::{FileFunction, Hooks, PerFile, Style};

use crate::builds::{Build, HASHED, write_sources, wrong_outputs};
use crate::common::{Project, later, steps};

/// The hooks of a boot that began this many seconds from now.
fn boot_in(seconds: u64) -> Hooks {
    Hooks { booted_at: Some(SystemTime::now() + Duration::from_secs(seconds)), ..later() }
}

fn first_boot() -> Hooks {
    Hooks { booted_at: Some(SystemTime::UNIX_EPOCH), ..later() }
}

fn without_ctime(hooks: Hooks) -> Hooks {
    Hooks { no_ctime: true, ..hooks }
}

fn lose_bytes(project: &Project, file: impl AsRef<Path>) {
    let mtime = project.mtime(&file);
    let size = fs::metadata(project.path(&file)).unwrap().len();
    project.write(&file, vec![0; size as usize]);
    project.set_mtime(&file, mtime);
}

/// A project of two sources, whose stamps are all old.
fn built(build: Build, hooks: Hooks) -> Project {
    let project = Project::new();
    write_sources(&project, 2, 1);
    assert_eq!(hooks.apply(|| [(); 2].map(|()| build.run(&project, false))), [2, 0]);
    project
}

#[test]
fn an_output_that_lost_its_bytes_is_mended_in_the_next_boot() {
    for build in HASHED {
        let project = built(build, without_ctime(first_boot()));
        lose_bytes(&project, "out/1");
        without_ctime(first_boot()).apply(|| build.run(&project, false));
        assert_eq!(wrong_outputs(&project).len(), 1, "{build:?}: the stat shows the loss");
        without_ctime(boot_in(1)).apply(|| build.run(&project, false));
        assert!(wrong_outputs(&project).is_empty(), "{build:?}");
    }
}

#[test]
fn an_input_that_lost_its_bytes_is_a_change_in_the_next_boot() {
    for build in [Build::DiffInputs, Build::Tracked, Build::Task] {
        let project = built(build, without_ctime(first_boot()));
        lose_bytes(&project, "src/1");
        without_ctime(boot_in(1)).apply(|| build.run(&project, false));
        assert!(wrong_outputs(&project).is_empty(), "{build:?}");
    }
}

#[test]
fn a_file_is_hashed_once_in_the_boot_after_its_write_and_never_again() {
    for (build, portable) in HASHED.into_iter().flat_map(|build| [(build, false), (build, true)]) {
        let project = built(build, Hooks { portable, ..first_boot() });
        let hashes_and_writes = |hooks| {
            let before = project.disk_state(".cache");
            let (made, steps) = steps(Hooks { portable, ..hooks }, || build.run(&project, false));
            assert_eq!(made, 0, "{build:?}");
            let hashes = steps.iter().filter(|(step, _)| *step == "hash").count();
            (hashes, project.disk_state(".cache") != before)
        };
        assert_eq!(hashes_and_writes(first_boot()), (0, false), "{build:?}");
        let second_boot = boot_in(1);
        assert_eq!(hashes_and_writes(second_boot.clone()), (4, true), "{build:?}");
        assert_eq!(hashes_and_writes(second_boot), (0, false), "{build:?}");
        assert_eq!(hashes_and_writes(boot_in(2)), (0, false), "{build:?}");
    }
}

#[test]
fn a_former_output_that_lost_its_bytes_is_still_removed_and_a_users_file_is_not() {
    fn function(project: &Project, sources: &[&str]) {
        let function = FileFunction::new(&project.store("function")).outputs(Style::Hash);
        let made = function.remove_stale_outputs(true).key(sources).run([""; 0], |_, _| {
            io::Result::Ok(Vec::from_iter(
                sources.iter().map(|it| project.write(format!("out/{it}"), "made")),
            ))
        });
        made.unwrap();
    }
    fn tracked(project: &Project, sources: &[&str]) {
        let sources = sources.iter().map(|name| project.write(name, ""));
        let made = PerFile::new(&project.store("tracked")).run_tracked(sources, |source, fs| {
            fs.write(project.path("out").join(source.file_name().unwrap()), "made")
        });
        made.unwrap().into_values().unwrap();
    }
    fn task(project: &Project, sources: &[&str]) {
        let outputs = || sources.iter().map(|name| format!("out/{name}"));
        let task = outputs().fold(Task::new("task"), Task::output);
        let made = task.run(&TaskCache::new(&project.cache()), |_| {
            outputs().for_each(|output| drop(project.write(output, "made")));
            io::Result::Ok(())
        });
        made.unwrap();
    }
    let builds = [("function", function as fn(&_, &[&str])), ("tracked", tracked), ("task", task)];
    for ((name, build), no_ctime) in builds.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let project = Project::new();
        Hooks { no_ctime, ..Hooks::default() }
            .apply(|| build(&project, &["zeroed", "emptied", "edited", "blanked"]));
        lose_bytes(&project, "out/zeroed");
        for (output, content) in [("out/emptied", ""), ("out/edited", "mine")] {
            let mtime = project.mtime(output);
            project.write(output, content);
            project.set_mtime(output, mtime);
        }
        project.write("out/blanked", "");
        project.set_mtime("out/blanked", SystemTime::UNIX_EPOCH);

        Hooks { no_ctime, ..boot_in(1) }.apply(|| build(&project, &[]));
        let mut kept = project.disk_state("out");
        if project.exists(".cache/trash.restamp-trash") {
            kept.extend(project.disk_state(".cache/trash.restamp-trash"));
        }
        let is_kept = |file| kept.keys().any(|path| path.ends_with(file));
        let files = ["zeroed", "emptied", "edited", "blanked"];
        assert_eq!(files.map(is_kept), [false, false, true, true], "{name}, {no_ctime}");
    }
}

#[test]
fn a_blob_that_lost_its_bytes_is_replaced_and_a_sound_one_is_hashed_once_a_boot() {
    let project = Project::new();
    let shared = project.outside("shared");
    // Every task makes the same bytes. This gives the status, and how many blobs were hashed.
    let make = |project: &Project, id: &str, hooks| {
        let cache =
            TaskCache::new(&project.cache()).store_in(".cache").remote(DiskStore::new(&shared));
        let cache = cache.share_threshold(Duration::ZERO);
        let task = Task::new(id).output(id);
        let work = |_: &Context| fs::write(project.path(id), "the same");
        let (outcome, steps) = steps(hooks, || task.run(&cache, work).unwrap());
        assert_eq!(project.read(id), "the same");
        let is_blob = |path: &Path| path.iter().any(|part| part == "blobs");
        (outcome.status(), steps.iter().filter(|it| it.0 == "hash" && is_blob(&it.1)).count())
    };
    assert_eq!(make(&project, "a", first_boot()), (Status::Ran, 0));
    assert_eq!(make(&project, "b", first_boot()), (Status::Ran, 2));
    assert_eq!(make(&project, "c", first_boot()), (Status::Ran, 0));

    for store in [project.path(".cache"), shared.clone()] {
        let files = project.disk_state(store.join("content.restamp-data/blobs")).into_keys();
        files.filter(|path| path.is_file()).for_each(|blob| lose_bytes(&project, blob));
    }
    assert_eq!(make(&project, "d", boot_in(1)), (Status::Ran, 2));
    project.remove("d");
    assert!(make(&project, "d", later()).0.is_hit());
    assert!(make(&Project::new(), "d", later()).0.is_hit());
}

#[test]
fn a_run_without_the_id_of_its_boot_stores_stamps_that_hold_in_no_other_boot() {
    // The portable calls do not give the time of the boot either.
    for (build, portable) in HASHED.into_iter().flat_map(|build| [(build, false), (build, true)]) {
        let unknown = || without_ctime(Hooks { no_boot_id: true, portable, ..first_boot() });
        let project = built(build, unknown());
        let (_, steps) = steps(unknown(), || build.run(&project, false));
        assert!(steps.iter().all(|(step, _)| *step != "hash"), "{build:?}: {steps:?}");
        lose_bytes(&project, "out/1");
        without_ctime(boot_in(1)).apply(|| build.run(&project, false));
        assert!(wrong_outputs(&project).is_empty(), "{build:?}");
    }
}
