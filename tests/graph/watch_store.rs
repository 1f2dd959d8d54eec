//! A `Watcher` that learns from a store what tracked work read.

use std::io;
use std::time::Duration;

use restamp::{Files, PerFile, TrackedFs, Watcher, tracked};

use crate::common::{Project, fail};
use crate::watch_files::Watch;

fn by_events_and_by_polling(files: &[(&str, &str)], test: impl Fn(&Project, Watch)) {
    for watcher in [Watcher::new(), Watcher::new().poll_every(Duration::from_millis(10))] {
        let project = Project::with(files);
        test(&project, Watch::start(&project, watcher.store(&project.store("work"))));
    }
}

/// Saves a file once the watcher is waiting, and so has learnt what to watch.
#[track_caller]
fn expect_heard(project: &Project, watch: &mut Watch, name: &str) {
    std::thread::scope(|scope| {
        scope.spawn(|| {
            std::thread::sleep(Duration::from_millis(200));
            project.write("unread", name);
            project.rename(project.write(project.outside("draft"), name), name);
        });
        let changed = watch.next();
        let is_heard = |it: &String| project.path(name).starts_with(project.path(it));
        assert!(changed.iter().all(is_heard), "{changed:?} for {name}");
    });
}

#[test]
fn what_the_work_read_sought_or_searched_is_heard_and_nothing_else() {
    by_events_and_by_polling(&[("deep/read", ""), ("found/a.c", "")], |project, mut watch| {
        let work = |fs: &TrackedFs| {
            let text = fs.read(project.path("deep/read"))?;
            fs.exists(project.path("not/yet"));
            fs.find(&Files::new(project.path("found")).include("*.c"))?;
            fs.write(project.path("found/output"), text)
        };
        for name in ["deep/read", "not/yet", "found/b.c"] {
            tracked(&project.store("work"), (), work).unwrap();
            expect_heard(project, &mut watch, name);
        }
    });
}

#[test]
fn a_file_that_is_saved_after_its_first_read_and_before_the_wait_is_heard() {
    for saved in ["source", "part"] {
        by_events_and_by_polling(&[("source", ""), ("part", "")], |project, mut watch| {
            let work = |_: &_, fs: &TrackedFs| fs.read(project.path("part"));
            PerFile::new(&project.store("work"))
                .run_tracked([project.path("source")], work)
                .unwrap()
                .into_values()
                .unwrap();
            project.write(saved, "saved");
            assert_eq!(watch.next(), [saved]);
        });
    }
}

#[test]
fn what_failed_work_read_is_heard() {
    by_events_and_by_polling(&[("broken", "")], |project, mut watch| {
        let work = |fs: &TrackedFs| -> io::Result<()> {
            fs.read(project.path("broken"))?;
            fs.read(project.outside("absent")).and(fail())
        };
        for name in ["broken", "../absent"] {
            tracked(&project.store("work"), (), work).unwrap_err();
            let path = name.strip_prefix("../").map(|name| project.outside(name));
            expect_heard(
                project,
                &mut watch,
                path.as_ref().map_or(name, |it| it.to_str().unwrap()),
            );
        }
    });
}
