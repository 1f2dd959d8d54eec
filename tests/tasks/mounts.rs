//! Outputs on other file systems. These need root and `mkfs.xfs`, so `.ci/run` asks for them.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, SystemTime};
use std::{fs, io};

use restamp::CacheDir;
use restamp::graph::Graph;
use restamp::task::{Context, Retention, Status::*, Task, TaskCache};

use crate::support::{Build, in_dir, never, run_small_tasks, write_to};

struct Mounted(PathBuf);

impl Mounted {
    fn new(source: &[&str], at: PathBuf) -> Mounted {
        fs::create_dir_all(&at).unwrap();
        assert!(Command::new("mount").args(source).arg(&at).status().unwrap().success());
        Mounted(at)
    }

    fn volume(at: PathBuf) -> Mounted {
        Mounted::new(&["-t", "tmpfs", "tmpfs"], at)
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        // A cache that is dropped later may still have its log open.
        let _ = Command::new("umount").arg("--lazy").arg(&self.0).status();
    }
}

fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}

#[test]
#[ignore = "needs root"]
fn an_output_that_is_a_volume_is_emptied() {
    for task in [in_dir(), Task::new("t").input_file("plan").output("out")] {
        let build = Build::new();
        let _volume = Mounted::volume(build.path("out"));
        build.write("out/mine", "1");
        for (plan, status) in [("a=1", Ran), ("b/c=2", Ran), ("a=1", Restored)] {
            build.expect(&task, plan, status);
        }
        build.tasks.clean("%", "%").unwrap();
        assert_eq!([build.tree("out"), build.trash()], ["", "out/mine=1"]);
    }
}

#[test]
#[ignore = "needs root"]
fn a_volume_deep_in_an_output_stays_where_it_is() {
    let build = Build::new();
    let _volume = Mounted::volume(build.path("out/deep/volume"));
    for plan in ["deep/volume/a=1", "deep/volume/b=1"] {
        build.expect(&in_dir(), plan, Ran);
    }
    assert_eq!(build.warnings(), "");
}

#[test]
#[ignore = "needs root"]
fn an_output_that_is_the_sources_mounted_again_is_refused() {
    let build = Build::new();
    build.write("src/a", "mine");
    let _twin = Mounted::new(&["--bind", text(&build.path("src"))], build.path("out"));
    let task = Task::new("t").input_glob("src/**").output_dir("out");
    let error = task.run(&build.tasks, never::<()>).unwrap_err();
    assert!(error.to_string().contains("could never be a hit"), "{error}");
    assert_eq!(build.tree("src"), "a=mine");
}

#[test]
#[ignore = "needs root"]
fn a_clone_has_its_own_mode_and_a_new_time() {
    let build = Build::new();
    let image = build.outside("image");
    fs::File::create(&image).unwrap().set_len(320 << 20).unwrap();
    assert!(Command::new("mkfs.xfs").args(["-q", text(&image)]).status().unwrap().success());
    let xfs = Mounted::new(&["-o", "loop", text(&image)], build.path("xfs"));
    let cache = TaskCache::new(&CacheDir::new(&xfs.0, ".cache").unwrap());
    let free = || rustix::fs::statvfs(&xfs.0).map(|it| it.f_bfree * it.f_frsize).unwrap();
    let content = vec![7; 16 << 20];
    let run = |name: &str, mode| {
        let work = |task: &Context| {
            build.chmod(build.write(task.path(name), &content), mode);
            io::Result::Ok(())
        };
        Task::new(name).output(name).run(&cache, work).unwrap().status()
    };
    assert_eq!([run("locked", 0o400), run("plain", 0o644)], [Ran; 2]);
    let started = SystemTime::now() - Duration::from_secs(1);
    for blob in build.disk_state("xfs/.cache/content.restamp-data/blobs").keys() {
        build.set_mtime(blob, SystemTime::UNIX_EPOCH);
    }
    build.rename("xfs/plain", "xfs/aside");
    let before = free();
    assert_eq!(run("plain", 0o644), Restored);
    assert!(before.saturating_sub(free()) < 8 << 20, "it was copied, not cloned");
    assert_eq!(build.mode("xfs/plain"), build.mode(build.write("xfs/probe", "")));
    assert!(build.mtime("xfs/plain") > started);
}

#[test]
#[ignore = "needs root"]
fn collecting_makes_room_on_a_full_disk() {
    let build = Build::new();
    let _disk = Mounted::new(&["-t", "tmpfs", "-o", "size=1m", "tmpfs"], build.path(".cache"));
    run_small_tasks(&build.tasks, 20);
    build.remove("out");
    fs::write(build.path(".cache/filler"), vec![1; 1 << 20]).unwrap_err();
    let removed = build.tasks.collect(Retention::new().max_size(0)).unwrap();
    assert_eq!((removed.entries(), removed.tasks()), (20, 20));
}

/// Runs `test` on a project of 1 MB, with a function that fills its disk.
fn on_a_small_disk(test: impl FnOnce(&Path, &TaskCache, &dyn Fn())) {
    let build = Build::new();
    let disk = Mounted::new(&["-t", "tmpfs", "-o", "size=1m", "tmpfs"], build.path("disk"));
    let fill = || drop(fs::write(disk.0.join("filler"), vec![1; 2 << 20]).unwrap_err());
    test(&disk.0, &TaskCache::new(&CacheDir::new(&disk.0, ".cache").unwrap()), &fill);
}

#[test]
#[ignore = "needs root"]
fn prune_knows_an_output_after_which_the_disk_was_full() {
    on_a_small_disk(|root, cache, fill| {
        let work = |task: &Context| write_to("out")(task).map(|()| fill());
        Task::new("t").output("out").run(cache, work).unwrap();
        fs::remove_file(root.join("filler")).unwrap();
        assert_eq!(Graph::new().prune(cache).unwrap(), ["t"]);
        assert!(!root.join("out").exists());
    });
}

#[test]
#[ignore = "needs root"]
fn cleaning_makes_room_on_a_full_disk() {
    on_a_small_disk(|root, cache, fill| {
        run_small_tasks(cache, 50);
        fill();
        assert_eq!(cache.clean("%", "%").unwrap().len(), 50);
        assert_eq!(root.join("out").read_dir().unwrap().count(), 0);
    });
}
