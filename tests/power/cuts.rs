//! Real shutdowns of ext4, at several moments of a build.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use restamp::Hooks;
use restamp::task::{Status, Task, TaskCache};

use crate::builds::{self, Build, HASHED, UNSEEN, write_sources, wrong_outputs};
use crate::common::{Project, later};
use crate::disk::Disk;

const SOURCES: usize = 3;
const DEFAULTS: &str = "data=ordered";
/// Here a file's size reaches the disk before its bytes do, however the file was written.
const SIZES_FIRST: &str = "data=writeback,nodelalloc,noauto_da_alloc";

/// The files whose bytes the system happens to write just before the cut. It may pick any.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Survivors {
    Nothing,
    /// Every name and stat, and no bytes.
    Stats,
    /// The cache, except for its blobs and packs.
    Records,
    Outputs,
}

impl Survivors {
    fn write_back(self, root: &Path) {
        match self {
            Survivors::Nothing => {}
            Survivors::Stats => {
                File::create(root.with_file_name("commit")).unwrap().sync_all().unwrap()
            }
            Survivors::Records => flush_below(&root.join(".cache")),
            Survivors::Outputs => flush_below(&root.join("out")),
        }
    }
}

/// Other threads of the build may be renaming files meanwhile.
fn flush_below(path: &Path) {
    match path.read_dir() {
        Ok(_) if path.ends_with("blobs") => {}
        _ if path.extension().is_some_and(|it| it == "pack") => {}
        Ok(entries) => entries.flatten().for_each(|entry| flush_below(&entry.path())),
        Err(_) => File::open(path).iter().for_each(|file| file.sync_all().unwrap()),
    }
}

/// A project for each build. Each was built once, and has since had all but one source edited and
/// that one added. All of that is on the disk.
fn edited_projects(disk: &Disk, builds: &[Build]) -> Vec<(Build, Project)> {
    let edited = |&build: &Build| {
        let project = Project::inside(disk.dir());
        write_sources(&project, SOURCES - 1, 1);
        build.run(&project, false);
        write_sources(&project, SOURCES, 2);
        (build, project)
    };
    let projects = builds.iter().map(edited).collect();
    disk.flush();
    projects
}

/// Builds, and cuts the power just before the flush or just after the output that has this number.
/// If there are not that many, the cut comes once the build has returned.
fn cut_at(disk: &Arc<Disk>, case: &(Build, Project), is_durable: bool, cut: Cut) {
    let (build, project) = case;
    let (Cut::AtFlush(number, survivors) | Cut::AtOutput(number, survivors)) = cut;
    let seen = Arc::new(AtomicUsize::new(0));
    let count_down = {
        let disk = disk.clone();
        let seen = seen.clone();
        let root = project.root().to_owned();
        move |is_counted: bool| {
            if is_counted && seen.fetch_add(1, Relaxed) + 1 == number {
                survivors.write_back(&root);
                disk.cut_power();
            }
        }
    };
    let at_output = count_down.clone();
    let on_step = move |step, _: &Path| {
        count_down(step == "flush" && matches!(cut, Cut::AtFlush(..)));
        Ok(())
    };
    let done = Hooks { on_step: Some(Arc::new(on_step)), ..later() }.apply(|| {
        build.try_run(project, is_durable, move || at_output(matches!(cut, Cut::AtOutput(..))))
    });
    if seen.load(Relaxed) < number {
        done.unwrap();
        survivors.write_back(project.root());
        disk.cut_power();
    }
    disk.restart();
}

#[derive(Clone, Copy, Debug)]
enum Cut {
    AtFlush(usize, Survivors),
    AtOutput(usize, Survivors),
}

const NONE_WRONG: [PathBuf; 0] = [];

/// Checks that one build mends everything, and that the next has nothing to do.
#[track_caller]
fn expect_mended((build, project): &(Build, Project), is_durable: bool, when: &str) {
    later().apply(|| build.run(project, is_durable));
    assert_eq!(wrong_outputs(project), NONE_WRONG, "{build:?}, {when}");
    assert_eq!(later().apply(|| build.run(project, is_durable)), 0, "{build:?}, {when}");
}

#[test]
#[ignore = "needs root"]
fn hashed_outputs_are_mended_after_a_cut_that_follows_a_build() {
    let mut damaged = Vec::new();
    for options in [DEFAULTS, SIZES_FIRST] {
        let disk = Disk::new(options);
        for (is_rehashed, survivors) in [
            (false, Survivors::Records),
            (true, Survivors::Records),
            (true, Survivors::Stats),
            (true, Survivors::Outputs),
            (true, Survivors::Nothing),
        ] {
            let cases = edited_projects(&disk, &HASHED);
            for (build, project) in &cases {
                build.run(project, false);
                // This run finds the outputs old, and hashes them from the page cache.
                if is_rehashed {
                    assert_eq!(later().apply(|| build.run(project, false)), 0);
                }
            }
            cases.iter().for_each(|(_, project)| survivors.write_back(project.root()));
            disk.cut_power();
            disk.restart();

            let when = format!("{options}, rehashed: {is_rehashed}, {survivors:?} written back");
            for case @ (build, project) in &cases {
                let has_lost_all = wrong_outputs(project).len() == SOURCES;
                damaged.extend((has_lost_all && survivors == Survivors::Records).then_some(*build));
                expect_mended(case, false, &when);
                if has_lost_all && build.is_of_tasks() {
                    project.remove("out");
                    assert_eq!(build.run(project, false), 0, "{build:?} has bad blobs: {when}");
                    assert_eq!(wrong_outputs(project), NONE_WRONG);
                }
            }
        }
    }
    assert!(HASHED.iter().all(|build| damaged.contains(build)), "the cuts harmed only {damaged:?}");
}

