//! What makes tracked work run again, and what does not.

use std::{fs, io};

use restamp::{Cause, Files, RerunCause, Style, TrackedFs};

use crate::common::{Project, later, steps};
use crate::support::NONE;

#[test]
fn a_read_counts_by_content_and_a_rerun_replaces_the_record() {
    let p = Project::with(&[("which", "a"), ("a", "1"), ("b", "2")]);
    let run = || p.track(|fs| fs.read(p.path(fs.read_to_string(p.path("which"))?)).map(drop));
    assert_eq!(run().unwrap(), "no earlier run");
    p.write("a", "1");
    p.write("b", "3");
    assert_eq!(run(), None);
    p.write("a", "2");
    assert_eq!(run().unwrap(), "a changed");
    p.write("which", "b");
    assert_eq!(run().unwrap(), "which changed");
    p.write("a", "4");
    assert_eq!(run(), None);
    p.chmod("b", 0o755);
    assert_eq!(run().unwrap(), "b: mode changed");
}

#[test]
fn a_failed_read_names_the_path_and_the_files_appearing_is_a_change() {
    let p = Project::new();
    let error = std::cell::RefCell::new(None);
    let run = || {
        p.track(|fs| {
            error.replace(fs.read(p.path("d/config")).err());
            Ok(())
        })
    };
    assert!(run().is_some());
    let first = error.take().unwrap();
    assert_eq!(first.kind(), io::ErrorKind::NotFound);
    assert!(first.to_string().contains("d/config"), "{first}");
    assert_eq!(run(), None);
    p.write("d/config", "");
    assert_eq!(run().unwrap(), "d/config is new");
}

#[test]
fn a_read_counts_by_the_bytes_that_it_returned() {
    let p = Project::with(&[("a", "1")]);
    p.track(|fs| {
        p.write("a", "2");
        fs.read(p.path("a"))?;
        fs::write(p.path("a"), "1")
    });
    assert_eq!(p.track(|fs| fs.read(p.path("a")).map(drop)).unwrap(), "a changed");
}

#[test]
fn exists_counts_by_its_answer_and_find_by_its_names() {
    let p = Project::with(&[("flag", "1"), ("d/a.md", "1")]);
    let run = || {
        p.track(|fs| {
            fs.exists(p.path("flag"));
            Ok(fs.find(&Files::new(p.path("d")).include("*.md")).map(drop)?)
        })
    };
    run();
    ["flag", "d/a.md", "d/b.txt"].into_iter().for_each(|name| drop(p.write(name, "2")));
    assert_eq!(run(), None);
    p.rename("d/a.md", "d/b.md");
    assert_eq!(run().unwrap(), "the list of files in d changed");
    p.remove("flag");
    assert_eq!(run().unwrap(), "flag is gone");
}

#[test]
fn a_declared_input_written_just_before_the_work_is_remembered() {
    let p = Project::with(&[("d/a.h", "1")]);
    let run = || {
        p.track(|fs| {
            fs::write(fs.output(p.path("d/a.o"))?, "")?;
            fs::write(fs.output(p.path("out/a"))?, "")?;
            ["d/a.h", "d/absent.h", "absent/a.h"]
                .into_iter()
                .for_each(|name| fs.input(p.path(name)));
            Ok(())
        })
    };
    assert!(run().is_some());
    assert_eq!(run(), None);
    p.write("d/absent.h", "");
    assert_eq!(run().unwrap(), "d/absent.h is new");
    assert_eq!(run(), None);
}

#[test]
fn a_declared_input_that_may_have_changed_during_the_work_is_not_remembered() {
    let meddlings: [fn(&Project); 5] = [
        |p| drop(p.write("one/a", "2")),
        |p| p.remove("one/a"),
        |p| p.link("link", "two"),
        |p| {
            [("one", "three"), ("two", "one")].into_iter().for_each(|(from, to)| p.rename(from, to))
        },
        |p| {
            p.rename("one", "three");
            p.rename("two", "one");
            p.write("one/other", "");
        },
    ];
    for (index, meddle) in meddlings.into_iter().enumerate() {
        let p = Project::with(&[("one/a", "1"), ("two/a", "2")]);
        p.link("link", "one");
        let declare = |fs: &TrackedFs| {
            fs.input(p.path("link/a"));
            Ok(())
        };
        p.track(|fs| {
            meddle(&p);
            declare(fs)
        });
        let cause = p.track(declare);
        assert_eq!(
            cause.as_deref(),
            Some("link/a may have changed during the last run"),
            "{index}"
        );
        assert_eq!(p.track(declare), None);
    }
}

#[test]
fn a_declared_directory_stands_for_all_below_it() {
    let p = Project::with(&[("d/e/a", "1")]);
    let run = || {
        p.track(|fs| {
            fs.input(p.path("d"));
            Ok(())
        })
    };
    run();
    assert_eq!(run(), None);
    p.write("d/e/b", "");
    assert_eq!(run().unwrap(), "d changed");
}

