//! All that makes the compiler incremental.

use std::path::{Path, PathBuf};

use anyhow::Result;
use rayon::prelude::*;
use restamp::{Analysis, CacheDir, ChangeReport, Files, Findings, RedoReason, Style};
use restamp::{diff_inputs, last_output};

use crate::compiler::{Compiled, compile};
use crate::diagnostic::Diagnostic;
use crate::layout::Layout;
use crate::modules::Modules;

/// What one run did.
#[derive(Default)]
pub struct Build {
    pub sources: usize,
    pub compiled: Vec<(PathBuf, RedoReason)>,
    pub deleted: Vec<PathBuf>,
    pub diagnostics: Vec<Diagnostic>,
}

pub fn build(layout: &Layout, cache: &Path) -> Result<Build> {
    let cache = CacheDir::new(&layout.root, cache)?.version(env!("CARGO_PKG_VERSION"));
    let sources = Files::new(&layout.src).include("**/*.ts").exclude("**/node_modules").find()?;
    let mut build = Build { sources: sources.len(), ..Build::default() };

    // One transaction, so that the stamps never move on without the analysis that goes with them.
    cache.sub(&layout.name()).transaction(|cache| {
        last_output(&cache.store("analysis"), |last: Option<Analysis>| {
            diff_inputs(&cache.store("sources"), Style::Hash, &sources, |report| {
                update(&last.unwrap_or_default(), report, layout, &mut build)
            })
        })
    })?;
    Ok(build)
}

fn update(
    last: &Analysis,
    report: &ChangeReport,
    layout: &Layout,
    build: &mut Build,
) -> Result<Analysis> {
    let mut redo = last.redo(report)?;
    // These include the sources of a killed run, whose products no analysis has heard of.
    for product in report.removed().iter().filter_map(|source| layout.product_of(source)) {
        build.deleted.extend(layout.delete(product)?);
    }

    let modules = Modules::new(layout, report.checked());
    while let Some(batch) = redo.next_batch() {
        let compiled = batch.par_iter().map(|(source, _)| compile(&modules, source));
        for ((source, _), compiled) in batch.iter().zip(compiled.collect::<Result<Vec<_>>>()?) {
            redo.record(source, findings_of(&compiled))?;
            build.diagnostics.extend(compiled.diagnostics);
        }
        build.compiled.extend(batch);
    }

    let (analysis, stale) = redo.finish()?;
    for product in stale {
        build.deleted.extend(layout.delete(product)?);
    }
    Ok(analysis)
}

fn findings_of(compiled: &Compiled) -> Findings {
    let mut findings = Findings::new();
    // Importers see nothing else, so an edit to a function's body goes no further.
    findings.interface(&compiled.interface);
    compiled.product.iter().for_each(|file| _ = findings.product(file));
    compiled.imported.iter().for_each(|file| _ = findings.reference(file));
    compiled.not_found.iter().for_each(|file| _ = findings.looked_for(file));
    if !compiled.diagnostics.is_empty() {
        findings.failed();
    }
    findings
}
