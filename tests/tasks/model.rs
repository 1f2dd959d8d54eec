//! Seeded random histories: a hit always equals a clean run, and no file of a user's is lost.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use proptest::prelude::*;
use proptest::sample::select;
use restamp::Hooks;
use restamp::task::{Retention, Task};

use crate::faults::{failing_once, seeded};
use crate::incremental::{copy_changes, mirror};
use crate::support::{Build, in_area, in_dir};

const PLANS: &[&str] = &["", "a=1", "a*=1 b=2", "a/b=1 c/", "a>c c/d=1", "b=1 c=1", "a=2 b/c=1 !"];
const PLACES: &[&str] = &["out", "out/a", "out/b", "out/c", "out/a/b", "out/c/d", "out/new"];

#[derive(Clone, Debug)]
enum Step {
    Make(&'static str),
    Write(&'static str),
    Remove(&'static str),
    /// The user puts a symlink to a directory of their own there.
    Link(&'static str),
    /// A run or a clean in which the system call with this number fails.
    Stumble(Option<&'static str>, usize),
    Clean,
    LoseTheStore,
    LoseTheState,
}

fn histories() -> impl Strategy<Value = (Vec<Step>, bool)> {
    let step = prop_oneof![
        12 => select(PLANS).prop_map(Step::Make),
        3 => select(PLACES).prop_map(Step::Write),
        2 => select(PLACES).prop_map(Step::Remove),
        2 => select(&PLACES[1..]).prop_map(Step::Link),
        4 => (prop::option::weighted(0.75, select(PLANS)), 0..30usize)
            .prop_map(|(plan, call)| Step::Stumble(plan, call)),
        1 => Just(Step::Clean),
        1 => Just(Step::LoseTheStore),
        1 => Just(Step::LoseTheState),
    ];
    (prop::collection::vec(step, 1..25), any::<bool>())
}

/// Plays a history. `attempt` tries a plan. `make` brings one about, checks the outputs, and tells
/// whether it was a hit.
fn play(
    steps: &[Step],
    attempt: impl Fn(&Build, &str),
    make: impl Fn(&Build, &str) -> Option<bool>,
) {
    let (build, mut stored, mut written) = (Build::new(), HashSet::new(), BTreeMap::new());
    build.write("kept/b", "mine");
    build.write("kept/d", "mine");
    let is_reachable = |place: &str| {
        let parent = build.path(place).parent().unwrap().to_owned();
        parent.is_dir() && !parent.is_symlink()
    };
    for (index, step) in steps.iter().enumerate() {
        match *step {
            Step::Make(plan) => {
                if let Some(is_hit) = make(&build, plan) {
                    assert!(is_hit || !stored.contains(plan), "a needless run of `{plan}`");
                    stored.extend((!is_hit).then_some(plan));
                }
            }
            Step::Write(place) | Step::Remove(place) | Step::Link(place) if is_reachable(place) => {
                if build.exists(place) {
                    let doomed = build.disk_state(place).into_keys().filter(|it| it.is_file());
                    doomed
                        .filter(|it| !it.is_symlink())
                        .for_each(|it| _ = written.remove(&build.read(it)));
                    build.remove(place);
                }
                if matches!(step, Step::Write(_)) && place != "out" {
                    build.write(place, format!("mine{index}."));
                    written.insert(format!("mine{index}."), place);
                } else if matches!(step, Step::Link(_)) {
                    build.link(place, build.path("kept"));
                }
            }
            Step::Write(_) | Step::Remove(_) | Step::Link(_) => {}
            Step::Stumble(plan, call) => {
                failing_once(call).apply(|| match plan {
                    Some(plan) => attempt(&build, plan),
                    None => drop(build.tasks.clean("%", "%")),
                });
                // A failed call may cost a stored result, but nothing else.
                stored.clear();
            }
            Step::Clean => {
                build.tasks.clean("%", "%").unwrap();
                stored.clear();
            }
            Step::LoseTheStore => {
                written.retain(|content, _| !build.trash().contains(content));
                build
                    .tasks
                    .collect(Retention::new().max_size(0).trash_age(Duration::ZERO))
                    .unwrap();
                stored.clear();
            }
            Step::LoseTheState => build.states().iter().for_each(|state| build.remove(state)),
        }
        let everywhere = build.tree("out") + &build.trash();
        assert!(written.keys().all(|content| everywhere.contains(content)), "lost: {written:?}");
        assert_eq!(build.tree("kept"), "b=mine d=mine");
    }
}

fn holds(attempt: impl Fn(&Build, &str), make: impl Fn(&Build, &str) -> Option<bool>) {
    let outcome = seeded(60).run(&histories(), |(steps, coarse_times)| {
        Hooks { coarse_times, ..Hooks::default() }.apply(|| play(&steps, &attempt, &make));
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("{failure}"));
}

/// The output hash of each plan, from a run in a project of its own.
fn clean_runs(task: &Task) -> BTreeMap<&'static str, restamp::Digest> {
    let run =
        |plan: &&'static str| Some((*plan, Build::new().try_make(task, plan).ok()?.output_hash()));
    PLANS.iter().filter_map(run).collect()
}

#[test]
fn a_directory_is_always_what_a_clean_run_makes() {
    let clean = clean_runs(&in_dir());
    holds(
        |build, plan| drop(build.try_make(&in_dir(), plan)),
        |build, plan| {
            let outcome = build.try_make(&in_dir(), plan).ok();
            assert_eq!(outcome.as_ref().map(|it| it.output_hash()), clean.get(plan).copied());
            assert_eq!(build.tree("out"), plan.trim_end_matches(" !"));
            Some(outcome?.status().is_hit())
        },
    );
}

#[test]
fn what_is_named_in_an_area_is_always_what_a_clean_run_makes() {
    let clean = clean_runs(&in_area());
    holds(
        |build, plan| drop(build.try_make(&in_area(), plan)),
        |build, plan| {
            let outcome = match build.try_make(&in_area(), plan) {
                Ok(outcome) => outcome,
                Err(error) => {
                    // An area is not cleared, so a foreign file can be where a directory must go.
                    let is_no_dir = |dir| {
                        build.exists(dir) && !build.path(dir).symlink_metadata().unwrap().is_dir()
                    };
                    let is_blocked = ["out/a", "out/b", "out/c"].into_iter().any(is_no_dir);
                    assert!(plan.ends_with('!') || is_blocked, "{error}");
                    return None;
                }
            };
            assert_eq!(outcome.output_hash(), clean[plan]);
            let tree = build.tree("out");
            assert!(
                plan.split_whitespace().all(|word| tree.split(' ').any(|it| it == word)),
                "{tree}"
            );
            Some(outcome.status().is_hit())
        },
    );
}

#[test]
fn an_incremental_task_always_gives_what_a_clean_run_does() {
    let run = |build: &Build, plan: &str| {
        // Each word of the plan becomes a source, named by its first letter.
        build.mkdir("src");
        build.remove("src");
        build.mkdir("src");
        plan.split_whitespace()
            .for_each(|word| drop(build.write(format!("src/{}", &word[..1]), word)));
        mirror().run(&build.tasks, |task| {
            copy_changes(task)
                .and_then(|()| if plan.ends_with('!') { crate::common::fail() } else { Ok(()) })
        })
    };
    holds(
        |build, plan| drop(run(build, plan)),
        |build, plan| {
            let outcome = run(build, plan);
            assert_eq!(build.tree("out"), build.tree("src"));
            Some(outcome.ok()?.status().is_hit())
        },
    );
}
