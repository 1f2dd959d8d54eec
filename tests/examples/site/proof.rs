//! Whatever happened before it, an incremental build equals a clean one.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::{env, fs};

use fastrand::Rng;

use super::{copy_into, sample, sources_of};
use crate::common::Project;
use crate::run;

/// Some are files at one time and directories at another.
const NAMES: [&str; 10] = [
    "a",
    "a/b",
    "a/p.md",
    "a/b/q.md",
    "a/b/c/r.md",
    "a/b/c/i.png",
    "p.md",
    "d e/s.md",
    "d e",
    "t.css",
];

/// What a history held, to show that it tried each kind of thing.
#[derive(Debug, Default)]
struct Tally {
    equal_builds: usize,
    failed_builds: usize,
    kills: usize,
    files_made: usize,
    files_of_clean_builds: usize,
}

/// Each file below `dir` with its content, and each directory with none.
fn tree(project: &Project, dir: &str) -> BTreeMap<PathBuf, Option<Vec<u8>>> {
    let entry =
        |path: PathBuf| (path.strip_prefix(project.root()).unwrap().into(), fs::read(&path).ok());
    project.disk_state(dir).into_keys().map(entry).collect()
}

fn sources(project: &Project) -> Vec<PathBuf> {
    let is_part = |path: &PathBuf| path.starts_with(project.path("pages/_parts"));
    project.disk_state("pages").into_keys().filter(|it| it.is_file() && !is_part(it)).collect()
}

/// A path for a new source, with nothing in its way.
fn free_path(project: &Project, random: &mut Rng) -> PathBuf {
    let path = project.path("pages").join(random.choice(NAMES).unwrap());
    let blockers =
        path.ancestors().filter(|above| above.is_file() || (*above == path && path.exists()));
    blockers.for_each(|blocker| project.remove(blocker));
    path
}

fn change(project: &Project, random: &mut Rng) {
    let word = random.u16(..);
    let Some(source) = random.choice(sources(project)) else {
        project.write(free_path(project, random), "");
        return;
    };
    let append = |path: &Path, text: String| {
        project.write(path, [fs::read(project.path(path)).unwrap(), text.into()].concat());
    };
    match random.u8(..12) {
        0 => append(&source, format!("\n{word}\n")),
        1 => drop(project.write(source, format!("# Title {word}"))),
        2 => append(
            &source,
            format!("\n{{{{include {}}}}}\n", project.path("pages/_parts/shared.md").display()),
        ),
        3 => drop(project.write("pages/_parts/shared.md", format!("{word}"))),
        4 => append("template.html".as_ref(), format!("<!-- {word} -->")),
        5 | 6 => drop(project.write(free_path(project, random), format!("# New {word}"))),
        7 | 8 => {
            let to = free_path(project, random);
            if source.is_file() && !to.starts_with(&source) {
                project.rename(source, to);
            }
        }
        9 => project.remove(source),
        10 => {
            let dir = source.parent().unwrap();
            if dir != project.path("pages") {
                project.rename(dir, format!("pages/moved-{word}/here"));
            }
        }
        _ => {
            let outputs = project.disk_state("out").into_keys().skip(1);
            random.choice(outputs).into_iter().for_each(|output| project.remove(output));
        }
    }
}

/// Starts a build that has every page to do, and kills it after some. Tells whether it was in time.
fn kill_a_build(project: &Project, random: &mut Rng) -> bool {
    project.write("template.html", project.read("template.html") + "\n");
    let mut child = project.example("site").arg(".").stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    lines.nth(random.usize(..=sources(project).len() / 2));
    child.kill().unwrap();
    // On Windows a process that is killed exits with 1, and the example's own errors are 2.
    child.wait().unwrap().code() == cfg!(windows).then_some(1)
}

fn compare_with_a_clean_build(project: &Project, tally: &mut Tally) {
    let clean = sources_of(project.root());
    let [ours, theirs] = [project, &clean].map(|project| run(project, "site ."));
    assert_eq!((ours.code, &ours.stderr), (theirs.code, &theirs.stderr));
    tally.files_made += ours.lines.len() - 1;
    tally.files_of_clean_builds += theirs.lines.len() - 1;
    let mut built = tree(project, "out");
    let expected = tree(&clean, "out");
    if ours.code == 0 {
        tally.equal_builds += 1;
    } else {
        // A page that fails keeps its last output, which a clean build never had.
        built.retain(|path, _| expected.contains_key(path));
        tally.failed_builds += 1;
    }
    assert_eq!(Vec::from_iter(built.keys()), Vec::from_iter(expected.keys()));
    assert_eq!(built.iter().find(|(path, content)| expected[*path] != **content), None);
}

fn prove(project: &Project, seed: u64, rounds: usize) {
    let mut random = Rng::with_seed(seed);
    let mut tally = Tally::default();
    project.write("pages/_parts/shared.md", "");
    compare_with_a_clean_build(project, &mut tally);
    for round in 0..rounds {
        eprintln!("round {round}");
        change(project, &mut random);
        match round % 4 {
            1 | 3 => tally.kills += usize::from(kill_a_build(project, &mut random)),
            2 => {
                let is_page = |path: &PathBuf| path.extension().is_some_and(|it| it == "md");
                let page =
                    random.choice(Vec::from_iter(sources(project).into_iter().filter(is_page)));
                let page = page.unwrap();
                let text = project.read(&page);
                project.write(&page, "{{include nothing}}");
                compare_with_a_clean_build(project, &mut tally);
                if random.bool() { project.remove(page) } else { drop(project.write(page, text)) }
            }
            _ => {}
        }
        change(project, &mut random);
        compare_with_a_clean_build(project, &mut tally);
    }
    eprintln!("{tally:?}");
    assert!(tally.equal_builds > rounds && tally.failed_builds > 0 && tally.kills > 0);
    assert!(tally.files_made < tally.files_of_clean_builds);
}

/// The sample's template, with no page.
fn without_pages() -> Project {
    let project = sample();
    project.remove("pages");
    project
}

#[test]
fn random_edits_failures_and_kills_leave_each_build_equal_to_a_clean_one() {
    let project = without_pages();
    (0..24).for_each(|n| drop(project.write(format!("pages/{}/{n}.md", n % 8), format!("# {n}"))));
    prove(&project, 1, 16);
}

#[test]
#[ignore = "it needs a directory of Markdown files in RESTAMP_TEST_PAGES, which is only read"]
fn so_they_do_on_a_real_tree() {
    let pages = env::var_os("RESTAMP_TEST_PAGES").expect("RESTAMP_TEST_PAGES names a directory");
    let project = without_pages();
    copy_into(&project, &Path::new(&pages).join("."), "pages");
    prove(&project, 2, 40);
}
