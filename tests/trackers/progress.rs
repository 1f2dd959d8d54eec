//! Following a hashing pass.

use std::io;
use std::sync::mpsc;

use restamp::{Progress, Style, diff_inputs};

use crate::common::{Project, later};

fn progress_of(project: &Project, style: Style) -> Vec<Progress> {
    let (sender, receiver) = mpsc::channel();
    let cache = project.cache().on_progress(move |progress| sender.send(progress).unwrap());
    let store = cache.sub("sub").store("s");
    later().apply(|| diff_inputs(&store, style, [project.root()], |_| io::Result::Ok(())).unwrap());
    receiver.try_iter().collect()
}

/// Checks that the counts go from nothing to the totals, and only grow.
fn assert_one_pass(calls: &[Progress], totals: (u64, u64)) {
    let done: Vec<_> = calls.iter().map(|call| (call.files_done(), call.bytes_done())).collect();
    assert_eq!((done[0], done[done.len() - 1]), ((0, 0), totals));
    assert!(done.is_sorted_by(|a, b| a.0 <= b.0 && a.1 <= b.1));
    assert!(calls.iter().all(|call| (call.files_total(), call.bytes_total()) == totals));
}

#[test]
fn a_pass_counts_the_files_that_it_reads_and_no_others() {
    let project = Project::new();
    (0..300).for_each(|n| drop(project.write(format!("{n}"), "12")));
    let calls = progress_of(&project, Style::Hash);
    assert_one_pass(&calls, (300, 600));
    assert!(calls.len() > 3);

    assert_eq!(progress_of(&project, Style::Hash), []);
    project.write("7", "12345");
    assert_one_pass(&progress_of(&project, Style::Hash), (1, 5));
}

#[test]
fn it_advances_within_one_large_file() {
    const SIZE: u64 = (4 << 20) + 1000;
    for style in [Style::Hash, Style::Sha1] {
        let project = Project::new();
        project.write("large", vec![0; SIZE as usize]);
        let calls = progress_of(&project, style);
        assert_one_pass(&calls, (1, SIZE));
        assert!(calls.iter().any(|call| (1..SIZE).contains(&call.bytes_done())), "{style:?}");
    }
}

#[test]
fn no_file_is_done_before_all_its_bytes_are() {
    let project = Project::new();
    project.write("large", vec![0; (4 << 20) + 1]);
    let calls = progress_of(&project, Style::Hash);
    assert_eq!(calls.iter().filter(|call| call.files_done() == 1).count(), 1);
}
