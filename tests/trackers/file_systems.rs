//! File systems that merge layers, interrupt calls, or limit the length of a path.

use std::io;
#[cfg(target_os = "linux")]
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use restamp::{FileInfo, Files, Hooks, Style};

use crate::common::Project;
#[cfg(target_os = "linux")]
use crate::common::later;

#[test]
#[cfg(target_os = "linux")]
#[ignore = "it mounts an overlay, which needs root"]
fn a_file_that_a_lower_layer_gains_is_seen() {
    let project = Project::with(&[("top/src/a", ""), ("old/src/b", ""), ("new/src/c", "")]);
    project.mkdir("merged");
    let shell = |script: &str| {
        let status = Command::new("sh").args(["-c", script]).current_dir(project.root()).status();
        assert!(status.unwrap().success(), "{script}");
    };
    let look = |lower: &str| {
        shell(&format!("mount -t overlay overlay -o ro,lowerdir=$PWD/top:$PWD/{lower} merged"));
        let files = Files::new(project.path("merged/src")).remember(&project.store("listings"));
        let found = project.names(later().apply(|| files.find()).unwrap());
        let report = later().apply(|| project.diff(Style::Hash, &["merged/src"]));
        shell("umount merged");
        (found.join(" ").replace("merged/src/", ""), report.has_changes())
    };
    project.write("new/src/b", "");
    let expected = [("a b", true), ("a b", false), ("a b c", true)];
    assert_eq!(["old", "old", "new"].map(look), expected.map(|(all, new)| (all.to_owned(), new)));
}

#[test]
#[cfg(target_os = "linux")]
fn a_directory_whose_entries_are_made_up_is_listed_every_time() {
    let project = Project::with(&[("real/a", "")]);
    for (dir, expected) in [(project.path("real"), 0), ("/proc/sys/kernel/random".into(), 1)] {
        let files = Files::new(dir).remember(&project.store("listings"));
        let listed = || crate::paths_of_step("list", later(), || files.find().unwrap()).len();
        listed();
        assert_eq!(listed(), expected);
    }
}

#[test]
fn a_call_that_a_signal_interrupts_is_made_again() {
    let project = Project::with(&[("dir/a", "1")]);
    let calls = AtomicUsize::new(0);
    let every_other = move |name, _: &_| match name {
        "list" | "hash" if calls.fetch_add(1, SeqCst).is_multiple_of(2) => {
            Err(io::ErrorKind::Interrupted.into())
        }
        _ => Ok(()),
    };
    let stamp = || FileInfo::new(project.path("dir"), Style::Hash).unwrap();
    let hooks = Hooks { on_step: Some(Arc::new(every_other)), ..Hooks::default() };
    assert_eq!(hooks.apply(stamp), stamp());
}

#[test]
fn a_path_too_long_to_exist_is_absent_but_a_file_too_deep_to_reach_is_an_error() {
    let project = Project::new();
    let long_name = "n".repeat(300);
    project.link("symlink", &long_name);
    for name in [&long_name, &"absent/".repeat(1000), "symlink"] {
        assert!(!FileInfo::new(project.path(name), Style::Hash).unwrap().exists());
    }
    assert!(Files::new(project.root()).find().unwrap().is_empty());

    // A path has at most 1,024 bytes on macOS, and 4,096 on Linux.
    let half = vec!["d".repeat(200); if cfg!(target_os = "macos") { 3 } else { 12 }].join("/");
    project.write(format!("lower/{half}/file"), "");
    project.rename("lower", format!("{half}/lower"));
    let deep = project.path(format!("{half}/lower/{half}/file"));
    assert_eq!(FileInfo::new(&deep, Style::Hash).unwrap_err().path(), Some(&*deep));
}
