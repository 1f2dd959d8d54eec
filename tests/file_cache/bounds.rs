//! The cache bounds itself, and a run writes little.

use std::time::Duration;

use restamp::Hooks;

use crate::common::{Project, later};
use crate::support::{HIT, cause_of, run};

fn on_day<T>(day: u64, work: impl FnOnce() -> T) -> T {
    Hooks { clock_ahead: Duration::from_secs(60 + day * 86_400), ..Hooks::default() }.apply(work)
}

fn log_bytes(project: &Project) -> u64 {
    project.log().metadata().unwrap().len()
}

#[test]
fn a_path_keeps_its_sixteen_latest_results() {
    let project = Project::new();
    let lint = |n: u32| {
        project.write("a", n.to_string());
        project.lint("a")
    };
    (0..20).for_each(|n| _ = lint(n));
    assert_eq!(Vec::from_iter((4..20).map(lint)), [HIT; 16]);
    assert_eq!(lint(3), "a changed");
}

#[test]
fn a_result_that_is_returned_to_outlives_newer_ones() {
    let project = Project::with(&[("a", "main")]);
    project.lint("a");
    for n in 0..40 {
        project.write("a", n.to_string());
        project.lint("a");
        project.write("a", "main");
        assert_eq!(project.lint("a"), HIT);
    }
}

#[test]
fn a_result_goes_after_thirty_days_without_use_and_one_in_use_stays() {
    let project = Project::with(&[("used", "text"), ("unused", &"long ".repeat(50_000))]);
    on_day(0, || ["used", "unused"].map(|name| project.lint(name)));
    for day in [10, 20, 29] {
        assert_eq!(on_day(day, || project.lint("used")), HIT);
    }
    assert!(log_bytes(&project) > 250_000);
    assert_eq!(on_day(37, || project.lint("used")), HIT);
    assert!(log_bytes(&project) < 5_000, "{}", log_bytes(&project));
    assert_eq!(on_day(37, || project.lint("unused")), "no earlier run");
    assert_eq!(on_day(70, || project.lint("used")), "no earlier run");
}

#[test]
fn hits_write_nothing_for_days_and_one_edit_writes_little() {
    let project = Project::new();
    let names = Vec::from_iter((0..2000).map(|n| format!("d{}/{n}", n % 20)));
    names.iter().for_each(|name| _ = project.write(name, name));
    let misses = || {
        let cache = project.file_cache();
        names.iter().filter(|name| project.lint_in(&cache, name) != HIT).count()
    };
    assert_eq!(on_day(0, misses), 2000);
    let (state, size) = (project.disk_state(".cache"), log_bytes(&project));
    assert_eq!([on_day(0, misses), on_day(3, misses)], [0, 0]);
    assert_eq!(project.disk_state(".cache"), state);
    project.write(&names[7], "edited");
    assert_eq!(on_day(3, misses), 1);
    assert!((1..1000).contains(&(log_bytes(&project) - size)));
}

#[test]
fn the_cache_stays_small_while_one_file_and_its_config_keep_changing() {
    let project = Project::new();
    let largest = |rounds: std::ops::Range<usize>| {
        let sizes = rounds.map(|n| {
            let [file, config] = ["a", "config"].map(|name| project.write(name, n.to_string()));
            let work = |fs: &restamp::TrackedFs| Ok(fs.read_to_string(&config)?.repeat(1000));
            run(project.file_cache().get(file, ()), work);
            log_bytes(&project)
        });
        sizes.max().unwrap()
    };
    let (early, late) = (largest(100..200), largest(200..600));
    assert!(late < 2 * early, "{early} bytes, and then {late}");
}

#[test]
fn equal_large_values_are_stored_once() {
    let project = Project::new();
    let names = Vec::from_iter((0..50).map(|n| n.to_string()));
    names.iter().for_each(|name| _ = project.write(name, "long ".repeat(2000)));
    later().apply(|| names.iter().for_each(|name| _ = project.lint(name)));
    assert!(log_bytes(&project) < 40_000, "{}", log_bytes(&project));
    assert_eq!(cause_of(&project.file_cache().get(project.path("49"), ())), HIT);
}
