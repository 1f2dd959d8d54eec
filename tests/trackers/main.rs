//! The meaning of each item of the core API.

#[path = "../common/mod.rs"]
mod common;

use common::Project;
use restamp::{Cause, Style};

#[test]
fn an_edit_is_reported_alone_and_once() {
    for style in [Style::LastModified, Style::Hash, Style::Full, Style::Sha1] {
        let project = Project::with(&[("a", "1"), ("b", "1"), ("dir/deep/c", "1")]);
        let diff = || project.diff(style, &["dir", "b", "a"]);
        assert_eq!(project.names(diff().added()), ["a", "b", "dir"]);
        assert!(!diff().has_changes());

        project.write("dir/deep/c", "2");
        let report = diff();
        assert_eq!(project.names(report.modified()), ["dir"]);
        assert_eq!(report.cause(project.path("dir")), Some(Cause::Content));
        assert!(!diff().has_changes());
    }
}
