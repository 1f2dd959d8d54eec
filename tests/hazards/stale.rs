//! The ways in which other tools have missed a change, or seen one that was not there.

use std::io;
use std::time::{Duration, SystemTime};

use restamp::{Cause, FileFunction, Hooks, Style};

use crate::common::{ALL_STYLES, Project, fail, later, steps};
use crate::support::{Case, EDIT_STYLES, NOTHING, Tracker, fail_on, next_tick, on_step, works};

const A: &[(&str, &str)] = &[("a", "aaaa"), ("other", "text")];
const BOTH: &[&str] = &["a", "other"];
const HOUR: Duration = Duration::from_secs(3600);

fn hashes(hooks: Hooks, case: &Case) -> usize {
    let (modified, steps) = steps(hooks, || case.run(BOTH));
    assert_eq!(modified, NOTHING);
    steps.iter().filter(|(name, _)| *name == "hash").count()
}

#[test]
fn an_edit_in_the_same_tick_is_seen() {
    for (coarse_times, no_ctime) in [(false, false), (true, false), (true, true)] {
        Hooks { coarse_times, no_ctime, ..Hooks::default() }.apply(|| {
            Case::each(&EDIT_STYLES, A, |case| {
                case.run(BOTH);
                for content in ["bbbb", "cccc", "aaaa"] {
                    case.project.write("a", content);
                    case.expect_once(BOTH, &["a"]);
                }
            });
        });
    }
}

#[test]
fn an_edit_in_the_same_tick_is_still_seen_much_later() {
    Case::each(&EDIT_STYLES, A, |case| {
        Hooks { coarse_times: true, ..Hooks::default() }.apply(|| case.run(BOTH));
        case.project.write("a", "bbbb");
        Hooks { coarse_times: true, ..later() }.apply(|| case.expect_once(BOTH, &["a"]));
    });
}

#[test]
fn a_young_file_is_rehashed_once_and_then_costs_no_hash_and_no_write() {
    Case::each(&ALL_STYLES, A, |case| {
        case.run(BOTH);
        assert!(hashes(later(), &case) <= BOTH.len());
        let before = case.project.disk_state(".cache");
        assert_eq!(hashes(later(), &case), 0);
        assert_eq!(case.project.disk_state(".cache"), before);
    });
}

#[test]
fn a_touch_costs_one_hash_and_is_no_change_of_content() {
    Case::each(&[Style::Hash, Style::Sha1], A, |case| {
        later().apply(|| case.run(BOTH));
        case.project.set_mtime("a", SystemTime::now() - HOUR);
        assert_eq!([hashes(later(), &case), hashes(later(), &case)], [1, 0]);
    });
}

#[test]
fn content_styles_see_an_edit_whose_time_is_put_back() {
    Case::each(&[Style::Hash, Style::Full, Style::Sha1], A, |case| {
        later().apply(|| case.run(BOTH));
        let time = case.project.mtime("a");
        next_tick(&case.project);
        case.project.set_mtime(case.project.write("a", "bbbb"), time);
        later().apply(|| case.expect_once(BOTH, &["a"]));
    });
}

#[test]
fn an_older_backup_is_a_change() {
    Case::each(&EDIT_STYLES, A, |case| {
        later().apply(|| case.run(BOTH));
        case.project.set_mtime(case.project.write("a", "bbbb"), SystemTime::now() - HOUR);
        later().apply(|| case.expect_once(BOTH, &["a"]));
    });
}

#[test]
fn a_time_in_the_future_is_quiet_and_hides_no_edit() {
    for no_ctime in [false, true] {
        Case::each(&EDIT_STYLES, A, |case| {
            let future = SystemTime::now() + HOUR;
            case.project.set_mtime("a", future);
            Hooks { no_ctime, ..later() }.apply(|| {
                case.expect_once(BOTH, BOTH);
                next_tick(&case.project);
                case.project.set_mtime(case.project.write("a", "bbbb"), future);
                case.expect_once(BOTH, &["a"]);
            });
        });
    }
}

#[test]
fn an_input_edited_during_the_work_is_reported_even_if_it_is_put_back() {
    Case::each(&EDIT_STYLES, A, |case| {
        let time = case.project.mtime("a");
        let flicker = || {
            next_tick(&case.project);
            case.project.write("a", "bbbb");
            case.project.set_mtime(case.project.write("a", "aaaa"), time);
            Ok(())
        };
        case.run_with(BOTH, flicker).unwrap();
        let is_own_write = case.tracker == Tracker::DiffOutputs;
        case.expect_once(BOTH, if is_own_write { &[] } else { &["a"] });
    });
}

#[test]
fn an_edit_between_the_stat_and_the_hash_is_not_lost() {
    Case::each(&[Style::Hash, Style::Full], A, |case| {
        later().apply(|| case.run(BOTH));
        next_tick(&case.project);
        let path = case.project.write("a", "bbbb");
        next_tick(&case.project);
        // The hash reads the old content again, under the stat of the new.
        let revert = on_step(move |name, _| match name {
            "hash" => std::fs::write(&path, "aaaa"),
            _ => Ok(()),
        });
        Hooks { on_step: revert.on_step, ..later() }.apply(|| case.run(BOTH));
        next_tick(&case.project);
        case.project.write("a", "bbbb");
        later().apply(|| case.expect_once(BOTH, &["a"]));
    });
}

