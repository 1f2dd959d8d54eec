use crate::common::Project;
use crate::{command, errors, explained, outcome_of};

#[test]
fn errors_have_a_place_and_come_back_until_they_are_mended() {
    let project = Project::with(&[
        ("src/a.ts", "import 'external';\r\nimport fallback, { b, type Absent } from './b.js';"),
        ("src/b.ts", "export const b = 1;"),
        ("src/c.ts", "\n\nconst é = ;"),
    ]);
    let expected = [
        "src/a.ts:2:8: error: module \"./b.js\" does not export \"default\"",
        "src/a.ts:2:23: error: module \"./b.js\" does not export \"Absent\"",
        "src/c.ts:3:11: error: Unexpected token",
    ];
    assert_eq!([errors(&project), errors(&project)], [expected; 2]);
    project.write("src/b.ts", "export const b = 1; export default b; export type Absent = 1;");
    assert_eq!(errors(&project), expected[2..]);
    project.write("src/c.ts", "");
    assert_eq!(explained(&project), ["src/c.ts: content changed"]);
}

#[test]
fn names_are_followed_through_stars_and_their_cycles_but_default_is_not() {
    let project = Project::with(&[
        ("src/main.ts", "import { Deep } from './a';"),
        ("src/a.ts", "export * from './b/index.ts';"),
        ("src/b/index.ts", "export * from '../a'; export * from '../c';"),
        ("src/c.ts", "export interface Deep {} export default 1;"),
    ]);
    explained(&project);
    project.write("src/c.ts", "export interface Other {} export default 1;");
    assert_eq!(
        errors(&project),
        ["src/main.ts:1:10: error: module \"./a\" does not export \"Deep\""]
    );
    project.write("src/c.ts", "export * from 'external'; export default 1;");
    explained(&project);
    project.write("src/main.ts", "import one from './a';");
    assert_eq!(errors(&project).len(), 1);
}

#[test]
fn every_form_of_import_is_checked() {
    let long = format!("import './{}';", "x".repeat(300));
    let sources = [
        "import './absent';",
        "import '../outside';",
        "import './\\0';",
        &long,
        "export * from './absent';",
        "export * as all from './absent';",
        "export { absent } from './b';",
        "import type { Absent } from './b';",
        "const load = () => import('./absent');",
        "type T = import('./b').Absent.Inner;",
    ];
    let project = Project::with(&[("src/b.ts", "export {};"), ("outside.ts", "")]);
    for source in sources {
        project.write("src/a.ts", source);
        let errors = errors(&project);
        assert!(matches!(&errors[..], [one] if one.starts_with("src/a.ts:1:")), "{errors:?}");
    }
}

#[test]
fn a_source_that_is_not_text_is_one_error_and_none_in_its_importers() {
    let project = Project::with(&[("src/a.ts", "import { any } from './b';")]);
    project.write("src/b.ts", b"\n// caf\xe9");
    assert_eq!(
        errors(&project),
        ["src/b.ts:2:7: error: this is neither UTF-8 nor marked UTF-16: save the file as UTF-8"]
    );
}

#[test]
fn a_source_with_a_byte_order_mark_is_read_in_that_encoding() {
    let marked = "\u{feff}export const a = 'é𝄞';";
    let utf16 = |bytes: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(bytes).collect();
    for bytes in [Vec::from(marked), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
        let project = Project::new();
        project.write("src/a.ts", &bytes);
        explained(&project);
        assert_eq!(project.read("out/a.js"), "export const a = \"é𝄞\";\n");
        project.write("src/a.ts", [&bytes[..], b"\xd8"].concat());
        assert!(errors(&project)[0].starts_with("src/a.ts:1:23: error: this is neither"));
    }
}

#[test]
fn a_directory_that_cannot_be_used_is_named() {
    let project = Project::with(&[("src/a.ts", ""), ("file", ""), ("blocked/a.js/mine", "")]);
    let cases = [
        ("absent --out out", "cannot read absent"),
        ("file --out out", "cannot compile file"),
        ("src --out file", "cannot make the directory file"),
        ("src --out ./src", "cannot compile into ./src"),
        ("src --out blocked", "cannot write blocked/a.js"),
    ];
    for (args, expected) in cases {
        let outcome = outcome_of(command(&project, args));
        assert!(outcome.code == 2 && outcome.stderr[0].contains(expected), "{:?}", outcome.stderr);
    }
    assert!(project.exists("blocked/a.js/mine"));
}

#[test]
fn the_help_says_that_it_is_no_type_checker() {
    let help = outcome_of(command(&Project::new(), "--help")).stdout;
    assert!(help.iter().any(|line| line.contains("no type checker")), "{help:?}");
}

#[test]
fn a_source_with_errors_takes_no_directory_from_under_one_that_is_being_written() {
    let project = Project::with(&[("src/a/b/c/d/150-good.ts", "")]);
    (0..300).for_each(|n| _ = project.write(format!("src/a/b/c/d/{n:03}.ts"), "("));
    for _ in 0..30 {
        assert_eq!(errors(&project).len(), 300);
        project.remove("out");
    }
}

#[test]
fn brackets_that_nest_too_deeply_are_an_error_at_a_stated_limit() {
    let nested = |depth| format!("{}{};", "[".repeat(depth), "]".repeat(depth));
    let project = Project::with(&[("src/a.ts", &nested(100_000))]);
    let expected = "src/a.ts:1:2001: error: brackets are nested more than 2000 deep";
    assert_eq!(errors(&project), [expected]);
    project.write("src/a.ts", format!("'{0}'; // {0}\n{1}", "(".repeat(3000), nested(2000)));
    explained(&project);
}
