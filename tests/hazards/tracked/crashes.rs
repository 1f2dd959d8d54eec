//! Tracked work that moves its outputs about, killed or failed at each step in turn.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::{fs, io};

use restamp::{CacheDir, Files, TrackedFs};

use super::{Tracker, outputs};
use crate::common::{Project, fail, was_killed};
use crate::support::{as_child, cache_files, child, kill_this_process, on_step, only_cache_file};

/// Each source lists its outputs. One that ends in `.o` is written by another program.
type Sources = &'static [(&'static str, &'static str)];

const OLD: Sources = &[("a", "out/x/deep/a out/same out/a.o"), ("gone", "out/gone/g out/passed")];
const NEW: Sources = &[("a", "out/x out/same out/a.o"), ("b", "out/passed/b out/new/b.o")];

/// The tracker, and whether it runs in a transaction.
const MODES: [(Tracker, bool); 3] =
    [(Tracker::Whole, false), (Tracker::PerFile, false), (Tracker::PerFile, true)];

/// Gives how many sources it worked on. `midway` is called when an output is half written.
fn build(
    root: &Path,
    mode: usize,
    midway: &(dyn Fn() -> io::Result<()> + Sync),
) -> io::Result<usize> {
    let ran = AtomicUsize::new(0);
    let work = |source: &Path, fs: &TrackedFs| {
        ran.fetch_add(1, SeqCst);
        let text = fs.read_to_string(source)?;
        for output in text.split(' ') {
            if output.ends_with(".o") {
                fs::write(fs.output(root.join(output))?, "half")?;
                midway()?;
                fs::write(root.join(output), &text)?;
            } else {
                fs.write(root.join(output), &text)?;
            }
        }
        Ok(())
    };
    let sources = Vec::from_iter(Files::new(root.join("src")).find()?);
    let cache = CacheDir::new(root, ".cache")?;
    match MODES[mode] {
        (tracker, true) => cache.transaction(|cache| tracker.run(cache, &sources, work))?,
        (tracker, false) => tracker.run(&cache, &sources, work)?,
    }
    Ok(ran.into_inner())
}

fn set_sources(project: &Project, sources: Sources) {
    project.mkdir("src");
    project.remove("src");
    project.mkdir("src");
    sources.iter().for_each(|(name, text)| drop(project.write(format!("src/{name}"), text)));
}

/// Checks that a build of `sources` leaves just what a clean one would, and the next does nothing.
fn assert_builds(project: &Project, mode: usize, sources: Sources) {
    set_sources(project, sources);
    build(project.root(), mode, &|| Ok(())).unwrap();
    let clean = Project::new();
    for (_, text) in sources {
        for output in text.split(' ') {
            clean.write(output, text);
            assert_eq!(project.read(output), *text);
        }
    }
    assert_eq!(outputs(project), outputs(&clean));
    assert_eq!(build(project.root(), mode, &|| Ok(())).unwrap(), 0);
    let strays = ["-temp", "-marks", "-journal"].map(|end| cache_files(project, end)).concat();
    assert!(strays.is_empty(), "{strays:?} stayed");
}

