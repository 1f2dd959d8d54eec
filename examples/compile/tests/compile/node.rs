//! These tests need Node.

use std::path::Path;
use std::process::Command;

use restamp::Files;

use crate::common::Project;
use crate::{explained, outcome_of};

fn printed_by_node(project: &Project) -> Vec<String> {
    explained(project);
    let mut node = Command::new("node");
    node.arg(project.path("out/main.js"));
    let outcome = outcome_of(node);
    assert_eq!(outcome.code, 0, "{:#?}", outcome.stderr);
    outcome.stdout
}

#[test]
fn node_runs_the_sample() {
    let (project, sample) = (Project::new(), Path::new(env!("CARGO_MANIFEST_DIR")).join("sample"));
    for file in &Files::new(&sample).include("src").include("package.json").find().unwrap() {
        project.write(file.strip_prefix(&sample).unwrap(), std::fs::read(file).unwrap());
    }
    assert_eq!(
        printed_by_node(&project),
        ["== areas ==", "Circle: 3.14", "Square: 4.00", "total: 7.14"]
    );
}

#[test]
fn a_re_exported_type_is_dropped_and_comes_back_as_a_value() {
    let project = Project::with(&[
        ("package.json", r#"{ "type": "module" }"#),
        ("src/main.ts", "import * as all from './a'; console.log(Object.keys(all).join());"),
        (
            "src/a.ts",
            "export { B }; import { B } from './b'; export { C, D, N } from './b'; export default B; export * from './d';",
        ),
        ("src/b.ts", "export * from './c'; export namespace N { export type T = 1; }"),
        (
            "src/c.ts",
            "export interface B {} export type C = 1; export type D = 1; export const D = 1;",
        ),
        ("src/d.d.ts", "export const ambient: number;"),
    ]);
    assert_eq!(printed_by_node(&project), ["D"]);
    project.write("src/c.ts", "export class B {} export enum C {} export declare const D: 1;");
    assert_eq!(printed_by_node(&project), ["B,C,default"]);
}

#[test]
fn node_finds_modules_with_odd_names() {
    let project = Project::with(&[("package.json", r#"{ "type": "module" }"#)]);
    let names = ["c#", "why?", "100%", "a b", "é", "."];
    for name in names {
        project.write(format!("src/{name}.ts"), format!("console.log('{name}');"));
    }
    project.write("src/main.ts", names.map(|name| format!("import './{name}.js';")).concat());
    assert_eq!(printed_by_node(&project), names);
}
