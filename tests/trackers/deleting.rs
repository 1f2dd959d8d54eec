//! A `FileFunction` deletes what its work left, and nothing else, in every style.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use restamp::{CacheDir, Cause, FileFunction, Hooks, Style};

use crate::common::{ALL_STYLES, Project, fail, later};

fn function(project: &Project, style: Style) -> FileFunction {
    let function = FileFunction::new(&project.store("f")).inputs(Style::Hash);
    function.outputs(style).remove_stale_outputs(true)
}

/// Makes `out/NAME` for each source that changed or whose output is modified. By the source's name,
/// that is a directory, a symlink or a plain file.
fn build(project: &Project, style: Style, sources: &[&str]) -> io::Result<()> {
    let files = sources.iter().map(|name| project.path(name));
    function(project, style).run(files, |inputs, outputs| {
        for name in sources {
            let output = project.path("out").join(name);
            if inputs.changed().contains(project.path(name)) || outputs.modified().contains(&output)
            {
                for file in files_of(name) {
                    make(project, &file, *name == "symlink", &project.read(name));
                }
            }
        }
        io::Result::Ok(sources.iter().map(|name| project.path("out").join(name)).collect())
    })?;
    Ok(())
}

fn files_of(source: &str) -> Vec<String> {
    match source {
        "dir" => vec!["out/dir/one".into(), "out/dir/sub/two".into()],
        _ => vec![format!("out/{source}")],
    }
}

fn make(project: &Project, name: &str, is_symlink: bool, text: &str) {
    if project.exists(name) {
        project.remove(name);
    }
    if is_symlink {
        project.link(name, project.outside(text))
    } else {
        _ = project.write(name, text)
    }
}

const SOURCES: [&str; 4] = ["a", "b", "dir", "symlink"];

fn built(style: Style) -> Project {
    let project = Project::with(&SOURCES.map(|name| (name, "made")));
    project.write(project.outside("made/target"), "kept");
    build(&project, style, &SOURCES).unwrap();
    project
}

fn left(project: &Project) -> Vec<String> {
    project
        .names(project.disk_state("out").keys().filter(|path| path.is_symlink() || path.is_file()))
}

#[test]
fn what_a_user_put_at_a_former_outputs_path_stays() {
    type Replace = fn(&Project);
    let replacements: [(&str, Replace); 5] = [
        ("out/b", |it| drop(it.write("out/b", "mine"))),
        ("out/b/notes", |it| {
            it.remove("out/b");
            it.write("out/b/notes", "made");
        }),
        ("out/b", |it| it.link("out/b", "nowhere")),
        ("out/dir/sub/notes", |it| drop(it.write("out/dir/sub/notes", "mine"))),
        ("out/symlink", |it| it.link("out/symlink", "elsewhere")),
    ];
    for (style, (kept, replace)) in ALL_STYLES.iter().flat_map(|it| replacements.map(|r| (*it, r)))
    {
        for cleans in [false, true] {
            let project = built(style);
            replace(&project);
            match cleans {
                true => drop(function(&project, style).clean().unwrap()),
                false => build(&project, style, &[]).unwrap(),
            }
            assert_eq!(left(&project), [kept], "{style:?}");
            assert_eq!(project.read(project.outside("made/target")), "kept");
        }
    }
}

#[test]
fn a_users_file_that_the_work_lists_again_without_writing_it_stays() {
    for style in ALL_STYLES {
        let project = built(style);
        project.write("out/b", "mine");
        project.write("out/dir/notes", "mine");
        for key in 0..2 {
            let all = SOURCES.map(|name| project.path("out").join(name)).to_vec();
            function(&project, style).key(key).run([""; 0], |_, _| io::Result::Ok(all)).unwrap();
        }
        function(&project, style).clean().unwrap();
        assert_eq!(left(&project), ["out/b", "out/dir/notes"], "{style:?}");
    }
}

#[test]
fn a_users_file_in_a_directory_outlasts_every_clean_and_build() {
    for style in ALL_STYLES {
        let project = built(style);
        project.write("out/dir/notes", "mine");
        for _ in 0..2 {
            function(&project, style).clean().unwrap();
            assert_eq!(left(&project), ["out/dir/notes"], "{style:?}");
            build(&project, style, &SOURCES).unwrap();
        }
    }
}

#[test]
fn outputs_are_still_deleted_after_a_touch_a_copy_or_a_change_of_style() {
    for (style, next) in ALL_STYLES.into_iter().zip(ALL_STYLES.into_iter().cycle().skip(1)) {
        let project = built(style);
        project.write("out/a", "made");
        let copy = project.copy();
        build(&copy, next, &[]).unwrap();
        assert!(left(&copy).is_empty() && !copy.exists("out/dir"), "{style:?}");
    }
}

#[test]
fn an_output_that_cannot_be_read_is_no_error_where_only_its_presence_counts() {
    let project = Project::new();
    let run = |_: &_, _: &_| {
        project.chmod(project.write("secret", "made"), 0);
        io::Result::Ok(vec![project.path("secret")])
    };
    let function = function(&project, Style::Exists);
    project.unprivileged(|| function.run([""; 0], run)).unwrap();
    assert_eq!(project.names(function.clean().unwrap()), ["secret"]);
}

