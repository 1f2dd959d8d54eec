//! Forgetting, and the files that tag a cache directory.

use restamp::{CacheDir, CacheStore, Cause, Style};

use crate::common::Project;

fn value(store: &CacheStore) -> Option<u8> {
    store.read().unwrap()
}

#[test]
fn clearing_a_store_forgets_that_one() {
    let project = Project::with(&[("a", "1")]);
    project.store("other").write(&1).unwrap();
    project.diff(Style::Hash, &["a"]);
    project.store("diff").clear().unwrap();
    assert_eq!(
        project.diff(Style::Hash, &["a"]).cause(project.path("a")),
        Some(Cause::NoEarlierRun)
    );
    assert_eq!(value(&project.store("other")), Some(1));
}

#[test]
fn clearing_a_sub_forgets_what_is_in_it_and_no_more() {
    let project = Project::new();
    let (top, sub) = (project.cache(), project.cache().sub("sub"));
    let stores = [&top, &top.sub("beside"), &sub, &sub.sub("deep")].map(|dir| dir.store("s"));
    stores.iter().for_each(|store| store.write(&1).unwrap());
    sub.clear().unwrap();
    assert_eq!(stores.each_ref().map(value), [Some(1), Some(1), None, None]);
    top.clear().unwrap();
    assert_eq!(project.path(".cache").read_dir().unwrap().count(), 0);
}

#[test]
fn clearing_a_directory_removes_only_restamps_files() {
    let project = Project::with(&[("s", "mine"), (".gitignore", "*\n"), ("dir/file", "mine")]);
    let before: Vec<_> = project.disk_state(".").into_keys().collect();
    let cache = CacheDir::new(project.root(), ".").unwrap();
    cache.store("s").write(&1).unwrap();
    cache.transaction(|cache| cache.sub("dir").store("file").write(&1)).unwrap();
    cache.clear().unwrap();
    assert_eq!(Vec::from_iter(project.disk_state(".").into_keys()), before);
    assert_eq!([project.read("s"), project.read("dir/file")], ["mine", "mine"]);
}

#[test]
fn clearing_or_reading_a_cache_that_is_not_there_makes_none() {
    let project = Project::new();
    project.cache().clear().unwrap();
    assert_eq!(value(&project.store("s")), None);
    assert!(!project.exists(".cache"));
}

#[test]
fn a_new_empty_or_cleared_cache_directory_is_tagged() {
    let preparations: [fn(&Project); 3] = [
        |_| (),
        |project| project.mkdir(".cache"),
        |project| project.store("s").write(&0).and_then(|()| project.cache().clear()).unwrap(),
    ];
    for prepare in preparations {
        let project = Project::new();
        prepare(&project);
        project.cache().sub("sub").store("s").write(&1).unwrap();
        let signature = "Signature: 8a477f597d28d172789f06886806bc55";
        assert!(project.read(".cache/CACHEDIR.TAG").starts_with(signature));
        assert!(project.read(".cache/.gitignore").lines().any(|line| line == "*"));
    }
}

#[test]
fn the_root_and_a_directory_with_a_users_files_are_never_tagged() {
    for dir in [".", "../project", "../alias", "..", "mine", "hidden"] {
        let project = Project::new();
        project.link("../alias", "project");
        match dir {
            "mine" => drop(project.write("mine/notes", "")),
            "hidden" => project.mkdir("hidden/.empty"),
            _ => {}
        }
        CacheDir::new(project.root(), dir).unwrap().store("s").write(&1).unwrap();
        let has = |tag| project.exists(format!("{dir}/{tag}"));
        assert!(!has("CACHEDIR.TAG") && !has(".gitignore"), "{dir}");
    }
}

#[test]
fn a_users_gitignore_in_the_cache_is_kept() {
    let project = Project::with(&[(".cache/.gitignore", "mine\n")]);
    project.store("s").write(&1).unwrap();
    project.cache().clear().unwrap();
    assert_eq!(project.read(".cache/.gitignore"), "mine\n");
}
