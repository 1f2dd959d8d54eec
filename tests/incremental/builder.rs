//! A toy compiler on `Analysis`. It makes `out/NAME` from each `src/NAME`, word by word:
//!
//! | word | meaning |
//! | --- | --- |
//! | `@name` | refers to `src/name`, or looks for it |
//! | `+name` | also makes `out/name` |
//! | `=text` | is its interface |
//! | `fail` | is recorded as failed |
//! | `skip` | is not recorded |

use std::path::Path;
use std::{fs, io};

use restamp::{Analysis, ChangeReport, Files, Findings, Redo, Style, diff_inputs, last_output};

use crate::common::Project;

pub fn project_of(sources: &[(&str, &str)]) -> Project {
    let project = Project::new();
    project.mkdir("src");
    sources.iter().for_each(|(name, text)| edit(&project, name, text));
    project
}

pub fn edit(project: &Project, name: &str, text: &str) {
    project.write(format!("src/{name}"), text);
}

pub fn name_of(source: &Path) -> String {
    source.file_name().unwrap().to_string_lossy().into_owned()
}

pub fn compile(project: &Project, source: &Path) -> Option<Findings> {
    let (text, mut findings) = (fs::read_to_string(source).unwrap(), Findings::new());
    findings.product(project.write(Path::new("out").join(source.file_name().unwrap()), &text));
    for word in text.split_whitespace() {
        match word.split_at(1) {
            ("@", name) if source.with_file_name(name).exists() => {
                findings.reference(source.with_file_name(name))
            }
            ("@", name) => findings.looked_for(source.with_file_name(name)),
            ("+", name) => findings.product(project.write(format!("out/{name}"), &text)),
            ("=", interface) => findings.interface(interface),
            _ if word == "fail" => findings.failed(),
            _ if word == "skip" => return None,
            _ => continue,
        };
    }
    Some(findings)
}

/// One build, in which `drive` takes the sources. Gives the analysis and the deleted products.
pub fn build_with(
    project: &Project,
    drive: impl FnOnce(&mut Redo) -> io::Result<()>,
) -> io::Result<(Analysis, Vec<String>)> {
    let (sources, mut deleted) = (Files::new(project.path("src")).find()?, Vec::new());
    let analysis = project.cache().transaction(|cache| {
        last_output(&cache.store("analysis"), |last: Option<Analysis>| {
            let work = |report: &ChangeReport| -> io::Result<_> {
                let mut redo = last.unwrap_or_default().redo(report)?;
                drive(&mut redo)?;
                let (analysis, stale) = redo.finish()?;
                stale.iter().for_each(|product| project.remove(product));
                deleted = project.names(stale);
                Ok(analysis)
            };
            diff_inputs(&cache.store("sources"), Style::Hash, &sources, work)
        })
    })?;
    Ok((analysis, deleted))
}

/// Compiles all that is due, and gives "NAME: REASON" for each source in turn.
pub fn drain(project: &Project, redo: &mut Redo) -> Vec<String> {
    let mut log = Vec::new();
    while let Some(batch) = redo.next_batch() {
        for (source, reason) in batch {
            log.push(format!("{}: {reason}", name_of(&source)));
            if let Some(findings) = compile(project, &source) {
                redo.record(source, findings).unwrap();
            }
        }
    }
    log
}

/// As [`drain`], in the form that [`build_with`] takes.
pub fn compile_all(project: &Project, redo: &mut Redo) -> io::Result<()> {
    drain(project, redo);
    Ok(())
}

/// What [`drain`] gives, then "deleted PATH" for each stale product.
pub fn explained(project: &Project) -> Vec<String> {
    let mut log = Vec::new();
    let drive = |redo: &mut Redo| {
        log = drain(project, redo);
        Ok(())
    };
    let (_, deleted) = build_with(project, drive).unwrap();
    log.extend(deleted.iter().map(|product| format!("deleted {product}")));
    log
}

/// The names of the redone sources, sorted and joined by spaces.
pub fn redone(project: &Project) -> String {
    let log = explained(project);
    let mut names: Vec<_> = log.iter().filter_map(|line| Some(line.split_once(':')?.0)).collect();
    names.sort();
    names.join(" ")
}

/// A project after its first build.
pub fn built(sources: &[(&str, &str)]) -> Project {
    let project = project_of(sources);
    assert_eq!(redone(&project).split_whitespace().count(), sources.len());
    project
}
