//! Seeded random histories of two checkouts whose task discovers files that shadow each other. The
//! result is always a clean run's, and the work runs only for answers that no earlier run got.

use std::collections::HashSet;
use std::fs;

use fastrand::Rng;
use restamp::Hooks;
use restamp::task::{DiskStore, Status};

use crate::faults::{failing_once, seeded};
use crate::support::{Build, expand, expander};

/// Each file that the work seeks, with what is there.
type Sought = Vec<(String, Option<String>)>;

/// What the work must return and seek, or `None` if it must fail.
fn clean_run(build: &Build) -> Option<(String, Sought)> {
    let mut text = String::new();
    let mut sought = vec![("main".to_owned(), Some(build.read("main")))];
    let mut next = Some(build.read("main"));
    while let Some(name) = next {
        let part = ["first", "second"].into_iter().find_map(|dir| {
            let path = format!("{dir}/{name}");
            let found = fs::read_to_string(build.path(&path)).ok();
            sought.push((path, found.clone()));
            found
        })?;
        text += &part;
        next = part.strip_prefix('>').map(String::from);
    }
    Some((text, sought))
}

/// With two names and two directories there are six lists at most, so the store keeps them all.
fn edit(build: &Build, random: &mut Rng) {
    let mut pick = |names: &[&'static str]| *random.choice(names).unwrap();
    let part = pick(&["first/a", "first/b", "second/a", "second/b"]);
    let text = pick(if part.ends_with('a') { &["1", ">b", ">b"] } else { &["1", "2"] });
    let removed = pick(&["first/a", "first/b", "first", "second/b", "out"]);
    match random.u8(..10) {
        0..3 if build.exists(removed) => build.remove(removed),
        3 => drop(build.write("main", if random.bool() { "a" } else { "b" })),
        4 => drop(build.write("out/main", "edited")),
        _ => drop(build.write(part, text)),
    }
}

fn play(random: &mut Rng) {
    let drive = Build::new();
    let is_remote = random.bool();
    let checkouts = [(); 2].map(|()| {
        Build::new().with_parts().with(|tasks| match is_remote {
            true => tasks.remote(DiskStore::new(drive.root())),
            false => tasks.store_in(drive.root()),
        })
    });
    let mut stored = HashSet::new();
    for round in 0..24 {
        let build = random.choice(&checkouts).unwrap();
        (0..random.u8(..3)).for_each(|_| edit(build, random));
        let verifies = random.u8(..6) == 0;
        let run = || expander().run(&build.tasks.clone().verify(verifies), expand);
        // Once a system call has failed, the model cannot tell which results were stored.
        let stumbles = round >= 18;
        if stumbles {
            drop(failing_once(random.usize(..30)).apply(run));
        }
        let Some((text, sought)) = clean_run(build) else {
            assert!(run().is_err(), "round {round}");
            continue;
        };
        let outcome = run().unwrap();
        assert_eq!([outcome.value(), &build.read("out/main")], [&text; 2], "round {round}");
        let must_run = stored.insert(sought) || verifies;
        assert!(
            stumbles || (outcome.status() == Status::Ran) == must_run,
            "round {round}: {outcome}"
        );
    }
}

#[test]
fn a_task_that_discovers_its_inputs_is_never_stale_and_runs_only_for_new_answers() {
    let outcome = seeded(24).run(&proptest::num::u64::ANY, |seed| {
        let random = &mut Rng::with_seed(seed);
        Hooks { coarse_times: random.bool(), ..Hooks::default() }.apply(|| play(random));
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("{failure}"));
}
