//! Whose an output is, and when it goes.

use std::io::Write;
use std::panic::{self, AssertUnwindSafe};
use std::time::Duration;
use std::{fs, io};

use restamp::{ErrorKind, Hooks, PerFile, TrackedFs};

use crate::common::{Project, fail, symlink};
use crate::support::NONE;

#[test]
fn equal_bytes_are_left_untouched_and_a_lost_or_edited_output_is_made_again() {
    let p = Project::with(&[("a", "1")]);
    let run = || p.track(|fs| fs.read(p.path("a")).and_then(|_| fs.write(p.path("out/x"), "x")));
    run();
    let before = p.disk_state("out");
    p.write("a", "2");
    assert!(run().is_some());
    assert_eq!(p.disk_state("out"), before);
    p.write("out/x", "y");
    assert_eq!(run().unwrap(), "the output out/x changed");
    p.remove("out");
    assert_eq!(run().unwrap(), "the output out/x is gone");
    assert_eq!((run(), p.read("out/x")), (None, "x".into()));
}

#[test]
fn an_output_that_is_no_longer_made_goes_with_the_directories_made_for_it() {
    let p = Project::with(&[("a.in", "out/d/e/a out/a"), ("b.in", "out/d/b mine/b")]);
    p.mkdir("mine");
    p.build();
    p.write("a.in", "out/a");
    p.build();
    assert_eq!(p.tree("out"), ["out", "out/a", "out/d", "out/d/b"]);
    p.remove("b.in");
    assert_eq!(p.build(), NONE);
    assert_eq!([p.tree("out"), p.tree("mine")].concat(), ["out", "out/a", "mine"]);
    p.remove("a.in");
    p.build();
    assert!(!p.exists("out"));
}

#[test]
fn a_path_can_change_its_kind_or_pass_to_another_source() {
    let p = Project::with(&[("a.in", "out/x"), ("b.in", "")]);
    p.build();
    for (a, b) in [("out/x/y", ""), ("out/x", ""), ("", "out/x/y/z"), ("out/x", ""), ("", "out/x")]
    {
        p.write("a.in", a);
        p.write("b.in", b);
        p.build();
        assert_eq!(p.tree("out").last(), Some(&[a, b].concat()));
        assert_eq!(p.build(), NONE);
    }
    p.rename("b.in", "c.in");
    p.build();
    assert_eq!(p.read("out/x"), "c.in");
}

#[test]
fn an_output_stays_its_sources_across_a_failure_a_panic_a_key_and_a_version() {
    let p = Project::with(&[("a.in", "out/1")]);
    p.build();
    p.write("a.in", "out/2 !");
    p.build();
    let panics = |_: &_, fs: &TrackedFs| -> io::Result<()> {
        fs::write(fs.output(p.path("out/3"))?, "")?;
        panic!("the work panicked")
    };
    assert!(panic::catch_unwind(AssertUnwindSafe(|| p.track_each(panics))).is_err());
    let fails = |_: &_, fs: &TrackedFs| fs.write(p.path("out/4"), "").and(fail::<()>());
    assert_eq!(p.tracker().key(2).run_tracked([p.path("a.in")], fails).unwrap().failed(), 1);
    assert_eq!(p.tree("out"), ["out", "out/1", "out/2", "out/3", "out/4"]);

    let tracker = PerFile::new(&p.cache().version("2").store("each"));
    assert!(tracker.run_tracked(NONE, fails).unwrap().is_empty());
    assert!(!p.exists("out"));
}

#[test]
fn a_rolled_back_run_still_owns_what_it_wrote() {
    let p = Project::with(&[("a.in", "out/a")]);
    let outcome = p.cache().transaction(|cache| {
        let tracker = PerFile::new(&cache.store("each"));
        tracker
            .run_tracked([p.path("a.in")], |source, fs| p.write_listed(source, fs))?
            .into_values()?;
        fail::<()>()
    });
    assert!(outcome.is_err() && p.exists("out/a"));
    p.remove("a.in");
    p.build();
    assert!(!p.exists("out"));
}

#[test]
fn what_a_user_put_at_a_former_outputs_path_stays() {
    let p = Project::with(&[("a.in", "out/edited out/dir out/linked")]);
    p.build();
    p.write("out/edited", "mine");
    p.remove("out/dir");
    p.write("out/dir/mine", "a.in");
    p.remove("a.in");
    p.link("b.in", "out/linked");
    p.track_each(|_, _| Ok(()));
    assert_eq!(p.tree("out"), ["out", "out/dir", "out/dir/mine", "out/edited", "out/linked"]);
}

