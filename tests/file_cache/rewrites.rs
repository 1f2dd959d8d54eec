//! Formatters, which write the file that they were given.

use std::{fs, io};

use restamp::{ErrorKind, TrackedFs};

use crate::common::{Project, was_killed};
use crate::hazards::{as_child, child, kill_this_process, next_tick, on_step, warnings};
use crate::support::{Cache, HIT, cause_of, miss, run};

type Writer = fn(&TrackedFs, &std::path::Path, &str) -> io::Result<()>;

/// The two ways to write: through `fs`, and by another program.
const WRITERS: [Writer; 2] =
    [|fs, file, text| fs.write(file, text), |fs, file, text| fs::write(fs.output(file)?, text)];

#[test]
fn the_value_is_stored_for_the_new_content_alone() {
    for write in WRITERS {
        let project = Project::with(&[("a", "text")]);
        let file = project.path("a");
        let format = || {
            let work = |fs: &TrackedFs| write(fs, &file, &fs.read_to_string(&file)?.to_uppercase());
            run(project.file_cache().get(&file, ()), |fs| work(fs).map(|()| "done".into())).1
        };
        assert_eq!([format(), format()], ["no earlier run", HIT]);
        project.write("a", "text");
        assert_eq!([format(), format()], ["a changed", HIT]);
        assert_eq!(project.read("a"), "TEXT");
    }
}

#[test]
fn a_save_before_the_rewrite_stores_nothing() {
    for write in WRITERS {
        let project = Project::with(&[("a", "text")]);
        let miss = miss(project.file_cache().get(project.path("a"), ()));
        project.write("a", "saved");
        write(miss.fs(), miss.path(), "TEXT").unwrap();
        miss.insert(&"done".into());
        assert_eq!(project.lint("a"), "no earlier run");
    }
}

#[test]
fn a_save_after_the_rewrite_is_not_taken_to_be_formatted() {
    let project = Project::with(&[("a", "text")]);
    let miss = miss(project.file_cache().get(project.path("a"), ()));
    miss.fs().write(miss.path(), "TEXT").unwrap();
    project.write("a", "next");
    miss.insert(&"done".into());
    assert_ne!(project.lint("a"), HIT);
}

#[test]
fn a_rewrite_in_several_passes_is_stored_for_the_last() {
    let project = Project::with(&[("a", "0")]);
    let miss = miss(project.file_cache().get(project.path("a"), ()));
    for (write, text) in [0, 0, 1, 0].map(|way| WRITERS[way]).into_iter().zip(["1", "2", "3", "4"])
    {
        write(miss.fs(), miss.path(), text).unwrap();
        miss.fs().read(miss.path()).unwrap();
    }
    miss.insert(&"4".into());
    assert_eq!(project.lint("a"), HIT);
}

#[test]
fn a_rewrite_that_was_not_announced_stores_nothing() {
    let project = Project::with(&[("a", "text")]);
    let miss = miss(project.file_cache().get(project.path("a"), ()));
    project.write("a", "TEXT");
    miss.insert(&"done".into());
    assert_eq!(project.lint("a"), "no earlier run");
}

#[test]
fn writing_another_file_is_an_error_that_points_to_run_tracked() {
    let project = Project::with(&[("a", "text")]);
    let miss = miss(project.file_cache().get(project.path("a"), ()));
    let error = miss.fs().output(project.path("out/b")).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Misuse);
    assert_eq!(error.path(), Some(&*project.path("out/b")));
    let error = miss.fs().write(project.path("b"), "").unwrap_err();
    assert!(error.to_string().contains("run_tracked"), "{error}");
    assert!(!project.exists("out") && !project.exists("b"));
}

#[test]
fn a_rewrite_keeps_the_mode_and_the_links_of_its_file() {
    let project = Project::with(&[("a", "text")]);
    project.chmod("a", 0o750);
    fs::hard_link(project.path("a"), project.path("twin")).unwrap();
    project.link("link", "a");
    let miss = miss(project.file_cache().get(project.path("link"), ()));
    miss.fs().write(project.path("a"), "TEXT").unwrap();
    miss.insert(&"TEXT".into());
    assert_eq!((project.read("twin"), project.mode("a")), ("TEXT".into(), 0o750));
    assert!(project.path("link").is_symlink());
    assert_eq!(project.lint("link"), HIT);
}

