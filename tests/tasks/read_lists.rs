//! The lists of discovered inputs in a store: their bound, their upkeep, and bad ones.

use std::fs;

use proptest::prelude::*;
use proptest::sample::Index;
use restamp::task::{DiskStore, Reason, Retention, Status::*};
use restamp::{Hooks, fuzzing};

use crate::common::steps;
use crate::faults::seeded;
use crate::support::{Build, expand, expander, on_day};

const FILE: u8 = 2;
const SEARCH: u8 = 4;
const OUTPUT: u8 = 6;

fn checkout() -> Build {
    Build::new().with_parts()
}

/// Makes the task read a chain of its own, under the same declared inputs.
fn include(build: &Build, number: usize) -> String {
    build.write("second/a", format!(">{number}"));
    build.write(format!("second/{number}"), "x");
    format!(">{number}x")
}

#[test]
fn a_ninth_list_replaces_the_oldest() {
    let build = checkout();
    (0..9).for_each(|number| drop(build.expect_expanded(Ran, &include(&build, number))));
    (1..9).for_each(|number| drop(build.expect_expanded(Restored, &include(&build, number))));
    build.expect_expanded(Ran, &include(&build, 0));
    assert_eq!(build.warnings(), "");
}

#[test]
fn a_collection_by_size_keeps_the_lists_of_the_result_that_is_in_place() {
    let build = checkout().unpacked();
    build.expect_expanded(Ran, "1");
    let size = 4096 * (build.entries().len() + build.blobs().len()) as u64;
    on_day(1, || {
        build.write("main", "b");
        build.expect_expanded(Ran, "2");
    });
    build.write("main", "a");
    build.expect_expanded(Restored, "1");
    // The other result was used later, as if by another checkout.
    assert_eq!(build.tasks.collect(Retention::new().max_size(size)).unwrap().entries(), 2);
    build.remove("out");
    build.expect_expanded(Restored, "1");
}

#[test]
fn a_collection_by_age_keeps_the_lists_of_a_result_that_was_used() {
    for status in [UpToDate, Restored] {
        let build = checkout();
        build.expect_expanded(Ran, "1");
        (status == Restored).then(|| build.remove("out"));
        on_day(9, || build.expect_expanded(status, "1"));
        let retention = Retention::new().max_age(std::time::Duration::from_secs(2 * 86_400));
        assert_eq!(on_day(10, || build.tasks.collect(retention)).unwrap().entries(), 0);
        assert_eq!(on_day(12, || build.tasks.collect(retention)).unwrap().entries(), 2);
    }
}

#[test]
fn cleaning_removes_the_lists_with_the_results() {
    let build = checkout();
    (0..2).for_each(|number| drop(build.expect_expanded(Ran, &include(&build, number))));
    assert_eq!(build.tasks.clean("app", "expand").unwrap(), ["app/expand"]);
    assert!(build.stored().0 == 0 && !build.exists("out/main"));
    assert_eq!(build.expect_expanded(Ran, ">1x").reason(), &Reason::Cleaned);
    build.expect_expanded(Ran, &include(&build, 0));
}

fn packed(lists: &[&[(u8, &str)]]) -> Vec<u8> {
    postcard::to_stdvec(lists).unwrap()
}

/// Checks out the project beside a remote store in which the task's lists are `value`, and runs the
/// task. Tells whether that opened a file called `secret`, and gives the warnings.
fn run_with_remote_lists(value: impl FnOnce(&Build) -> Vec<u8>) -> (bool, String) {
    let drive = Build::new();
    let sharing = || checkout().with(|tasks| tasks.remote(DiskStore::new(drive.root())));
    sharing().expect_expanded(Ran, "1");
    let build = sharing();
    ["secret", "../secret"].into_iter().for_each(|name| drop(build.write(name, "hush")));

    let sound = packed(&[&[(FILE, "first/a"), (FILE, "second/a")]]);
    let (path, at, entry) = (drive.disk_state("").into_keys())
        .find_map(|path| {
            let entry = fs::read(&path).ok()?;
            Some((path, memchr::memmem::find(&entry, &sound)?, entry))
        })
        .unwrap();
    let value = value(&build);
    let mut edited = [&entry[..at], &value, &entry[at + sound.len()..]].concat();
    // The length of the frame's second section, as in docs/internals/format.md.
    edited[105..113].copy_from_slice(&(value.len() as u64).to_le_bytes());
    fs::write(path, fuzzing::seal(&edited[52..])).unwrap();

    let (outcome, steps) = steps(Hooks::default(), || expander().run(&build.tasks, expand));
    assert_eq!((outcome.unwrap().status(), &build.read("out/main")[..]), (Ran, "1"));
    // That run has mended the store.
    sharing().expect_expanded(Downloaded, "1");
    (steps.iter().any(|(_, path)| path.ends_with("secret")), build.warnings())
}

#[test]
fn a_remote_list_is_not_followed_outside_the_root() {
    let opens = |kind, name: &str| {
        let outside = |build: &Build| build.outside("secret").to_str().unwrap().to_owned();
        run_with_remote_lists(|build| packed(&[&[(kind, &name.replace('@', &outside(build)))]])).0
    };
    assert!(opens(FILE, "secret"));
    for name in ["@", "..", "../secret", "second/../../secret", "./../secret"] {
        assert!(!opens(FILE, name), "{name}");
    }
}

#[test]
fn a_remote_list_that_is_malformed_or_huge_is_a_miss_with_a_warning() {
    let one: &[_] = &[(FILE, "secret")];
    for (case, value) in [
        ("cut short", packed(&[one])[..5].to_vec()),
        ("an empty list", packed(&[one, &[]])),
        ("unsorted", packed(&[&[(FILE, "secret"), (FILE, "a")]])),
        ("not a read", packed(&[&[(FILE, "secret"), (OUTPUT, "b")]])),
        ("an unknown kind", packed(&[&[(FILE, "secret"), (99, "b")]])),
        ("nine lists", packed(&[one; 9])),
        ("a huge count", postcard::to_stdvec(&(1u8, u64::MAX)).unwrap()),
        ("a huge name", packed(&[&[(FILE, "secret"), (FILE, &"x".repeat(16 << 20))]])),
    ] {
        let (opens, warnings) = run_with_remote_lists(|_| value);
        assert!(
            !opens && warnings.contains("discovered inputs is malformed"),
            "{case}: {warnings}"
        );
    }
}

#[test]
fn lists_with_any_bytes_changed_stay_under_the_root_or_are_refused() {
    let build = checkout();
    let first = [(FILE, "first/a"), (FILE, "second"), (3, "a/b/c"), (5, "PATH")];
    let sound = packed(&[&first, &[(SEARCH, "second\0\x15\x16")], &[(FILE, "x./y")]]);
    // Windows drops a name's final dot, so there the last list is refused.
    assert_eq!(fuzzing::read_lists(build.root(), &sound), if cfg!(windows) { 2 } else { 3 });
    let byte = prop_oneof![0..8u8, Just(b'/'), Just(b'.'), any::<u8>()];
    let outcome = seeded(2000).run(&prop::collection::vec((any::<Index>(), byte), 1..4), |edits| {
        let mut lists = sound.clone();
        edits.into_iter().for_each(|(at, byte)| *at.get_mut(&mut lists) = byte);
        fuzzing::read_lists(build.root(), &lists);
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("{failure}"));
}