/// Hooks that fail the `nth` step called one of `names`.
fn failing_at(nth: usize, names: &'static [&str]) -> Hooks {
    let count = AtomicUsize::new(0);
    let step = move |name, _: &Path| {
        if names.contains(&name) && count.fetch_add(1, SeqCst) == nth { fail() } else { Ok(()) }
    };
    Hooks { on_step: Some(Arc::new(step)), ..Hooks::default() }
}

#[test]
fn the_next_run_mends_a_removal_that_failed_halfway() {
    for (nth, cleans) in (0..7).flat_map(|nth| [(nth, false), (nth, true)]) {
        let project = built(Style::Exists);
        let all = left(&project);
        failing_at(nth, &["remove"]).apply(|| match cleans {
            true => assert!(function(&project, Style::Exists).clean().is_err()),
            false => assert!(build(&project, Style::Exists, &[]).is_err()),
        });
        build(&project, Style::Exists, &SOURCES).unwrap();
        assert_eq!(left(&project), all, "removal {nth}");
    }
}

#[test]
fn a_moved_project_makes_its_outputs_outside_the_root_again() {
    let project = Project::with(&[("old/site/page", "text")]);
    let causes = |top: &str| {
        let cache = CacheDir::new(project.path(top).join("site"), ".cache").unwrap();
        let source = project.path(top).join("site/page");
        let mut cause = None;
        let run = FileFunction::new(&cache.store("f")).run([&source], |inputs, _| {
            cause = inputs.cause(&source);
            io::Result::Ok(vec![project.write(format!("{top}/public/page"), "made")])
        });
        run.map(|_| cause).unwrap()
    };
    causes("old");
    project.rename("old/site", "new/site");
    assert_eq!([causes("new"), causes("new")], [Some(Cause::Relocated), None]);
}

/// A user's files are never lost. While no system call fails, no file of the work is left over.
#[test]
fn random_histories_lose_no_users_file_and_leave_no_output_behind() {
    const STEPS: &[&str] = &["lock", "create", "write", "rename", "remove", "hash", "list"];
    const PLACES: [&str; 5] = ["out/a", "out/b", "out/symlink", "out/dir/one", "out/dir/sub/notes"];
    for seed in 0..60 {
        let mut random = fastrand::Rng::with_seed(seed);
        let style = ALL_STYLES[seed as usize % ALL_STYLES.len()];
        let has_faults = seed % 2 == 1;
        let project = built(style);
        let mut users = BTreeMap::new();
        let mut sources = SOURCES.to_vec();
        for step in 0..25 {
            let text = format!("text {step}");
            match random.u8(..8) {
                0 => _ = project.write(random.choice(SOURCES).unwrap(), text),
                1 | 2 => sources = SOURCES.into_iter().filter(|_| random.bool()).collect(),
                3 => {
                    let place = random.choice(PLACES).unwrap();
                    make(&project, place, random.bool(), &format!("by hand {step}"));
                    users.insert(place, project.disk_state(place));
                }
                choice => {
                    let nth = if has_faults { random.usize(..30) } else { usize::MAX };
                    let clock_ahead = later().clock_ahead * u32::from(random.bool());
                    let outcome =
                        Hooks { clock_ahead, ..failing_at(nth, STEPS) }.apply(|| match choice {
                            4 => Ok(function(&project, style).clean().map(drop)?),
                            _ => build(&project, style, &sources),
                        });
                    assert!(outcome.is_ok() || has_faults, "seed {seed}: {outcome:?}");
                    // Only the work itself may take a user's file away, by writing its own there.
                    users.retain(|place, state| {
                        let is_listed = |name: &&str| files_of(name).contains(&place.to_string());
                        let may_be_written = choice != 4 && sources.iter().any(is_listed);
                        let is_kept = project.exists(place) && project.disk_state(place) == *state;
                        assert!(is_kept || may_be_written, "seed {seed}, step {step}: {place}");
                        is_kept
                    });
                    let wanted = sources.iter().filter(|_| choice != 4).flat_map(|it| files_of(it));
                    let wanted = Vec::from_iter(wanted);
                    if outcome.is_ok() {
                        assert!(wanted.iter().all(|file| project.exists(file)), "seed {seed}");
                    }
                    for file in left(&project).iter().filter(|_| !has_faults) {
                        let is_due = wanted.contains(file) || users.contains_key(&file[..]);
                        assert!(is_due, "seed {seed}, step {step}: {file} is left over");
                    }
                }
            }
        }
    }
}

#[test]
fn nothing_is_deleted_through_a_symlink_that_came_after_the_work() {
    for (style, cleans) in ALL_STYLES.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let project = built(style);
        project.write("copy/a", "made");
        project.write("copy/dir/one", "made");
        project.remove("out");
        project.link("out", "copy");
        match cleans {
            true => drop(function(&project, style).clean().unwrap()),
            false => build(&project, style, &[]).unwrap(),
        }
        assert!(project.exists("copy/a") && project.exists("copy/dir/one"), "{style:?}");
    }
}

#[test]
fn a_read_only_directory_in_an_output_is_deleted() {
    let project = built(Style::Exists);
    project.chmod("out/dir/sub", 0o555);
    project.unprivileged(|| function(&project, Style::Exists).clean()).unwrap();
    assert!(!project.exists("out/dir"));
}
