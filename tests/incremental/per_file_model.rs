//! The per-file tracker against a plain model, over seeded random histories.

use std::collections::{BTreeMap, BTreeSet};

use crate::common::Project;
use crate::per_file::{run, tracker};

#[test]
fn random_histories_run_exactly_the_files_that_a_model_does() {
    for seed in 0..8 {
        let (project, mut random) = (Project::new(), fastrand::Rng::with_seed(seed));
        let all = ["a", "b", "c/d", "c/e", "f"];
        all.iter().for_each(|name| drop(project.write(name, "0")));
        // For each known file, the content that its result holds for.
        let (mut known, mut key) = (BTreeMap::<&str, Option<String>>::new(), 0);
        for step in 0..60 {
            project.write(random.choice(all).unwrap(), random.choice(["0", "1", "bad"]).unwrap());
            let mut given: Vec<_> = all.into_iter().filter(|_| random.u8(..4) > 0).collect();
            if random.u8(..8) == 0 {
                key += 1;
                known.values_mut().for_each(|content| *content = None);
                given = vec!["a"];
            }
            let is_subset = random.bool();
            let (ran, results) =
                run(&project, &tracker(&project).key(key).subset(is_subset), &given);

            let is_due = |name: &&str| known.get(name) != Some(&Some(project.read(name)));
            assert_eq!(ran, Vec::from_iter(given.iter().copied().filter(is_due)), "{seed}/{step}");
            let is_removed = |name: &&str| !is_subset && !given.contains(name);
            let removed: BTreeSet<_> = known.keys().copied().filter(is_removed).collect();
            assert_eq!(project.names(results.report().removed()), Vec::from_iter(removed.clone()));
            known.retain(|name, _| !removed.contains(name));
            for (name, (_, result)) in given.iter().zip(results.iter()) {
                let expected = Some(project.read(name)).filter(|content| content != "bad");
                assert_eq!(result.ok(), expected.as_ref(), "{seed}/{step}");
                known.insert(name, expected);
            }
        }
    }
}
