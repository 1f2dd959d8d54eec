//! A tool with several trackers, killed or failed at each step in turn.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::{fs, io};

use restamp::{CacheDir, FileFunction, PerFile, Style};

use crate::common::{Project, steps, was_killed};
use crate::support::{as_child, cache_files, child, count, kill_this_process, on_step};

/// Where the tool opens a transaction, which decides where its records live.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Scope {
    None,
    Sub,
    Top,
}

const SCOPES: [Scope; 3] = [Scope::None, Scope::Sub, Scope::Top];
/// Each is a copy of the file `input`, kept by one tracker.
const PRODUCTS: [&str; 5] = ["by-diff", "by-file", "by-function", "by-input", "by-cached"];

/// Gives how many products it made. `midway` is called when one is half written.
fn tool(
    root: &Path,
    scope: Scope,
    midway: &(dyn Fn() -> io::Result<()> + Sync),
) -> io::Result<usize> {
    let (input, made) = ([root.join("input")], AtomicUsize::new(0));
    let text = fs::read_to_string(&input[0])?;
    let make = |is_due: bool, name: &str| -> io::Result<()> {
        if is_due {
            made.fetch_add(1, SeqCst);
            fs::write(root.join(name), "half")?;
            midway()?;
            fs::write(root.join(name), &text)?;
        }
        Ok(())
    };
    let all = |cache: &CacheDir| -> io::Result<()> {
        count(&cache.store("first"))?;
        restamp::cached(&cache.store("cached"), &text, |_| make(true, "by-cached"))?;
        restamp::diff_inputs(&cache.store("diff"), Style::Hash, &input, |report| {
            make(report.has_changes(), "by-diff")
        })?;
        FileFunction::new(&cache.store("function")).inputs(Style::Hash).run(&input, |_, _| {
            make(true, "by-function").map(|()| vec![root.join("by-function")])
        })?;
        restamp::input_changed(&cache.store("input"), &text, |is_new, _| make(is_new, "by-input"))?;
        PerFile::new(&cache.store("each")).run(&input, |_| make(true, "by-file"))?.into_values()?;
        count(&cache.store("last"))?;
        Ok(())
    };
    let cache = CacheDir::new(root, ".cache")?;
    match scope {
        Scope::None => all(&cache.sub("tool"))?,
        Scope::Sub => cache.sub("tool").transaction(all)?,
        Scope::Top => cache.transaction(|cache| all(&cache.sub("tool")))?,
    }
    Ok(made.into_inner())
}

fn run(project: &Project, scope: Scope) -> usize {
    tool(project.root(), scope, &|| Ok(())).unwrap()
}

/// A project whose input has changed since the run in `earlier`, if there was one.
fn prepared(earlier: Option<Scope>) -> Project {
    let project = Project::with(&[("input", "old")]);
    earlier.map(|scope| run(&project, scope));
    project.write("input", "new");
    project
}

fn counters(project: &Project) -> [u32; 2] {
    let read = |name| project.cache().sub("tool").store(name).read().unwrap().unwrap_or(0);
    ["first", "last"].map(read)
}

/// Checks what an interrupted run left, and the runs after it: on the new input and on the old.
fn recovers(project: Project, earlier: Option<Scope>, scope: Scope, succeeded: bool) {
    let (old, [first, last]) = (u32::from(earlier.is_some()), counters(&project));
    assert!(old <= last && last <= first && first <= old + 1, "counters {first} and {last}");
    assert!(scope == Scope::None || first == last, "half a transaction");
    assert!(!succeeded || last == old + 1, "a success was not stored");

    for (project, text) in [(project.copy(), "old"), (project, "new")] {
        project.write("input", text);
        run(&project, scope);
        assert_eq!(PRODUCTS.map(|name| project.read(name)), [text; 5]);
        assert_eq!(run(&project, scope), 0);
        assert_eq!(counters(&project), [first + 2, last + 2]);
        let strays = [cache_files(&project, "-temp"), cache_files(&project, "-marks")].concat();
        assert!(strays.is_empty(), "{strays:?} stayed");
    }
}

