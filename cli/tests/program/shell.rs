//! Cases that need `sh`, modes, symlinks or odd names.

use crate::common::name_of_bytes;
use crate::support::{Program, RESTAMP, project};

#[test]
fn no_shell_sees_the_words_and_no_name_passes_for_an_option() {
    let names = ["$(touch x)", "-rf", "@list", "[id].js", "a b", "new\nline", "{}", "é"];
    let project = project(&names.map(|name| (name, "")));
    let run = || project.sh(r"restamp each --batch 9 -- printf '<%s>' '*' {} '{}x'").called(&[]);
    let printed = "<*><$(touch x)><./-rf><./@list><[id].js><a b><new\nline><{}><é><{}x>";
    assert_eq!([run().stdout, run().stdout], [printed, ""]);
    for calls in [1, 0] {
        assert_eq!(project.restamp("run -i [id].js -- check").said(0, "").calls.len(), calls);
    }
    project.write("[id].js", "1");
    project.restamp("run -i [id].js -- check").called(&[""]);
}

#[test]
fn names_need_not_be_unicode() {
    let project = project(&[]);
    let [dir, input, output] = [&b"d\xff"[..], b"caf\xe9", b"out\xfe"].map(name_of_bytes);
    let file = project.write(project.path(&dir).join(&input), "one");
    let restamp = |name: &str| {
        let mut command = project.command(RESTAMP);
        command.current_dir(project.path(&dir)).args([name, "-i"]).arg(&input);
        command
    };
    let calls = || {
        let mut run = restamp("run");
        run.arg("-o").arg(&output).args(["--", "copy-file"]).args([&input, &output]);
        let ended = [&mut run, restamp("each").args(["--", "check"])].map(|it| project.finish(it));
        assert!(ended.iter().all(|it| !it.stderr.contains("restamp")), "{}", ended[0].stderr);
        ended.map(|ended| ended.calls.len())
    };
    assert_eq!([calls(), calls()], [[1, 1], [0, 0]]);
    project.write(&file, "two");
    assert_eq!(calls(), [1, 1]);
    assert_eq!(project.read(file.with_file_name(&output)), "two");
}

#[test]
fn a_script_is_found_from_the_working_directory_and_must_be_executable() {
    let project = project(&[("sub/a", ""), ("sub/plain", "#!/bin/sh")]);
    project.tool("../project/sub/script", "");
    for name in ["run", "each"] {
        let run = |program| {
            project.restamp_in(&project.path("sub"), &format!("{name} -i a -- {program}"))
        };
        assert_eq!([run("./script").calls.len(), run("./script").calls.len()], [1, 0]);
        run("./plain").said(126, "`./plain`");
        run("../sub").said(126, "`../sub`");
        run("./absent").said(127, "`./absent`");
    }
    project.sh("cd sub && PATH=.:$PATH restamp run -i a -- script").called(&[""]);
    project.sh("restamp run -i sub -- 'echo a b'").said(127, "use sh -c");
    assert_eq!(project.sh("restamp run -i sub -- sh -c 'kill -9 $$'").code, 137);
}

#[test]
fn the_executable_bit_and_a_symlinks_target_count() {
    let project = project(&[("a", "1"), ("lib/one", "1"), ("lib/two", "2")]);
    project.link("b", "lib/one");
    let calls = || {
        ["run", "each"].map(|name| project.restamp(&format!("{name} -i ? -- check")).calls.len())
    };
    assert_eq!([calls(), calls()], [[1, 2], [0, 0]]);
    project.chmod("a", 0o755);
    assert_eq!(calls(), [1, 1]);
    project.link("b", "lib/two");
    assert_eq!(calls(), [1, 1]);
}

#[test]
fn a_path_through_a_symlink_to_the_project_is_in_the_project() {
    let project = project(&[("a", "1"), ("b", "1")]);
    project.link(project.outside("alias"), project.root());
    project.sh("cd ../alias && restamp each -i $PWD/'*' $PWD/a -- check").called(&["a"]);
}

#[test]
fn a_file_and_a_symlink_to_it_are_never_fixed_at_once() {
    let project = project(&[("a", "1")]);
    project.link("b", "a");
    project.tool("alone", "mkdir ../turn && sleep 0.2 && rmdir ../turn");
    project.restamp("each --fix -j 2 -- alone").called(&["a", "b"]);
}

#[test]
fn a_save_while_the_command_runs_is_not_taken_for_checked() {
    let project = project(&[("a", "one"), ("config", "1")]);
    project.tool("during", "sh -c \"$SAVE\"");
    let run = |save: &str| {
        project.sh(&format!("SAVE='{save}' restamp each a --depends config -- during"))
    };
    run("echo two >a");
    project.write("a", "one");
    run("echo 2 >config; sleep 0.02; printf 1 >config").said(0, "--depends changed");
    run("").called(&["a"]);
    run("").called(&[]);
}

#[test]
fn a_damaged_cache_costs_only_the_work() {
    let project = project(&[("a", "one")]);
    let both = "restamp run -i a -o out -- copy-file a out && restamp each a -- check";
    project.sh(both).called(&["a", "a out"]);
    project.sh("rm out; find .restamp -type f -size +0 -exec sh -c 'echo junk >$0' {} ';'");
    assert_eq!(project.sh(both).said(0, "").calls, ["a", "a out"]);
    project.sh(both).called(&[]);
}

#[cfg(target_os = "linux")]
#[test]
fn a_read_only_cache_still_hits_and_costs_few_warnings() {
    let names = Vec::from_iter((0..20).map(|n| format!("src/{n}")));
    let project = project(&Vec::from_iter(names.iter().map(|name| (&name[..], "one"))));
    let both = "../restamp run -i src -- check && ../restamp each -i src -- check";
    project.sh(&format!("cp '{RESTAMP}' .. && {both}")).said(0, "");
    project.sh("chmod -R a-w .restamp");
    project.unprivileged(|| {
        assert!(project.sh(both).said(0, "").calls.is_empty());
        names.iter().for_each(|name| drop(project.write(name, "two")));
        let ended = project.sh(both).said(0, "warning");
        assert!(ended.calls.len() == 21 && ended.stderr.lines().count() <= 4, "{}", ended.stderr);
    });
    project.sh("chmod -R u+w .restamp");
}

#[test]
fn processes_that_run_at_once_lose_none_of_each_others_results() {
    let names = ["a", "b", "c", "d"];
    let project = project(&names.map(|name| (name, "one")));
    let all =
        "for f in a b c d; do restamp each $f -- check & restamp run -i a -- check & done; wait";
    project.sh(all).called(&["", "a", "b", "c", "d"]);
    project.sh(all).called(&[]);
}