#[test]
#[ignore = "needs root"]
fn hashed_outputs_are_mended_after_a_cut_during_the_work() {
    let disk = Arc::new(Disk::new(DEFAULTS));
    for build in HASHED {
        for (survivors, edition) in [(Survivors::Records, 2), (Survivors::Outputs, 1)] {
            let case = &edited_projects(&disk, &[build])[0];
            cut_at(&disk, case, false, Cut::AtOutput(2, survivors));
            write_sources(&case.1, SOURCES, edition);
            expect_mended(case, false, &format!("{survivors:?} written back"));
        }
    }
}

#[test]
#[ignore = "needs root"]
fn a_new_result_does_not_rely_on_a_blob_that_a_cut_zeroed() {
    let disk = Arc::new(Disk::new(SIZES_FIRST));
    let case @ (_, project) = &edited_projects(&disk, &[Build::Task])[0];
    cut_at(&disk, case, false, Cut::AtOutput(usize::MAX, Survivors::Records));
    // These other tasks make the same bytes, and then have to restore them.
    for made in [SOURCES, 0] {
        project.remove("out");
        assert_eq!(Build::Plan.run(project, false), made);
        assert_eq!(wrong_outputs(project), NONE_WRONG);
    }
}

#[test]
#[ignore = "needs root"]
fn a_cut_after_a_collection_loses_no_result_that_it_moved() {
    for survivors in [Survivors::Nothing, Survivors::Stats, Survivors::Records] {
        let disk = Disk::new(SIZES_FIRST);
        let project = Project::inside(disk.dir());
        let run = |id: &str| {
            let task = Task::new(id).output(id);
            task.run(&TaskCache::new(&project.cache()), |it| it.fs().write(id, id))
                .unwrap()
                .status()
        };
        assert_eq!(["kept", "cleaned"].map(run), [Status::Ran; 2]);
        project.remove("kept");
        disk.flush();
        TaskCache::new(&project.cache()).clean("", "cleaned").unwrap();
        survivors.write_back(project.root());
        disk.cut_power();
        disk.restart();
        assert_eq!((run("kept"), &project.read("kept")[..]), (Status::Restored, "kept"));
    }
}

/// This shows that the cuts of the durable tests do the harm that flushing prevents.
#[test]
#[ignore = "needs root"]
fn unseen_outputs_stay_wrong_unless_the_cache_is_durable() {
    let disk = Disk::new(DEFAULTS);
    // Another program may flush every disk at the wrong moment.
    let stays_wrong = (0..5).any(|_| {
        let cases = edited_projects(&disk, &UNSEEN);
        cases.iter().for_each(|(build, project)| _ = build.run(project, false));
        cases.iter().for_each(|(_, project)| Survivors::Records.write_back(project.root()));
        disk.cut_power();
        disk.restart();
        cases.iter().all(|(build, project)| {
            build.run(project, false) == 0 && wrong_outputs(project).len() == SOURCES
        })
    });
    assert!(stays_wrong);
}

#[test]
#[ignore = "needs root"]
fn a_durable_build_that_returned_loses_nothing() {
    let disk = Arc::new(Disk::new(SIZES_FIRST));
    for build in builds::all() {
        let case = &edited_projects(&disk, &[build])[0];
        cut_at(&disk, case, true, Cut::AtFlush(usize::MAX, Survivors::Nothing));
        assert_eq!(wrong_outputs(&case.1), NONE_WRONG, "{build:?}");
        assert_eq!(build.run(&case.1, true), 0, "{build:?}");
    }
}

#[test]
#[ignore = "needs root"]
fn a_durable_build_is_mended_after_a_cut_at_any_stage() {
    let disk = Arc::new(Disk::new(DEFAULTS));
    for build in builds::all() {
        let around_the_record = if build.is_of_tasks() { 1..=1 } else { 3..=4 };
        let cuts = around_the_record.map(|flush| (Cut::AtFlush(flush, Survivors::Records), 2));
        // The edit is undone after this cut, so that only the mark tells of the half-done work.
        for (cut, edition) in cuts.chain([(Cut::AtOutput(2, Survivors::Outputs), 1)]) {
            let case = &edited_projects(&disk, &[build])[0];
            cut_at(&disk, case, true, cut);
            if edition == 1 {
                write_sources(&case.1, SOURCES - 1, edition);
                case.1.remove(format!("src/{}", SOURCES - 1));
            }
            expect_mended(case, true, &format!("{cut:?}"));
        }
    }
}
