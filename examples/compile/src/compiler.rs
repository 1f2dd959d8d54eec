//! One source to one product, with oxc.

use std::path::{Path, PathBuf};

use anyhow::Result;
use oxc::allocator::Allocator;
use oxc::ast::ast::Program;
use oxc::ast_visit::VisitMut;
use oxc::codegen::Codegen;
use oxc::diagnostics::Diagnostics;
use oxc::parser::Parser;
use oxc::semantic::SemanticBuilder;
use oxc::span::SourceType;
use oxc::transformer::{TransformOptions, Transformer};

use crate::diagnostic::{Diagnostic, Problem};
use crate::exports::Exports;
use crate::imports::Linker;
use crate::layout::is_declaration;
use crate::modules::{Interface, Modules};

pub struct Compiled {
    /// A source with errors has none.
    pub product: Option<PathBuf>,
    pub imported: Vec<PathBuf>,
    /// The files that an import would have led to, had they been there.
    pub not_found: Vec<PathBuf>,
    pub interface: Interface,
    pub diagnostics: Vec<Diagnostic>,
}

/// Fails only if the product cannot be written.
pub fn compile(modules: &Modules, source: &Path) -> Result<Compiled> {
    let (allocator, mut text) = (Allocator::default(), String::new());
    let parsed = parse(&allocator, source, &mut text);
    modules.learn(source, || Exports::of(parsed.as_ref().ok(), source));

    let mut linker = Linker::new(modules, source, &allocator);
    let code = parsed.and_then(|mut program| {
        linker.visit_program(&mut program);
        let code = emit(&allocator, source, program);
        let problems = std::mem::take(&mut linker.problems);
        match code {
            Ok(code) if problems.is_empty() => Ok(code),
            code => Err([problems, code.err().unwrap_or_default()].concat()),
        }
    });
    let Linker { imported, not_found, .. } = linker;

    let (layout, mut product) = (modules.layout, modules.layout.product_of(source));
    match (&code, &product) {
        (Ok(code), Some(product)) => layout.write(product, code)?,
        _ => _ = product.take().map(|product| layout.delete(product)).transpose()?,
    }
    let diagnostics = Diagnostic::all(layout.shown(source), &text, code.err().unwrap_or_default());
    Ok(Compiled { product, imported, not_found, interface: modules.interface(source), diagnostics })
}

/// Reads `source` into `text`, and parses that.
pub fn parse<'a>(
    allocator: &'a Allocator,
    source: &Path,
    text: &'a mut String,
) -> Result<Program<'a>, Vec<Problem>> {
    crate::text::read(source, text)?;
    crate::nesting::check(text).map_err(|problem| vec![problem])?;
    let language = if is_declaration(source) { SourceType::d_ts() } else { SourceType::ts() };
    let parsed = Parser::new(allocator, text, language.with_module(true)).parse();
    unless_errors(&parsed.diagnostics).map(|()| parsed.program)
}

fn emit<'a>(
    allocator: &'a Allocator,
    source: &Path,
    mut program: Program<'a>,
) -> Result<String, Vec<Problem>> {
    let checker = SemanticBuilder::new().with_check_syntax_error(true).with_enum_eval(true);
    let checked = checker.build(&program);
    unless_errors(&checked.diagnostics)?;
    let scoping = checked.semantic.into_scoping();
    let transformer = Transformer::new(allocator, source, &TransformOptions::default());
    unless_errors(&transformer.build_with_scoping(scoping, &mut program).diagnostics)?;
    Ok(Codegen::new().build(&program).code)
}

fn unless_errors(diagnostics: &Diagnostics) -> Result<(), Vec<Problem>> {
    let problems = diagnostics.errors().map(|error| {
        let label = error.labels.iter().find(|label| label.primary()).or(error.labels.first());
        (label.map_or(0, |label| label.offset()), error.message.to_string())
    });
    if diagnostics.has_errors() { Err(problems.collect()) } else { Ok(()) }
}