#[test]
fn two_sources_with_one_output_are_an_error_until_one_gives_way() {
    for second in ["out/x", "alias/x"] {
        let p = Project::with(&[("a.in", "out/x"), ("b.in", "")]);
        p.link("alias", "out");
        p.build();
        p.write("b.in", second);
        for _ in 0..2 {
            let sources = [p.path("a.in"), p.path("b.in")];
            let error = p
                .tracker()
                .run_tracked(sources, |source, fs| p.write_listed(source, fs))
                .unwrap_err();
            assert_eq!(error.kind(), ErrorKind::Conflict);
            assert!(error.to_string().contains("out/x: the work on both a.in and b.in"), "{error}");
        }
        p.remove("b.in");
        p.build();
        assert_eq!(p.read("out/x"), "a.in");
    }
}

#[test]
fn a_run_on_a_subset_removes_nothing_of_the_others() {
    let p = Project::with(&[("a.in", "out/a"), ("b.in", "out/b")]);
    p.build();
    p.remove("b.in");
    p.write("a.in", "out/c");
    let results = p
        .tracker()
        .subset(true)
        .run_tracked([p.path("a.in")], |source, fs| p.write_listed(source, fs));
    assert_eq!(results.unwrap().ran(), 1);
    assert_eq!(p.tree("out"), ["out", "out/b", "out/c"]);
    assert_eq!(p.build(), NONE);
    assert_eq!(p.tree("out"), ["out", "out/c"]);
}

#[test]
fn a_directory_that_another_program_fills_is_owned_file_by_file() {
    let p = Project::with(&[("a.in", "x y"), ("gen/mine", "mine")]);
    let build = || {
        p.track_each(|source, fs| {
            let dir = fs.output(p.path("gen"))?;
            fs::create_dir_all(dir.join("empty"))?;
            fs.read_to_string(source)?
                .split(' ')
                .try_for_each(|name| fs::write(dir.join(name), name))
        })
    };
    build();
    assert_eq!(build(), NONE);
    p.remove("gen/empty");
    assert_eq!(build(), ["a.in"]);
    p.write("a.in", "y z");
    build();
    assert_eq!(p.tree("gen"), ["gen", "gen/empty", "gen/mine", "gen/y", "gen/z"]);
    p.remove("a.in");
    build();
    assert_eq!(p.tree("gen"), ["gen", "gen/mine"]);
}

#[test]
fn a_users_file_that_the_work_names_and_does_not_write_is_not_its_own() {
    let p = Project::with(&[("a.in", ""), ("mine", "mine")]);
    let build = || p.track_each(|_, fs| Ok(fs.output(p.path("mine")).map(drop)?));
    build();
    assert_eq!(build(), NONE);
    p.remove("a.in");
    build();
    assert_eq!(p.read("mine"), "mine");
}

#[test]
fn work_that_writes_a_file_only_if_it_is_absent_keeps_it() {
    let p = Project::with(&[("a", "1")]);
    let run = || {
        p.track(|fs| {
            fs.read(p.path("a"))?;
            if fs.exists(p.path("once")) { Ok(()) } else { fs.write(p.path("once"), "") }
        })
    };
    run();
    assert_eq!(run(), None);
    p.write("a", "2");
    assert!(run().is_some() && p.exists("once"));
    assert_eq!(run(), None);
}

#[test]
fn writing_over_an_earlier_symlink_output_leaves_its_target_alone() {
    let p = Project::with(&[("a.in", "out/x"), ("asset", "asset")]);
    p.track_each(|_, fs| symlink("../asset", fs.output(p.path("out/x"))?));
    p.write("a.in", "out/x ");
    p.build();
    assert_eq!((p.read("asset"), p.read("out/x")), ("asset".into(), "a.in".into()));
}

#[test]
fn a_source_that_comes_back_after_an_unfinished_run_is_made_again() {
    let p = Project::with(&[("a.in", "out/a"), ("b.in", "")]);
    p.build();
    p.rename("a.in", "aside");
    p.write("b.in", " ");
    let panics = |_: &_, _: &TrackedFs| panic!("the work panicked");
    assert!(panic::catch_unwind(AssertUnwindSafe(|| p.track_each(panics))).is_err());
    p.rename("aside", "a.in");
    assert_eq!(p.build(), ["a.in", "b.in"]);
    assert_eq!(p.read("out/a"), "a.in");
}