/// Builds, and calls `fault` in place of the `nth` of the steps `names`. Gives `None` if there are
/// not so many.
fn interrupted(
    root: &Path,
    mode: usize,
    (nth, names): (usize, &'static [&str]),
    fault: fn() -> io::Error,
) -> Option<io::Result<usize>> {
    let taken = Arc::new(AtomicUsize::new(0));
    let counted = taken.clone();
    let step = move |name: &str, path: &Path| {
        // The many writes to a record's temporary file are all alike, and `crashes` covers them.
        let is_alike = name == "write"
            && path.to_string_lossy().contains("/.cache/")
            && !path.to_string_lossy().ends_with("-journal");
        let name = if name == "remove" && path.is_dir() { "rmdir" } else { name };
        let counts = names.contains(&name) && !is_alike;
        if counts && counted.fetch_add(1, SeqCst) == nth { Err(fault()) } else { Ok(()) }
    };
    let midway = step.clone();
    let outcome = on_step(step).apply(|| build(root, mode, &|| midway("work", root)));
    (taken.load(SeqCst) > nth).then_some(outcome)
}

/// Calls `attempt` for each step of a build from `OLD` to `NEW`, until it says that there is no
/// such step. The build after it goes on, goes back, or has no source left.
fn at_each_step(attempt: impl Fn(&Project, usize, usize) -> bool) {
    for (mode, name) in MODES.iter().enumerate() {
        for nth in 0.. {
            let project = Project::new();
            set_sources(&project, OLD);
            build(project.root(), mode, &|| Ok(())).unwrap();
            set_sources(&project, NEW);
            if !attempt(&project, mode, nth) {
                assert!(nth > 20, "only {nth} steps");
                break;
            }
            eprintln!("step {nth} of {name:?}");
            assert_builds(&project.copy(), mode, OLD);
            assert_builds(&project.copy(), mode, &[]);
            assert_builds(&project, mode, NEW);
        }
    }
}

#[test]
#[ignore = "a child process of other tests"]
fn child_that_dies() {
    let number: usize = as_child().1.parse().unwrap();
    let at = (
        number / MODES.len(),
        &["create", "mkdir", "write", "rename", "remove", "rmdir", "work"][..],
    );
    interrupted(Path::new("."), number % MODES.len(), at, || kill_this_process());
}

#[test]
fn after_a_kill_at_any_step_the_next_build_equals_a_clean_one() {
    at_each_step(|project, mode, nth| {
        let mut child =
            child(project, "tracked::crashes::child_that_dies", nth * MODES.len() + mode);
        let status = child.status().unwrap();
        assert!(status.success() || was_killed(status), "{status}");
        !status.success()
    });
}

#[test]
fn a_failure_of_any_step_is_harmless_or_an_error_with_a_path() {
    // A directory that cannot be removed is no error, and waits for the next build that has work.
    const STEPS: &[&str] = &["lock", "create", "mkdir", "write", "rename", "remove", "hash"];
    at_each_step(|project, mode, nth| {
        let fault = || io::ErrorKind::StorageFull.into();
        // Without its lock, `tracked` works as on a read-only cache, and cannot note an output.
        let steps = if MODES[mode].0 == Tracker::Whole { &STEPS[1..] } else { STEPS };
        let outcome = interrupted(project.root(), mode, (nth, steps), fault);
        if let Some(Err(error)) = &outcome {
            assert!(error.to_string().contains(project.root().to_str().unwrap()), "{error}");
        }
        outcome.is_some()
    });
}

#[test]
fn a_torn_journal_loses_no_more_than_the_outputs_that_it_noted() {
    let project = Project::new();
    set_sources(&project, &[("a", "out/a out/b")]);
    let work = |source: &Path, fs: &TrackedFs| {
        let text = fs.read_to_string(source)?;
        text.split(' ').try_for_each(|output| fs.write(project.path(output), &text))
    };
    let sources = [project.path("src/a")];
    let undone = |cache: &CacheDir| Tracker::PerFile.run(cache, &sources, work).and(fail::<()>());
    project.cache().transaction(undone).unwrap_err();
    let sound = fs::read(only_cache_file(&project, "-journal")).unwrap();

    let mut left = Vec::new();
    for at in (0..sound.len()).step_by(41).chain([sound.len()]) {
        let mut flipped = sound.clone();
        flipped.iter_mut().skip(at).take(1).for_each(|byte| *byte ^= 1);
        for ruin in [&sound[..at], &flipped] {
            let copy = project.copy();
            copy.write(only_cache_file(&copy, "-journal"), ruin);
            set_sources(&copy, &[("a", "other")]);
            let run = || build(copy.root(), 1, &|| Ok(())).unwrap();
            assert_eq!([run(), run()], [1, 0]);
            left.push(outputs(&copy).join(" "));
        }
    }
    left.dedup();
    assert_eq!(left, ["out out/a out/b", "out out/b", ""]);
}

#[test]
fn an_output_directory_that_could_not_be_listed_once_holds_up_no_later_run() {
    let project = Project::new();
    let run = |key: u8| {
        restamp::tracked(&project.store("s"), key, |fs| {
            let dir = fs.output(project.path("out"))?;
            fs::create_dir_all(&dir).and_then(|()| fs::write(dir.join("a"), [key]))
        })
    };
    crate::support::failing_at("list", "out").apply(|| drop(run(b'1')));
    run(b'2').unwrap();
    assert_eq!(project.read("out/a"), "2");
}