#[test]
fn a_shared_input_is_hashed_once_and_names_itself_as_the_cause() {
    let p = Project::with(&[("a.in", ""), ("b.in", ""), ("c.in", ""), ("shared", "1")]);
    let run = || {
        let sources = ["a.in", "b.in", "c.in"].map(|name| p.path(name));
        let work = |_: &_, fs: &TrackedFs| {
            fs.input(p.path("shared"));
            io::Result::Ok(())
        };
        let (results, steps) = steps(later(), || p.tracker().jobs(1).run_tracked(sources, work));
        let hashes =
            steps.iter().filter(|(step, path)| *step == "hash" && path.ends_with("shared"));
        (results.unwrap(), hashes.count())
    };
    assert_eq!(run().1, 1);
    let before = p.disk_state(".cache");
    assert_eq!(run().0.ran(), 0);
    assert_eq!(p.disk_state(".cache"), before);

    p.write("shared", "2");
    let (results, hashes) = run();
    assert_eq!((results.ran(), hashes), (3, 1));
    assert_eq!(results.report().cause(p.path("b.in")), Some(Cause::Input));
    let cause = results.cause(p.path("b.in")).unwrap();
    assert!(matches!(&cause, RerunCause::Input { cause: Cause::Content, .. }), "{cause:?}");
    assert_eq!(cause.path(), Some("shared".as_ref()));
}

#[test]
fn a_run_on_a_subset_leaves_the_others_as_they_were() {
    let p = Project::with(&[("a.in", ""), ("b.in", ""), ("config", "1")]);
    let work = |_: &_, fs: &TrackedFs| fs.read(p.path("config")).map(drop);
    let hook = || p.tracker().subset(true).run_tracked([p.path("a.in")], work).unwrap().ran();
    p.track_each(work);
    p.write("config", "2");
    assert_eq!((hook(), hook()), (1, 0));
    assert_eq!(p.track_each(work), ["b.in"]);
    p.write("config", "3");
    hook();
    p.write("config", "2");
    assert_eq!(p.track_each(work), ["a.in"]);
    assert_eq!((p.track_each(work), hook()), (Vec::new(), 0));
}

#[test]
fn reading_the_source_counts_by_content_in_every_style() {
    for style in crate::common::ALL_STYLES {
        let p = Project::with(&[("a", "1")]);
        let run = || {
            let results = p
                .tracker()
                .style(style)
                .run_tracked([p.path("a")], |file, fs| fs.read_to_string(file));
            let results = results.unwrap();
            (results.ran(), results.into_values().unwrap().concat())
        };
        assert_eq!([run(), run()], [(1, "1".into()), (0, "1".into())]);
        p.write("a", "2");
        assert_eq!(run(), (1, "2".into()), "{style:?}");
        p.set_mtime("a", std::time::UNIX_EPOCH);
        assert_eq!(run().0, usize::from(matches!(style, Style::LastModified | Style::Full)));
    }
}

#[test]
fn a_moved_project_hits_unless_the_work_reached_outside_it() {
    let p = Project::with(&[("a.in", "out/a"), ("b.in", "../outside")]);
    p.build();
    let copy = p.copy();
    assert_eq!(copy.build(), ["b.in"]);
    assert_eq!(copy.build(), NONE);
    let other = p.copy();
    other.remove("b.in");
    other.build();
    assert!(p.outside("outside").exists() && copy.outside("outside").exists());
}

#[test]
fn is_file_and_is_dir_count_by_their_answers() {
    let p = Project::new();
    let tasks = restamp::task::TaskCache::new(&p.cache());
    let expect = |answers: [Option<bool>; 2]| {
        let asks: [fn(&restamp::TrackedFs, std::path::PathBuf) -> bool; 2] =
            [|fs, path| fs.is_file(path), |fs, path| fs.is_dir(path)];
        for ((ask, expected), name) in asks.into_iter().zip(answers).zip(["file", "dir"]) {
            let mut answer = None;
            let work = |fs: &_| {
                answer = Some(ask(fs, p.path("it")));
                std::io::Result::Ok(())
            };
            restamp::tracked(&p.store(name), (), work).unwrap();
            assert_eq!(answer, expected, "{name}");
            let task = restamp::task::Task::new(name);
            let outcome = task.run(&tasks, |task| std::io::Result::Ok(ask(task.fs(), "it".into())));
            let outcome = outcome.unwrap();
            let is_new = outcome.status() != restamp::task::Status::UpToDate;
            assert_eq!(is_new.then_some(*outcome.value()), expected, "{name}");
        }
    };
    expect([Some(false), Some(false)]);
    p.write("it", "1");
    expect([Some(true), None]);
    p.write("it", "edited");
    expect([None, None]);
    p.remove("it");
    p.mkdir("it");
    expect([Some(false), Some(true)]);
    p.write("it/inside", "1");
    expect([None, None]);
}