#[test]
fn formatting_a_directory_does_not_doubt_the_config_that_a_program_sought_there() {
    let project = Project::with(&[("d/a", "a"), ("d/b", "b"), ("d/c", "c"), ("config", "")]);
    let files = ["d/a", "d/b", "d/c"].map(|name| (project.path(name), ()));
    next_tick(&project);
    for miss in project.file_cache().get_all(files.clone()).into_iter().map(miss) {
        ["d/config", "config"].iter().for_each(|name| miss.fs().input(project.path(name)));
        miss.fs().write(miss.path(), "formatted").unwrap();
        miss.insert(&"done".into());
    }
    assert_eq!(Vec::from_iter(project.file_cache().get_all(files).iter().map(cause_of)), [HIT; 3]);
}

#[test]
fn a_save_that_the_rewrite_overwrites_is_in_the_trash() {
    for write in WRITERS {
        for (saved, trashed) in [(None, 0), (Some("TEXT"), 0), (Some("saved"), 1)] {
            let project = Project::with(&[("a", "text")]);
            let ((), warned) = warnings(|| {
                let miss = miss(project.file_cache().get(project.path("a"), ()));
                saved.map(|text| project.write("a", text));
                write(miss.fs(), miss.path(), "TEXT").unwrap();
            });
            let copies = project.disk_state(".cache").into_keys().filter(|it| it.ends_with("a"));
            assert_eq!(Vec::from_iter(copies.map(|it| project.read(it))), vec!["saved"; trashed]);
            assert_eq!(warned.matches("in the trash").count(), trashed, "{warned}");
        }
    }
}

#[test]
fn another_name_by_which_the_work_read_its_file_still_counts() {
    let project = Project::with(&[("a", "text"), ("b", "other")]);
    project.link("config", "a");
    let get = || project.file_cache().get(project.path("a"), ());
    run(get(), |fs| {
        fs.read(project.path("config"))?;
        fs.write(project.path("a"), "TEXT").map(|()| "done".into())
    });
    assert_eq!(cause_of(&get()), HIT);
    project.link("config", "b");
    assert_eq!(cause_of(&get()), "config changed");
}

#[test]
fn the_next_miss_removes_the_temporary_file_of_a_killed_rewrite() {
    let project = Project::with(&[("d/a", "text"), ("b", "other")]);
    let files_in_d = || fs::read_dir(project.path("d")).unwrap().count();
    for _ in 0..2 {
        assert!(was_killed(child(&project, "rewrites::rewrite_and_die", "").status().unwrap()));
        assert_eq!(files_in_d(), 2);
    }
    project.lint("b");
    assert_eq!((files_in_d(), project.read("d/a")), (1, "text".into()));
}

#[test]
#[ignore = "the child of another test"]
fn rewrite_and_die() {
    let miss = miss(Cache::open(&as_child().0.store("lint")).get("d/a", ()));
    let die = on_step(|step, _| if step == "rename" { kill_this_process() } else { Ok(()) });
    die.apply(|| miss.fs().write("d/a", "TEXT")).unwrap();
}

#[test]
fn a_miss_leaves_the_temporary_file_of_a_running_rewrite() {
    let project = Project::with(&[("a", "text"), ("b", "other")]);
    let (store, other) = (project.store("lint"), project.path("b"));
    let miss_meanwhile = on_step(move |step, _| {
        if step == "rename" {
            let look_up = || drop(miss(Cache::open(&store).get(&other, ())));
            std::thread::scope(|scope| _ = scope.spawn(look_up));
        }
        Ok(())
    });
    let miss = miss(project.file_cache().get(project.path("a"), ()));
    miss_meanwhile.apply(|| miss.fs().write(miss.path(), "TEXT")).unwrap();
    assert_eq!(project.read("a"), "TEXT");
}
