//! Sharing the results of tasks that discover their inputs.

use restamp::task::Status::*;

use crate::builds::Build;
use crate::common::Project;
use crate::fake::{Call, Fake};
use crate::real_servers::buildgrid;
use crate::support::{client, patient};

/// The second run replaces the lists on the server, and must keep those of the first.
fn a_checkout_downloads_the_result_that_its_own_files_give(url: &str) {
    let checkout = |is_shadowed: bool| {
        let build = client(patient(url)).with_parts();
        is_shadowed.then(|| build.write("first/a", "5"));
        build
    };
    for status in [Ran, Downloaded] {
        for (is_shadowed, text) in [(false, "1"), (true, "5")] {
            let build = checkout(is_shadowed);
            build.expect_expanded(status, text);
            build.remove("out");
            build.expect_expanded(Restored, text);
            build.expect_no_warning();
        }
    }
}

#[test]
fn results_are_shared_through_the_fake() {
    a_checkout_downloads_the_result_that_its_own_files_give(&Fake::start().url);
}

#[test]
#[ignore = "needs a real server: run scripts/test"]
fn results_are_shared_through_buildgrid() {
    a_checkout_downloads_the_result_that_its_own_files_give(buildgrid::SERVER.url());
}

#[test]
fn new_declared_inputs_cost_one_look_up_and_each_list_one_more() {
    let fake = Fake::start();
    let look_ups = |build: &Build, status, text| {
        build.expect_expanded(status, text);
        fake.calls().into_iter().filter(|call| *call == Call::GetResult).count()
    };
    let build = fake.client().with_parts();
    assert_eq!(look_ups(&build, Ran, "1"), 1);
    assert_eq!(look_ups(&build, UpToDate, "1"), 0);
    assert_eq!(look_ups(&fake.client().with_parts(), Downloaded, "1"), 2);
    build.write("second/a", "3");
    assert_eq!(look_ups(&build, Ran, "3"), 2);
    build.write("main", "b");
    assert_eq!(look_ups(&build, Ran, "2"), 1);
}

#[test]
fn a_second_checkout_of_the_cc_example_compiles_nothing() {
    let fake = Fake::start();
    let main = "#include <stdio.h>\n#include \"a.h\"\nint main() { return A; }\n";
    for summary in ["0 remote hits, 2 tasks run", "2 remote hits, 0 tasks run"] {
        let project = Project::with(&[("main.c", main), ("a.h", "#define A 0\n")]);
        let output = project.example("cc").args(["--remote", &fake.url]).output().unwrap();
        assert!(String::from_utf8_lossy(&output.stdout).contains(summary), "{output:?}");
    }
}
