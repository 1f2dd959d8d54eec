//! One store under several handles, processes and checkouts.

use std::time::{Duration, Instant};

use restamp::{CacheDir, FileCache};

use crate::common::{Project, later, steps, was_killed};
use crate::hazards::{as_child, child, kill_this_process, on_step};
use crate::support::{Cache, HIT, cause_of, miss, run};

#[test]
fn handles_that_work_on_one_file_at_once_lose_none_of_each_others_results() {
    let project = Project::with(&[("a", "text")]);
    let file = project.path("a");
    let handles = [(); 3].map(|()| project.file_cache());
    let misses = Vec::from_iter(handles.iter().zip(0..).map(|(it, key)| miss(it.get(&file, key))));
    misses.into_iter().for_each(|miss| miss.insert(&"value".into()));
    handles.iter().for_each(|handle| handle.save().unwrap());
    for handle in &handles {
        assert_eq!([0, 1, 2].map(|key| cause_of(&handle.get(&file, key))), [HIT; 3]);
    }
}

#[test]
fn processes_on_a_cold_cache_lose_none_of_each_others_results() {
    let project = Project::new();
    let files = Vec::from_iter((0..60).map(|n| project.write(format!("{n}"), "text")));
    let start = |key: u32| child(&project, "sharing::lint_and_save_each", key).spawn().unwrap();
    for mut child in Vec::from_iter((0..6).map(start)) {
        assert!(child.wait().unwrap().success());
    }
    for key in (0..6).map(|key| key.to_string()) {
        let found = project.file_cache().get_all(files.iter().map(|file| (file, &key)));
        assert_eq!(Vec::from_iter(found.iter().map(cause_of)), [HIT; 60]);
    }
}

#[test]
#[ignore = "the child of another test"]
fn lint_and_save_each() {
    let (dir, key) = as_child();
    let cache = Cache::open(&dir.store("lint"));
    for file in (0..60).map(|n| n.to_string()) {
        run(cache.get(&file, &key), |fs| fs.read_to_string(&file));
        cache.save().unwrap();
    }
}

#[test]
fn no_lock_is_held_while_the_tool_works() {
    let project = Project::with(&[("a", "one"), ("b", "two")]);
    let impatient = || FileCache::open(&project.cache().lock_timeout(Duration::ZERO).store("lint"));
    run(impatient().get(project.path("a"), ()), |_| {
        let other = impatient();
        std::thread::scope(|scope| _ = scope.spawn(|| project.lint_in(&other, "b")));
        other.save()?;
        project.cache().transaction(|_| Ok(String::from("one")))
    });
    assert_eq!([project.lint("a"), project.lint("b")], [HIT; 2]);
}

#[test]
fn a_handle_that_stays_idle_saves_by_itself_and_a_kill_then_loses_nothing() {
    let project = Project::with(&[("a", "text")]);
    assert!(was_killed(child(&project, "sharing::idle_and_die", "").status().unwrap()));
    assert_eq!(project.lint("a"), HIT);
}

#[test]
#[ignore = "the child of another test"]
fn idle_and_die() {
    let store = as_child().0.store("lint");
    let cache = Cache::open(&store);
    miss(cache.get("a", ())).insert(&"text".into());
    let deadline = Instant::now() + Duration::from_secs(60);
    while cause_of(&Cache::open(&store).get("a", ())) != HIT {
        assert!(Instant::now() < deadline, "the result was never saved");
        std::thread::sleep(Duration::from_millis(50));
    }
    kill_this_process();
}

fn lint_with_config(project: &Project, cache: &Cache) -> (String, String) {
    let work = |fs: &restamp::TrackedFs| fs.read_to_string(project.path("config"));
    run(cache.get(project.path("d/a"), ()), work)
}

#[test]
fn a_copy_of_the_project_hits_and_depends_on_its_own_files() {
    let project = Project::with(&[("d/a", "text"), ("config", "one")]);
    lint_with_config(&project, &project.file_cache());
    let copy = project.copy();
    assert_eq!(lint_with_config(&copy, &copy.file_cache()).1, HIT);
    copy.write("config", "two");
    assert_eq!(lint_with_config(&copy, &copy.file_cache()).0, "two");
}

#[test]
fn a_result_that_read_outside_the_root_stays_with_its_checkout() {
    let lint = |project: &Project| {
        let work = |fs: &restamp::TrackedFs| fs.read_to_string(project.outside("config"));
        run(project.file_cache().get(project.path("a"), ()), work)
    };
    let project = Project::with(&[("a", "text")]);
    project.write(project.outside("config"), "one");
    lint(&project);
    assert_eq!(lint(&project).1, HIT);
    let copy = project.copy();
    copy.write(copy.outside("config"), "two");
    assert_eq!(lint(&copy), ("two".into(), "the project moved".into()));
}

#[test]
fn worktrees_that_share_a_cache_hit_and_do_not_make_each_other_hash_again() {
    let trees = [(); 3].map(|()| Project::with(&[("d/a", "text"), ("config", "one")]));
    let shared = trees[0].outside("shared");
    let lint = |tree: &Project| {
        let store = CacheDir::new(tree.root(), &shared).unwrap().store("lint");
        lint_with_config(tree, &FileCache::open(&store)).1
    };
    assert_eq!(later().apply(|| trees.each_ref().map(lint)), ["no earlier run", HIT, HIT]);
    assert_eq!(steps(later(), || trees.each_ref().map(lint)), ([HIT; 3].map(String::from), vec![]));
}

#[test]
fn an_old_stamp_that_is_saved_late_in_the_middle_of_a_lookup_is_not_believed() {
    let project = Project::with(&[("a", "old"), ("b", "new"), ("config", "one")]);
    let [file, other, absent] = ["a", "b", "absent"].map(|name| project.path(name));
    let (slow, cache) = (project.file_cache(), project.file_cache());
    later().apply(|| {
        project.lint_in(&slow, "a");
        project.write("a", "newer");
        run(cache.get(&file, ()), |fs| fs.read_to_string(project.path("config")));
        cache.save().unwrap();
    });
    project.write("config", "other");
    let (same, hashed) = (cache.clone(), other.clone());
    let save_late = on_step(move |name, path| {
        if name == "hash" && path.file_name() == hashed.file_name() {
            slow.save()?;
            drop(same.get(&absent, ()));
        }
        Ok(())
    });
    let found = save_late.apply(|| cache.get_all([(&file, ()), (&other, ())]));
    assert_eq!(cause_of(&found[0]), "config changed");
}

#[test]
fn a_cache_that_is_deleted_under_a_handle_is_made_and_tagged_again() {
    let project = Project::with(&[("a", "one"), ("b", "two")]);
    let cache = project.file_cache();
    project.lint_in(&cache, "a");
    cache.save().unwrap();
    let waiting = miss(cache.get(project.path("b"), ()));
    project.remove(".cache");
    waiting.insert(&"two".into());
    cache.save().unwrap();
    assert_eq!(project.lint("b"), HIT);
    assert!(project.exists(".cache/.gitignore"));
}