#[test]
fn files_of_a_failed_run_stay_changed_after_a_revert() {
    Case::each(&ALL_STYLES, A, |case| {
        case.run(BOTH);
        case.project.rename("a", "aside");
        case.run_with(&["a", "other", "extra"], fail).unwrap_err();
        case.project.rename("aside", "a");
        case.expect_once(BOTH, &["a", "extra"]);
    });
}

#[test]
fn the_input_of_a_failed_run_stays_changed_after_a_revert() {
    let project = Project::new();
    assert!(works(&project.store("cached"), 1));
    fail_on(&project.store("cached"), 2);
    assert!(works(&project.store("cached"), 1) && !works(&project.store("cached"), 1));

    let (inputs, outputs) = (project.store("inputs"), project.store("outputs"));
    let both = |value: u32, succeeds: bool| {
        let work = |changed, _| if succeeds { Ok(changed) } else { fail() };
        let input = restamp::input_changed(&inputs, value, work).ok();
        [input, restamp::output_changed(&outputs, || Ok(value), work).ok()]
    };
    let runs = [both(1, true), both(2, false), both(1, true), both(1, true)];
    assert_eq!(runs, [Some(true), None, Some(true), Some(false)].map(|seen| [seen; 2]));
}

#[test]
fn a_failed_run_under_another_key_version_or_style_is_not_forgotten() {
    let project = Project::with(A);
    let files = [project.path("a")];
    let function = |version: u32| FileFunction::new(&project.cache().version(version).store("f"));
    let cause = |function: FileFunction| {
        let mut cause = None;
        let run = function.run(&files, |inputs, _| -> io::Result<_> {
            cause = inputs.cause(&files[0]);
            Ok(Vec::new())
        });
        run.map(|_| cause).unwrap()
    };
    assert_eq!(cause(function(1)), Some(Cause::NoEarlierRun));
    for other in [function(2), function(1).key("other"), function(1).inputs(Style::Hash)] {
        other.run(&files, |_, _| fail()).unwrap_err();
        assert_eq!([cause(function(1)), cause(function(1))], [Some(Cause::Unfinished), None]);
    }
}

#[test]
fn a_formatter_does_not_see_its_own_writes() {
    for style in EDIT_STYLES {
        let case = Case { project: Project::with(A), tracker: Tracker::DiffOutputs, style };
        Hooks { coarse_times: true, ..Hooks::default() }.apply(|| {
            case.run_with(BOTH, || std::fs::write(case.project.path("a"), "AAAA")).unwrap();
            assert_eq!(case.run(BOTH), NOTHING);
            case.project.write("a", "aaaa");
            case.expect_once(BOTH, &["a"]);
        });
    }
}

#[test]
fn a_moved_project_hits_and_names_only_its_new_place() {
    Case::each(&ALL_STYLES, &[("a", "a"), ("dir/b", "b"), ("old", "old")], |case| {
        case.run(&["a", "dir", "old"]);
        let moved = Case { project: case.project.copy(), ..case };
        assert_eq!(moved.run(&["a", "dir", "old"]), NOTHING);
        let moved_again = Case { project: moved.project.copy(), ..moved };
        moved_again.expect_once(&["a", "dir"], &["old"]);
    });
}

#[test]
fn any_change_deep_in_a_listed_directory_modifies_it() {
    let changes: [fn(&Project); 8] = [
        |project| drop(project.write("dir/x/y/new", "")),
        |project| drop(project.write("dir/x/y/z", "edit")),
        |project| project.rename("dir/x/y/z", "dir/x/y/renamed"),
        |project| project.chmod("dir/x/y/renamed", 0o755),
        |project| project.remove("dir/x/y/new"),
        |project| project.mkdir("dir/x/empty"),
        |project| project.link("dir/x/link", "y"),
        |project| project.link("dir/x/link", "empty"),
    ];
    for hooks in [later(), Hooks { coarse_times: true, ..Hooks::default() }] {
        Case::each(&EDIT_STYLES, &[("dir/x/y/z", "text")], |case| {
            hooks.clone().apply(|| {
                case.run(&["dir"]);
                for change in changes {
                    next_tick(&case.project);
                    change(&case.project);
                    case.expect_once(&["dir"], &["dir"]);
                }
            });
        });
    }
}

#[test]
fn a_listed_directory_may_hold_the_cache_and_the_cache_a_users_files() {
    Case::each(&EDIT_STYLES, A, |case| {
        case.expect_once(&["."], &[""]);
        assert!(works(&case.project.cache().sub("more").store("more"), 1));
        assert_eq!(case.run(&["."]), NOTHING);
        case.project.write(".cache/notes", "mine");
        case.expect_once(&["."], &[""]);
    });
}

#[test]
fn the_executable_bit_and_a_symlinks_target_are_changes() {
    Case::each(&EDIT_STYLES, A, |case| {
        case.project.link("link", "a");
        later().apply(|| {
            case.run(&["link", "other"]);
            case.project.chmod("other", 0o755);
            case.expect_once(&["link", "other"], &["other"]);
            case.project.write("b", "bbbb");
            case.project.set_mtime("b", case.project.mtime("a"));
            case.project.link("link", "b");
            case.expect_once(&["link", "other"], &["link"]);
        });
    });
}

#[test]
fn an_absent_input_is_quiet_until_it_is_created_empty() {
    Case::each(&ALL_STYLES, A, |case| {
        let list = &["a/through-a-file", "absent"];
        case.expect_once(list, list);
        case.project.write("absent", "");
        case.expect_once(list, &["absent"]);
    });
}
