//! Work that writes a user's file, as a formatter does.

use std::fs;
use std::path::Path;

use restamp::TrackedFs;

use crate::common::{ALL_STYLES, Project};
use crate::support::NONE;

fn trim(file: &Path, fs: &TrackedFs) -> std::io::Result<()> {
    fs.write(file, fs.read_to_string(file)?.trim())
}

#[test]
fn a_rewritten_source_is_no_change_and_is_never_removed() {
    for style in ALL_STYLES {
        let p = Project::with(&[("a", " a ")]);
        let run = |names: &[&str]| {
            let files = names.iter().map(|name| p.path(name));
            p.tracker().style(style).run_tracked(files, trim).unwrap().ran()
        };
        assert_eq!([run(&["a"]), run(&["a"])], [1, 0], "{style:?}");
        p.write("a", " a ");
        assert_eq!([run(&["a"]), run(&[])], [1, 0], "{style:?}");
        assert_eq!(p.read("a"), "a");
    }
}

#[test]
fn a_users_file_that_was_read_first_under_any_name_is_rewritten() {
    let p = Project::with(&[("a.in", ""), ("notes", " notes ")]);
    p.link("alias", "notes");
    let work = |_: &_, fs: &TrackedFs| {
        fs.write(p.path("notes"), fs.read_to_string(p.path("alias"))?.trim())
    };
    p.track_each(work);
    assert_eq!(p.track_each(work), NONE);
    p.remove("a.in");
    p.track_each(work);
    assert_eq!(p.read("notes"), "notes");
}

#[test]
fn a_rewritten_file_keeps_its_mode_its_symlinks_and_its_hard_links() {
    let p = Project::with(&[("target", " a "), ("b.in", " b "), ("c.in", " c ")]);
    p.link("a.in", "target");
    fs::hard_link(p.path("b.in"), p.path("twin")).unwrap();
    p.chmod("c.in", 0o700);
    p.track_each(trim);
    assert!(p.path("a.in").is_symlink());
    assert_eq!([p.read("target"), p.read("twin"), p.read("c.in")], ["a", "b", "c"]);
    assert_eq!(p.mode("c.in"), 0o700);
    assert_eq!(p.track_each(trim), NONE);
}

#[test]
fn a_save_after_the_rewrite_is_a_change() {
    let p = Project::with(&[("a.in", " a ")]);
    p.track_each(|file, fs| trim(file, fs).and_then(|()| fs::write(file, " b ")));
    assert_eq!(p.track_each(trim), ["a.in"]);
    assert_eq!(p.read("a.in"), "b");
}

#[test]
fn another_program_rewrites_a_file_that_it_both_reads_and_writes() {
    let p = Project::with(&[("a.in", ""), ("notes", " notes ")]);
    let work = |_: &_, fs: &TrackedFs| {
        fs::write(fs.output(p.path("notes"))?, "notes")?;
        fs.input(p.path("notes"));
        Ok(())
    };
    p.track_each(work);
    assert_eq!(p.track_each(work), NONE);
    p.remove("a.in");
    p.track_each(work);
    assert!(p.exists("notes"));
}

#[test]
fn a_users_file_that_changes_in_a_directory_of_outputs_stays_the_users() {
    let p = Project::with(&[("a.in", ""), ("src/lib.rs", "mine")]);
    let build = || {
        p.track_each(|_, fs| {
            let dir = fs.output(p.path("src"))?;
            fs::write(dir.join("lib.rs"), p.read("src/lib.rs") + "!")?;
            fs::write(dir.join("made.rs"), "made")
        })
    };
    build();
    // An edited output is made again, and is still the work's.
    p.write("src/made.rs", "edited");
    assert_eq!(build(), ["a.in"]);
    assert_eq!(build(), NONE);
    p.remove("a.in");
    build();
    assert_eq!(p.tree("src"), ["src", "src/lib.rs"]);
    assert_eq!(p.read("src/lib.rs"), "mine!!");
}

#[test]
fn an_edited_output_becomes_the_users_if_the_work_reads_it_and_keeps_the_edit() {
    for (is_by_program, merges) in [(false, false), (false, true), (true, false), (true, true)] {
        let p = Project::with(&[("a.in", "")]);
        let catalogue = p.path("de.po");
        let build = || {
            p.track_each(|_, fs| {
                let old = fs.read_to_string(&catalogue).ok().filter(|_| merges);
                let new = old.unwrap_or("tea =".into());
                match is_by_program {
                    true => fs::write(fs.output(&catalogue)?, new),
                    false => fs.write(&catalogue, new),
                }
            })
        };
        build();
        p.write("de.po", "tea = Tee");
        assert_eq!(build(), ["a.in"]);
        assert_eq!(build(), NONE);
        p.write("a.in", "2");
        build();
        p.remove("a.in");
        build();
        assert_eq!(fs::read_to_string(&catalogue).ok().as_deref(), merges.then_some("tea = Tee"));
    }
}
