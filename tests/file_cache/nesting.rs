//! Tracked work that looks files up depends on all that the answers do.

use std::cell::Cell;
use std::io;

use restamp::{FileCache, TrackedFs};
use serde::{Serialize, Serializer, ser::Error};

use crate::common::{Project, fail};
use crate::hazards::next_tick;
use crate::support::{Cache, miss};

impl Project {
    fn outer(&self, work: impl Fn() -> io::Result<String>) -> String {
        next_tick(self);
        restamp::tracked(&self.store("outer"), (), |_| work()).unwrap()
    }

    fn shout(&self, fs: &TrackedFs) -> io::Result<String> {
        fs.write(self.path("a"), self.read("a").to_uppercase()).map(|()| "done".into())
    }
}

#[test]
fn the_outer_work_rests_once_nothing_changes() {
    for is_enabled in [true, false] {
        let (project, runs) = (Project::with(&[("a", "text")]), Cell::new(0));
        let cache = if is_enabled { project.file_cache() } else { Cache::disabled() };
        let lint = || {
            runs.set(runs.get() + 1);
            cache.get(project.path("a"), ()).or_run(|_| Ok(project.read("a")))
        };
        assert_eq!([project.outer(lint), project.outer(lint)], ["text"; 2]);
        project.write("a", "more");
        assert_eq!((project.outer(lint), runs.get()), ("more".into(), 2));
    }
}

#[test]
fn a_miss_that_is_worked_on_by_another_thread_passes_its_reads_on() {
    let project = Project::with(&[("a", "text")]);
    let lint = || {
        let (lookup, config) = (project.file_cache().get(project.path("a"), ()), project.path("c"));
        std::thread::spawn(|| lookup.or_run(|fs| fs.read_to_string(config))).join().unwrap()
    };
    for config in ["one", "two"] {
        project.write("c", config);
        assert_eq!(project.outer(lint), config);
    }
}

#[test]
fn a_rewrite_that_is_undone_is_made_again() {
    let project = Project::new();
    for _ in 0..2 {
        let file = project.write("a", "text");
        project.outer(|| project.file_cache().get(&file, ()).or_run(|fs| project.shout(fs)));
        assert_eq!(project.read("a"), "TEXT");
    }
}

#[test]
fn a_save_during_the_inner_work_counts_even_if_it_is_undone() {
    let project = Project::with(&[("a", "one")]);
    project.outer(|| {
        let _miss = miss(project.file_cache().get(project.path("a"), ()));
        project.write("a", "two");
        let seen = project.read("a");
        project.write("a", "one");
        Ok(seen)
    });
    assert_eq!(project.outer(|| Ok(project.read("a"))), "one");
}

#[test]
fn an_error_that_the_outer_work_swallows_is_not_remembered() {
    let project = Project::with(&[("a", "text")]);
    let get = || project.file_cache().get(project.path("a"), ());
    project.outer(|| get().or_run(|_| fail()).or(Ok("failed".into())));
    assert_eq!(project.outer(|| get().or_run(|_| Ok("fine".into()))), "fine");
}

struct BadKey;

impl Serialize for BadKey {
    fn serialize<S: Serializer>(&self, _: S) -> Result<S::Ok, S::Error> {
        Err(S::Error::custom("no"))
    }
}

#[test]
fn a_key_that_does_not_serialise_costs_only_the_caching() {
    let project = Project::new();
    let cache: FileCache<String> = project.file_cache();
    let get = || cache.get(project.path("a"), BadKey);
    for text in ["one", "two"] {
        project.write("a", text);
        assert_eq!(project.outer(|| get().or_run(|_| Ok(project.read("a")))), text);
    }
    for _ in 0..2 {
        get().or_run(|fs| project.shout(fs)).unwrap();
        assert_eq!(project.read("a"), "TWO");
        drop(miss(get()));
    }
}
