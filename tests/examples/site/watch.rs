use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};
use std::sync::mpsc::channel;
use std::thread;
use std::time::Duration;

use crate::common::Project;

struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[test]
fn it_hears_a_page_the_template_and_an_include_that_was_missing_and_then_rests() {
    let project = Project::with(&[("pages/a.md", "{{include ../parts/p.md}}\n")]);
    let mut site = project.example("site");
    site.args([".", "--watch"]).stdout(Stdio::piped()).stderr(Stdio::null());
    let (mut site, (sender, rounds)) = (Running(site.spawn().unwrap()), channel());
    let lines = BufReader::new(site.0.stdout.take().unwrap()).lines().map_while(Result::ok);
    thread::spawn(move || {
        lines.filter(|it| it.starts_with("watching")).try_for_each(|it| sender.send(it))
    });
    let round = || rounds.recv_timeout(Duration::from_secs(60)).expect("it builds again");
    let shows = |page: &str, text: &str| {
        while !std::fs::read_to_string(project.path(page)).is_ok_and(|it| it.contains(text)) {
            round();
        }
    };
    round();
    project.write("template.html", "old {{content}}");
    shows("out/contents.html", "old");
    project.write("parts/p.md", "part");
    shows("out/a.html", "part");
    project.write("template.html", "new {{content}}");
    shows("out/a.html", "new");
    project.write("pages/b.md", "second");
    shows("out/b.html", "second");
    let late = std::iter::from_fn(|| rounds.recv_timeout(Duration::from_millis(500)).ok());
    assert!(late.take(10).count() < 10, "the watch does not rest");
}
