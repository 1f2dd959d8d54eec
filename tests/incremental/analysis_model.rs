//! `Analysis` against a plain model, over seeded random graphs.

use std::collections::{BTreeMap, BTreeSet};

use crate::builder::{edit, project_of, redone};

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
