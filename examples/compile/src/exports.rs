//! What one source says that it exports, before any other is looked at.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use oxc::ast::ast::*;

use crate::layout::is_declaration;

#[derive(Default)]
pub struct Exports {
    /// A name may be declared more than once, as a type and as a value.
    pub names: BTreeMap<String, Vec<Origin>>,
    /// The modules of `export *`.
    pub stars: Vec<Request>,
    /// Whether it may export any name: it does not parse, or has an `export =`.
    pub is_open: bool,
}

#[derive(Clone)]
pub enum Origin {
    Value,
    /// Nothing of it is left at run time.
    Type,
    Imported {
        from: Request,
        name: String,
    },
}

#[derive(Clone)]
pub struct Request {
    pub specifier: String,
    pub only_types: bool,
}

impl Request {
    fn new(specifier: &StringLiteral, only_types: bool) -> Request {
        Request { specifier: specifier.value.to_string(), only_types }
    }
}

impl Origin {
    fn local(is_type: bool) -> Origin {
        if is_type { Origin::Type } else { Origin::Value }
    }
}

impl Exports {
    /// `program` is `None` if the source does not parse.
    pub fn of(program: Option<&Program>, source: &Path) -> Exports {
        let Some(program) = program else { return Exports { is_open: true, ..Exports::default() } };
        let (mut exports, locals) = (Exports::default(), locals_of(program));
        for declaration in program.body.iter().filter_map(Statement::as_module_declaration) {
            exports.add(declaration, &locals);
        }
        if is_declaration(source) {
            exports.names.values_mut().for_each(|origins| *origins = vec![Origin::Type]);
            exports.stars.iter_mut().for_each(|star| star.only_types = true);
        }
        exports
    }

    fn add(&mut self, declaration: &ModuleDeclaration, locals: &Locals) {
        let mut export = |name: &str, origins: &[Origin]| {
            self.names.entry(name.to_owned()).or_default().extend_from_slice(origins);
        };
        let local = |name: &str| locals.get(name).map_or(&[Origin::Value][..], Vec::as_slice);
        match declaration {
            ModuleDeclaration::ExportDeclaration(it) => {
                for name in names_in(&it.declaration) {
                    export(&name, &[Origin::local(is_erased(&it.declaration))]);
                }
            }
            ModuleDeclaration::ExportNamedDeclaration(it) => {
                for each in &it.specifiers {
                    let is_type = it.export_kind.is_type() || each.export_kind.is_type();
                    let origins = if is_type { &[Origin::Type] } else { local(&each.local.name()) };
                    export(&each.exported.name(), origins);
                }
            }
            ModuleDeclaration::ExportFromDeclaration(it) => {
                for each in &it.specifiers {
                    let is_type = it.export_kind.is_type() || each.export_kind.is_type();
                    let (from, name) =
                        (Request::new(&it.source, is_type), each.local.name().to_string());
                    export(&each.exported.name(), &[Origin::Imported { from, name }]);
                }
            }
            ModuleDeclaration::ExportAllDeclaration(it) => match &it.exported {
                Some(name) => export(&name.name(), &[Origin::local(it.export_kind.is_type())]),
                None => self.stars.push(Request::new(&it.source, it.export_kind.is_type())),
            },
            ModuleDeclaration::ExportDefaultDeclaration(it) => match &it.declaration {
                ExportDefaultDeclarationKind::Identifier(name) => {
                    export("default", local(&name.name))
                }
                other => export("default", &[Origin::local(other.is_typescript_syntax())]),
            },
            ModuleDeclaration::TSExportAssignment(_) => self.is_open = true,
            _ => {}
        }
    }
}

/// The top-level names of a source.
type Locals = HashMap<String, Vec<Origin>>;

fn locals_of(program: &Program) -> Locals {
    let mut locals = Locals::new();
    let mut declare = |name: String, origin| locals.entry(name).or_default().push(origin);
    for statement in &program.body {
        if let Statement::ImportDeclaration(import) = statement {
            for each in import.specifiers.iter().flatten() {
                let is_type = import.import_kind.is_type();
                let origin = match imported_name(each) {
                    Some((name, is_a_type)) => Origin::Imported {
                        from: Request::new(&import.source, is_type || is_a_type),
                        name,
                    },
                    None => Origin::local(is_type),
                };
                declare(each.local().name.to_string(), origin);
            }
        } else if let Some(declaration) = declaration_in(statement) {
            for name in names_in(declaration) {
                declare(name, Origin::local(is_erased(declaration)));
            }
        }
    }
    locals
}

/// The name in the other module, and whether it is marked `type`. A namespace import has none.
pub fn imported_name(specifier: &ImportDeclarationSpecifier) -> Option<(String, bool)> {
    match specifier {
        ImportDeclarationSpecifier::ImportSpecifier(it) => {
            Some((it.imported.name().to_string(), it.import_kind.is_type()))
        }
        ImportDeclarationSpecifier::ImportDefaultSpecifier(_) => Some(("default".into(), false)),
        ImportDeclarationSpecifier::ImportNamespaceSpecifier(_) => None,
    }
}

fn declaration_in<'s, 'a>(statement: &'s Statement<'a>) -> Option<&'s Declaration<'a>> {
    match statement {
        Statement::ExportDeclaration(export) => Some(&export.declaration),
        other => other.as_declaration(),
    }
}

fn names_in(declaration: &Declaration) -> Vec<String> {
    let bindings = match declaration {
        Declaration::VariableDeclaration(it) => {
            it.declarations.iter().flat_map(|each| each.id.get_binding_identifiers()).collect()
        }
        other => Vec::from_iter(other.id()),
    };
    bindings.iter().map(|binding| binding.name.to_string()).collect()
}

fn is_erased(declaration: &Declaration) -> bool {
    match declaration {
        Declaration::TSTypeAliasDeclaration(_) | Declaration::TSInterfaceDeclaration(_) => true,
        Declaration::TSNamespaceDeclaration(it) => it.declare || holds_only_types(it),
        other => other.declare(),
    }
}

fn holds_only_types(namespace: &TSNamespaceDeclaration) -> bool {
    match &namespace.body {
        TSNamespaceDeclarationBody::TSNamespaceDeclaration(inner) => holds_only_types(inner),
        TSNamespaceDeclarationBody::TSModuleBlock(block) => {
            block.body.iter().all(|statement| declaration_in(statement).is_some_and(is_erased))
        }
    }
}
