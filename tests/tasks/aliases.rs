//! One file under several names, and symlinks that lead somewhere else later.

use std::{fs, io};

use restamp::CacheDir;
use restamp::task::{Context, Status::*, Task, TaskCache};

use crate::common::{Project, symlink};
use crate::faults::next_tick;
use crate::support::{Build, never, read_from, write_to};

#[test]
fn a_path_that_is_spelled_through_a_symlink_to_the_root_gives_the_same_key() {
    let build = Build::of(Project::with(&[("a", "1"), ("b.c", "2")]));
    let alias = build.outside("alias");
    build.link(&alias, build.root());
    build.idle(&Task::new("t").input_file("a").input_glob("*.c").output_dir("out"));
    let aliased = Task::new("t").input_file(alias.join("a")).output_dir(alias.join("out"));
    let aliased = aliased.input_glob(format!("{}/*.c", alias.display()));
    assert_eq!(build.idle(&aliased).status(), UpToDate);
}

#[test]
fn nothing_is_cached_if_the_root_symlink_is_switched_during_the_work_even_there_and_back() {
    for ends_at in ["v2", "v1"] {
        let build = Build::of(Project::with(&[("v1/in", "one"), ("v2/in", "two")]));
        build.link("current", "v1");
        let dir = CacheDir::new(build.path("current"), build.outside("cache")).unwrap();
        let (cache, task) = (TaskCache::new(&dir), Task::new("t").input_file("in"));
        let misled = task.run(&cache, |task| {
            next_tick(&build);
            build.link("current", "v2");
            read_from("in")(task).inspect(|_| build.link("current", ends_at))
        });
        assert_eq!(misled.unwrap().value(), "two");
        build.link("current", "v1");
        assert_eq!(task.run(&cache, read_from("in")).unwrap().value(), "one");
    }
}

#[test]
fn an_absolute_symlink_into_the_project_leads_into_whichever_checkout_has_it() {
    let first = Build::new();
    let store = first.outside("store");
    let [first, second] = [first, Build::new()].map(|it| it.with(|tasks| tasks.store_in(&store)));
    let task = Task::new("t").output_dir("out").output("latest");
    let work = |task: &Context| {
        write_to("out/v1/page")(task)?;
        symlink(task.path("out/v1"), task.path("latest"))?;
        symlink(task.path("out/v1/page"), task.path("out/v1/index"))?;
        symlink(task.root(), task.path("out/root"))?;
        symlink("/etc", task.path("out/system"))
    };
    task.run(&first.tasks, work).unwrap();
    task.run(&second.tasks, never::<()>).unwrap();
    for checkout in [&first, &second, &Build::of(first.copy())] {
        assert_eq!(task.run(&checkout.tasks, never::<()>).unwrap().status(), UpToDate);
        assert_eq!(checkout.path("latest").canonicalize().unwrap(), checkout.path("out/v1"));
        assert_eq!(checkout.tree("out"), "root>.. system>/etc v1/index>page v1/page=made");
    }
}

#[test]
fn an_output_that_is_declared_by_another_of_its_names_stays_an_output() {
    let build = Build::new();
    build.mkdir("real");
    build.link("alias", "real");
    for status in [Ran, Restored] {
        for name in ["alias/a", "real/a"] {
            let outcome = Task::new("t").output(name).run(&build.tasks, write_to(name)).unwrap();
            assert_eq!((outcome.status(), &build.tree("real")[..]), (status, "a=made"));
        }
    }
    assert_eq!(build.warnings(), "");
}

#[test]
fn a_former_output_that_is_an_input_under_another_name_stays() {
    for input in ["alias/a", "link"] {
        let build = Build::new();
        Task::new("t").output("out/a").run(&build.tasks, write_to("out/a")).unwrap();
        build.link("alias", "out");
        build.link("link", "out/a");
        let outcome = Task::new("t").input_file(input).run(&build.tasks, read_from(input));
        assert_eq!(outcome.unwrap().value(), "made");
    }
}

#[test]
fn the_work_cannot_name_an_input_by_another_of_its_names() {
    let build = Build::of(Project::with(&[("out/a", "mine")]));
    build.link("alias", "out");
    let task = Task::new("t").input_file("alias/a").output_area("out");
    let error = task.run(&build.tasks, write_to("out/a")).unwrap_err();
    assert!(error.to_string().contains("could never be a hit"), "{error}");
    assert_eq!(build.tree("out"), "a=mine");
}

#[test]
fn an_output_that_is_a_hard_link_of_an_input_is_cleared_like_any_other() {
    let build = Build::of(Project::with(&[("src/a", "mine")]));
    for task in [Task::new("file").output("out/a"), Task::new("area").output_area("out")] {
        let task = task.input_file("src/a");
        let work = |task: &Context| -> io::Result<()> {
            fs::hard_link(task.path("src/a"), task.output("out/a")?)
        };
        for version in 0..2 {
            task.clone().version(version).run(&build.tasks, work).unwrap();
        }
        build.tasks.clean("%", "%").unwrap();
        assert_eq!([build.tree("src"), build.tree("out"), build.trash()], ["a=mine", "", ""]);
    }
}
