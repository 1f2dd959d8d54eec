//! `Analysis` against a plain model, over seeded random graphs.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use restamp::Hooks;

use crate::builder::{build_with, compile_all, edit, project_of, redone};
use crate::common::{fail, later};

const NAMES: [&str; 9] = ["a", "b", "c", "d", "e", "f", "g", "h", "i"];

type Sources = BTreeMap<&'static str, String>;

/// The changed sources, and those that a change reaches.
fn reached(before: &Sources, after: &Sources) -> BTreeSet<&'static str> {
    let interface = |sources: &Sources, name: &str| {
        sources.get(name)?.split(' ').find(|word| word.starts_with('=')).map(str::to_owned)
    };
    let mut reached: BTreeSet<_> =
        NAMES.into_iter().filter(|name| before.get(name) != after.get(name)).collect();
    for _ in NAMES {
        for name in reached.clone() {
            let last = interface(before, name);
            if last.is_none() || last != interface(after, name) {
                let referrers = after.iter().filter(|(_, text)| text.contains(&format!("@{name}")));
                reached.extend(referrers.map(|(referrer, _)| referrer));
            }
        }
    }
    reached
}

#[test]
fn random_edits_redo_exactly_the_sources_that_a_model_does() {
    for seed in 0..6 {
        let (project, mut random) = (project_of(&[]), fastrand::Rng::with_seed(seed));
        project.mkdir("out");
        let mut sources = Sources::new();
        for step in 0..60 {
            let before = sources.clone();
            let mut lost_products = BTreeSet::new();
            for name in random.choose_multiple(NAMES, 3) {
                match random.u8(..6) {
                    0 if sources.remove(name).is_some() => project.remove(format!("src/{name}")),
                    1 if sources.contains_key(name) => {
                        project.remove(format!("out/{name}"));
                        lost_products.insert(name);
                    }
                    2 | 3 => {
                        let [first, second] = [(); 2].map(|()| random.choice(NAMES).unwrap());
                        let interface = random.choice(["=1", "=1", "=2", "none"]).unwrap();
                        sources.insert(name, format!("@{first} @{second} {interface}"));
                        edit(&project, name, &sources[name]);
                    }
                    _ => {}
                }
            }
            let due = &reached(&before, &sources) | &lost_products;
            let due: Vec<_> = due.into_iter().filter(|name| sources.contains_key(name)).collect();
            assert_eq!(redone(&project), due.join(" "), "seed {seed}, step {step}");
            let products = NAMES.into_iter().filter(|name| project.exists(format!("out/{name}")));
            assert!(products.eq(sources.keys().copied()), "seed {seed}, step {step}");
        }
    }
}

/// Under faults a source may be redone needlessly, so this model says only what must be redone, and
/// what must be on disk afterwards.
#[test]
fn symlinks_users_files_and_failing_calls_leave_nothing_stale_and_lose_nothing() {
    for seed in 0..6 {
        let project = project_of(&[]);
        let mut random = fastrand::Rng::with_seed(seed);
        project.link("alias", "src");
        let mut sources = Sources::new();
        let mut users_files = BTreeSet::new();
        for step in 0..50 {
            let context = format!("seed {seed}, step {step}");
            let before = sources.clone();
            for name in random.choose_multiple(NAMES, 3) {
                match random.u8(..6) {
                    0 if sources.remove(name).is_some() => project.remove(format!("src/{name}")),
                    1 => {
                        project.write(format!("out/{name}"), "by hand");
                        users_files.insert(name);
                    }
                    2 | 3 => {
                        let text = format!("@{} none", random.choice(NAMES).unwrap());
                        let spelling = random.choice(["@", "@../alias/"]).unwrap();
                        edit(&project, name, &format!("{} {step}", text.replace('@', spelling)));
                        sources.insert(name, format!("{text} {step}"));
                    }
                    _ => {}
                }
                // A source that goes right after a user wrote its product is the case that matters.
                if users_files.contains(name) && random.bool() && sources.remove(name).is_some() {
                    project.remove(format!("src/{name}"));
                }
            }
            let calls = AtomicUsize::new(0);
            let nth = random.usize(..50);
            let fault =
                move |_, _: &_| if calls.fetch_add(1, SeqCst) == nth { fail() } else { Ok(()) };
            let state_of = |name: &str| {
                let product = format!("out/{name}");
                project.exists(&product).then(|| project.disk_state(product))
            };
            let due = reached(&before, &sources).into_iter().filter(|it| sources.contains_key(it));
            let due = Vec::from_iter(due.map(|name| (name, state_of(name))));
            // A rewritten product must get a new time, even where the clock is coarse.
            std::thread::sleep(std::time::Duration::from_millis(5));
            let build = || build_with(&project, |redo| compile_all(&project, redo));
            if (Hooks { on_step: Some(Arc::new(fault)), ..later() }).apply(build).is_err() {
                later().apply(build).unwrap();
            }

            assert!(due.into_iter().all(|(name, old)| state_of(name) != old), "{context}");
            users_files.retain(|name| !sources.contains_key(name));
            for name in NAMES {
                let read = |dir| std::fs::read_to_string(project.path(dir).join(name)).ok();
                let users = users_files.contains(name).then(|| "by hand".to_owned());
                assert_eq!(read("out"), read("src").or(users), "{context}: {name}");
            }
        }
    }
}