/// Runs the tool, and calls `fault` in place of its `nth` step. Tells whether it had so many.
fn interrupted(
    root: &Path,
    scope: Scope,
    (nth, names): (usize, &'static [&str]),
    fault: fn(usize) -> io::Error,
) -> (io::Result<usize>, bool) {
    let (taken, last_was_write) = (Arc::new(AtomicUsize::new(0)), Arc::new(AtomicUsize::new(0)));
    let counted = taken.clone();
    let step = move |name: &str| {
        // The writes to one temporary file are all alike.
        let repeats = last_was_write.swap(usize::from(name == "write"), SeqCst) == 1;
        let counts = names.contains(&name) && !(repeats && name == "write");
        if counts && counted.fetch_add(1, SeqCst) == nth { Err(fault(nth)) } else { Ok(()) }
    };
    let midway = step.clone();
    let outcome =
        on_step(move |name, _| step(name)).apply(|| tool(root, scope, &|| midway("work")));
    (outcome, taken.load(SeqCst) > nth)
}

#[test]
#[ignore = "a child process of other tests"]
fn child_that_dies() {
    let number: usize = as_child().1.parse().unwrap();
    let at = (number / SCOPES.len(), &["create", "mkdir", "rename", "remove", "work"][..]);
    let scope = SCOPES[number % SCOPES.len()];
    interrupted(Path::new("."), scope, at, |_| kill_this_process()).0.unwrap();
}

/// Every move of a record between homes, and a cold cache.
const HISTORIES: [(Option<Scope>, Scope); 8] = [
    (None, Scope::None),
    (None, Scope::Top),
    (Some(Scope::None), Scope::None),
    (Some(Scope::Top), Scope::Top),
    (Some(Scope::None), Scope::Top),
    (Some(Scope::Sub), Scope::Top),
    (Some(Scope::Top), Scope::Sub),
    (Some(Scope::Top), Scope::None),
];

/// Calls `attempt` for each step of each history, until it says that there is no such step.
fn at_each_step(attempt: impl Fn(&Project, Scope, usize) -> Option<bool>) {
    for (earlier, scope) in HISTORIES {
        for nth in 0.. {
            let project = prepared(earlier);
            let Some(succeeded) = attempt(&project, scope, nth) else {
                assert!(nth > 15, "only {nth} steps");
                break;
            };
            eprintln!("step {nth} of {scope:?} after {earlier:?}");
            recovers(project, earlier, scope, succeeded);
        }
    }
}

#[test]
fn a_kill_at_any_step_leaves_the_old_state_or_the_new() {
    at_each_step(|project, scope, nth| {
        let number = nth * SCOPES.len() + scope as usize;
        let status = child(project, "crashes::child_that_dies", number).status().unwrap();
        assert!(status.success() || was_killed(status), "{status}");
        (!status.success()).then_some(false)
    });
}

#[test]
fn a_failure_of_any_step_is_harmless_or_an_error_with_a_path() {
    const STEPS: &[&str] = &["lock", "create", "mkdir", "write", "rename", "remove", "hash"];
    let fault: fn(usize) -> io::Error =
        |nth| [io::ErrorKind::StorageFull, io::ErrorKind::PermissionDenied][nth % 2].into();
    at_each_step(|project, scope, nth| {
        let (outcome, was_reached) = interrupted(project.root(), scope, (nth, STEPS), fault);
        if let Err(error) = &outcome {
            assert_eq!(error.kind(), fault(nth).kind());
            assert!(error.to_string().contains(project.root().to_str().unwrap()), "{error}");
        }
        was_reached.then_some(outcome.is_ok())
    });
}

#[test]
fn a_clear_that_stops_at_any_step_never_passes_failed_work_as_done() {
    let failed_on_new = |scope| {
        let project = prepared(Some(scope));
        let calls = AtomicUsize::new(0);
        let second_fails = || match calls.fetch_add(1, SeqCst) {
            0 => Ok(()),
            _ => crate::common::fail(),
        };
        tool(project.root(), scope, &second_fails).unwrap_err();
        project.write("input", "old");
        project
    };
    for scope in SCOPES {
        let project = failed_on_new(scope);
        let (_, all) = steps(Default::default(), || project.cache().clear().unwrap());
        for nth in 0..all.len() {
            let (project, taken) = (failed_on_new(scope), AtomicUsize::new(0));
            let stop = on_step(move |_, _| match taken.fetch_add(1, SeqCst) < nth {
                true => Ok(()),
                false => Err(io::ErrorKind::PermissionDenied.into()),
            });
            stop.apply(|| project.cache().clear()).unwrap_err();
            run(&project, scope);
            assert_eq!(PRODUCTS.map(|name| project.read(name)), ["old"; 5], "step {nth}");
        }
    }
}