#[test]
fn an_output_that_is_edited_or_removed_during_the_work_is_made_again() {
    type Meddle = fn(&Project);
    let meddlings: [(Meddle, &str); 2] = [
        (|p| drop(p.write("out/x", "mine")), "the output out/x changed"),
        (|p| p.remove("out"), "the output out/x is gone"),
    ];
    for (meddle, cause) in meddlings {
        let p = Project::new();
        let write = |fs: &TrackedFs| fs.write(p.path("out/x"), "x");
        p.track(|fs| write(fs).map(|()| meddle(&p)));
        assert_eq!(p.track(write).as_deref(), Some(cause));
        assert_eq!((p.track(write), p.read("out/x")), (None, "x".into()));
    }
}

#[test]
fn another_program_may_go_over_a_written_file_that_is_named_to_it() {
    let p = Project::with(&[("a.in", "")]);
    let work = |_: &_, fs: &TrackedFs| {
        fs.write(p.path("out/x"), " x ")?;
        fs::write(fs.output(p.path("out/x"))?, "x")
    };
    p.track_each(work);
    assert_eq!(p.track_each(work), NONE);
    p.remove("a.in");
    p.track_each(work);
    assert!(!p.exists("out"));
}

#[test]
fn a_users_symlink_in_an_outputs_place_is_written_through_and_stays() {
    let p = Project::with(&[("a.in", "out/x"), ("target", "")]);
    p.build();
    p.link("out/x", "../target");
    assert_eq!([p.build(), p.build()].concat(), ["a.in"]);
    p.write("target", "edited");
    p.build();
    p.remove("a.in");
    p.build();
    assert_eq!([p.read("out/x"), p.read("target")], ["a.in"; 2]);
}

#[test]
fn what_a_removed_source_left_at_anothers_output_goes_once_neither_makes_it() {
    let p = Project::with(&[("a.in", "out/x")]);
    p.build();
    p.write("b.in", "out/x !");
    p.build();
    p.remove("b.in");
    p.write("a.in", "");
    p.build();
    assert!(!p.exists("out"));
}

#[test]
fn a_removed_sources_output_goes_if_its_last_reader_stops_reading_it_in_that_run() {
    let p = Project::with(&[("a.in", "out/a")]);
    p.build();
    p.write("b.in", "");
    p.track_each(|_, fs| fs.read(p.path("out/a")).map(drop));
    p.remove("a.in");
    p.write("b.in", " ");
    p.build();
    assert!(!p.exists("out"));
}

#[test]
#[cfg(unix)]
fn an_output_that_is_a_link_to_its_source_is_still_an_output() {
    for is_hard in [false, true] {
        let p = Project::with(&[("a.in", "1")]);
        let build = || {
            p.track_each(|source, fs| {
                if fs.read(source)? == b"copy" {
                    return fs.write(p.path("out/a"), "a copy");
                }
                let link = fs.output(p.path("out/a"))?;
                match is_hard {
                    true => fs::hard_link(source, link),
                    false => symlink(source, link),
                }
            })
        };
        let texts = if is_hard { &["1", "copy"][..] } else { &["1", "2", "copy"] };
        for &text in texts {
            p.write("a.in", text);
            assert_eq!(build(), ["a.in"]);
            assert_eq!(p.read("a.in"), text);
        }
        assert_eq!(p.read("out/a"), "a copy");
        p.remove("a.in");
        build();
        assert_eq!(p.tree("out"), NONE);
    }
}

#[test]
#[cfg(unix)]
fn an_output_that_the_work_made_read_only_is_replaced() {
    let p = Project::with(&[("a.in", "1")]);
    let build = |text: &str| {
        p.write("a.in", text);
        p.track(|fs| {
            let text = fs.read_to_string(p.path("a.in"))?;
            fs.write(p.path("written"), text.trim())?;
            fs::write(fs.output(p.path("named"))?, text.trim())?;
            ["written", "named"].iter().for_each(|name| p.chmod(name, 0o444));
            Ok(())
        })
    };
    p.unprivileged(|| {
        build("1");
        build("2");
        assert_eq!([p.read("written"), p.read("named")], ["2", "2"]);
        let before = p.mtime("written");
        assert!(build("2 ").is_some());
        assert_eq!(p.mtime("written"), before);
    });
}

