//! The recipe in `docs/remote.md` for keeping results between CI jobs.

use std::process::Command;

use restamp::task::{Retention, Status::*};

use crate::builds::{Build, in_dir};
use crate::common::Project;
use crate::support::PLAN;

#[test]
fn an_archive_of_the_results_alone_serves_a_job_in_another_directory() {
    let service = Project::new();
    let archive = service.path("results.tar");
    let tar = |job: &Build, action| {
        let mut tar = Command::new("tar");
        tar.current_dir(job.path("")).arg(action).arg(&archive).arg(".results");
        assert!(tar.status().unwrap().success());
    };
    for status in [Ran, Restored, Restored] {
        let job = Build::new().with(|tasks| tasks.store_in(".results"));
        if archive.exists() {
            tar(&job, "-xf");
        }
        job.expect(&in_dir(), PLAN, status);
        job.tasks.collect(Retention::new().max_size(1 << 20)).unwrap();
        job.expect_no_warning();
        tar(&job, "-cf");
    }
}
