//! Checking a source's imports, and making them ones that Node can follow.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use oxc::allocator::Allocator;
use oxc::ast::ast::*;
use oxc::ast_visit::{VisitMut, walk_mut};
use oxc::span::{GetSpan, Span};

use crate::diagnostic::Problem;
use crate::exports::imported_name;
use crate::modules::{Modules, Target};

/// Points each relative import at its product. It also drops exports of imported types, which a
/// compiler that sees one file at a time has to leave in, and on which Node then fails.
pub struct Linker<'m, 'a> {
    modules: &'m Modules<'m>,
    source: &'m Path,
    allocator: &'a Allocator,
    /// The local names of imports that are nothing at run time.
    imported_types: HashSet<String>,
    pub imported: Vec<PathBuf>,
    pub not_found: Vec<PathBuf>,
    pub problems: Vec<Problem>,
}

/// A module, with its specifier as it was written.
type Module<'m> = (&'m Path, String);

impl<'m, 'a> Linker<'m, 'a> {
    pub fn new(modules: &'m Modules, source: &'m Path, allocator: &'a Allocator) -> Self {
        let (imported_types, imported, not_found, problems) = Default::default();
        Linker { modules, source, allocator, imported_types, imported, not_found, problems }
    }

    fn link(&mut self, specifier: &mut StringLiteral<'a>) -> Option<Module<'m>> {
        let written = specifier.value.to_string();
        match self.modules.resolve(self.source, &written, &mut self.not_found) {
            Target::Source(module, of_product) => {
                self.imported.push(module.to_owned());
                (specifier.value, specifier.raw) =
                    (self.allocator.alloc_str(&of_product).into(), None);
                return Some((module, written));
            }
            Target::Missing => self
                .problems
                .push((specifier.span.start, format!("cannot find module {written:?}"))),
            Target::External => {}
        }
        None
    }

    /// Reports a name that is not exported. Gives whether it is only a type.
    fn check(&mut self, (module, written): &Module, name: &str, span: Span) -> bool {
        let meaning = self.modules.meaning(module, name);
        if !meaning.is_exported() {
            self.problems
                .push((span.start, format!("module {written:?} does not export {name:?}")));
        }
        meaning.is_only_a_type()
    }
}

impl<'a> VisitMut<'a> for Linker<'_, 'a> {
    fn visit_program(&mut self, program: &mut Program<'a>) {
        walk_mut::walk_program(self, program);
        // Only now, since an export may come before its import.
        program.body.retain_mut(|statement| match statement {
            Statement::ExportNamedDeclaration(export) => {
                export.specifiers.retain(|each| !self.imported_types.contains(&*each.local.name()));
                true
            }
            Statement::ExportDefaultDeclaration(export) => !matches!(
                &export.declaration,
                ExportDefaultDeclarationKind::Identifier(it) if self.imported_types.contains(&*it.name)
            ),
            _ => true,
        });
    }

    fn visit_import_declaration(&mut self, it: &mut ImportDeclaration<'a>) {
        let Some(module) = self.link(&mut it.source) else { return };
        for each in it.specifiers.iter().flatten() {
            if imported_name(each).is_some_and(|(name, _)| self.check(&module, &name, each.span()))
            {
                self.imported_types.insert(each.local().name.to_string());
            }
        }
    }

    fn visit_export_from_declaration(&mut self, it: &mut ExportFromDeclaration<'a>) {
        let Some(module) = self.link(&mut it.source) else { return };
        for each in &mut it.specifiers {
            if self.check(&module, &each.local.name(), each.span) {
                each.export_kind = ImportOrExportKind::Type;
            }
        }
    }

    fn visit_export_all_declaration(&mut self, it: &mut ExportAllDeclaration<'a>) {
        if self
            .link(&mut it.source)
            .is_some_and(|(module, _)| crate::layout::is_declaration(module))
        {
            it.export_kind = ImportOrExportKind::Type;
        }
    }

    fn visit_import_expression(&mut self, it: &mut ImportExpression<'a>) {
        if let Expression::StringLiteral(specifier) = &mut it.source {
            self.link(specifier);
        }
        walk_mut::walk_import_expression(self, it);
    }

    fn visit_ts_import_type(&mut self, it: &mut TSImportType<'a>) {
        let mut qualifier = it.qualifier.as_ref();
        while let Some(TSImportTypeQualifier::QualifiedName(name)) = qualifier {
            qualifier = Some(&name.left);
        }
        if let Some(module) = self.link(&mut it.source)
            && let Some(TSImportTypeQualifier::Identifier(first)) = qualifier
        {
            self.check(&module, &first.name, first.span);
        }
        walk_mut::walk_ts_import_type(self, it);
    }
}