#[test]
#[cfg(unix)]
fn work_in_a_sub_or_in_a_tasks_private_cache_uses_the_trash_of_the_top_cache() {
    use restamp::task::{Task, TaskCache};
    let p = Project::new();
    // An output that cannot be read has no proof.
    let lose_output = |cache: &restamp::CacheDir, name: &str| {
        restamp::tracked(&cache.store("s"), 1, |fs| {
            fs::write(fs.output(p.path(name))?, "four")?;
            crate::common::set_mode(p.path(name), 0)
        })?;
        restamp::tracked(&cache.store("s"), 2, |_| io::Result::Ok(()))
    };
    p.unprivileged(|| {
        let tasks = TaskCache::new(&p.cache());
        lose_output(&p.cache().sub("part"), "a").unwrap();
        Task::new("app/make").run(&tasks, |task| lose_output(task.cache_dir(), "b")).unwrap();
        tasks.clean("app", "make").unwrap();
        assert_eq!(tasks.statistics().unwrap().trash_bytes(), 8);
    });
}

#[test]
fn a_copy_of_a_failed_project_deletes_nothing_past_a_symlink() {
    let project = Project::with(&[("a.in", "link/../made !")]);
    project.mkdir(project.outside("elsewhere/inner"));
    project.link("link", project.outside("elsewhere/inner"));
    project.build();
    let made = project.outside("elsewhere/made");

    let copy = project.copy();
    copy.remove("a.in");
    copy.build();
    assert!(made.exists());
    project.remove("a.in");
    project.build();
    assert!(!made.exists());
}

/// The sorted contents of the files in the trash.
fn trash(p: &Project) -> Vec<String> {
    let files = p.tree(".cache/trash.restamp-trash").into_iter().filter(|it| p.path(it).is_file());
    let mut contents = Vec::from_iter(files.map(|file| p.read(file)));
    contents.sort();
    contents
}

#[test]
fn a_program_starts_without_its_earlier_file() {
    let p = Project::new();
    let archive = |members: &str| {
        p.write("members", members);
        p.track(|fs| {
            let path = fs.output(p.path("all.a"))?;
            fs::File::options()
                .create(true)
                .append(true)
                .open(path)?
                .write_all(&fs.read(p.path("members"))?)
        });
        p.read("all.a")
    };
    assert_eq!([archive("a b"), archive("a")], ["a b", "a"]);
    assert_eq!(trash(&p), NONE);
    p.write("all.a", "edited");
    assert_eq!((archive("c"), trash(&p)), ("c".into(), vec!["edited".into()]));
}

#[test]
fn a_file_that_is_overwritten_and_is_not_the_works_is_in_the_trash_for_a_week() {
    let p = Project::new();
    let overwrite_on = |day: u64, name: &str| {
        p.write(name, format!("day {day}"));
        let hooks = Hooks { clock_ahead: Duration::from_secs(day * 86_400), ..Hooks::default() };
        hooks.apply(|| {
            p.track(|fs| {
                fs.write(p.path("written"), "made")?;
                fs::write(fs.output(p.path("named"))?, "made")
            })
        });
        trash(&p)
    };
    assert_eq!(overwrite_on(0, "named"), ["day 0"]);
    assert_eq!(overwrite_on(6, "written"), ["day 0", "day 6"]);
    assert_eq!(overwrite_on(8, "written"), ["day 6", "day 8"]);
}

#[test]
fn a_former_output_is_removed_only_through_a_symlink_that_the_work_wrote_through() {
    for wrote_through in [false, true] {
        let p = Project::with(&[("a.in", "out/a")]);
        p.mkdir("elsewhere");
        if !wrote_through {
            p.build();
            p.write("elsewhere/a", "a.in");
            p.remove("out");
        }
        p.link("out", "elsewhere");
        p.build();
        p.remove("a.in");
        p.build();
        assert_eq!(p.exists("elsewhere/a"), !wrote_through);
    }
}

#[test]
fn a_directory_that_the_work_left_read_only_is_written_in_and_removed() {
    let p = Project::new();
    let build = || {
        p.track_each(|source, fs| p.write_listed(source, fs).map(|()| p.chmod("out/module", 0o555)))
    };
    p.unprivileged(|| {
        for name in ["out/module/a", "out/module/b"] {
            p.write("a.in", name);
            build();
            assert_eq!(p.tree("out"), ["out", "out/module", name]);
        }
        p.remove("a.in");
        build();
        assert!(!p.exists("out"));
    });
}
