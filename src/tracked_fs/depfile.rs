//! Parsing a depfile: the Makefile rules in which gcc, clang and rustc list what they read.
//!
//! The parser follows what those programs write, not all that make reads. rustc escapes only
//! spaces, so a lone `$`, and a `#` inside a name, stand for themselves.
//!
//! For C++ modules gcc adds rules about names that are no files, and lists the imports in the
//! variable `CXX_IMPORTS`.

use crate::platform;

/// What a warning says of a prerequisite that is not there.
pub const ABSENT: &str = "a file that does not exist. If the compiler ran in another directory, \
                          run it in this one, or call `depfile_in`. A space in a name must be \
                          escaped, and a compiled module must be in gcm.cache";

/// What a compiler read.
#[derive(Debug, Default)]
pub struct Depfile {
    /// The prerequisites of all rules, less those in `optional`.
    pub prerequisites: Vec<Vec<u8>>,
    /// Names that count only if there is such a file: phony targets, and the names of modules.
    pub optional: Vec<Vec<u8>>,
    /// The environment variables in rustc's `# env-dep:` comments.
    pub variables: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
#[error("line {line}: {problem}")]
pub struct Malformed {
    /// Counted from 1.
    pub line: usize,
    problem: &'static str,
}

pub fn parse(text: &[u8]) -> Result<Depfile, Malformed> {
    let text = text.strip_prefix(b"\xef\xbb\xbf").unwrap_or(text);
    let mut depfile = Depfile::default();
    let mut words = Vec::new();
    // The line on which a rule began, while a backslash continues it.
    let mut rule_start = None;
    let mut last_line = 1;
    let mut has_rule = false;
    for (line, number) in text.split_inclusive(|&byte| byte == b'\n').zip(1..) {
        let line = line.strip_suffix(b"\n").unwrap_or(line);
        let line = line.strip_suffix(b"\r").unwrap_or(line);
        last_line = number;
        if line.contains(&0) || !platform::representable(line) {
            return Err(Malformed { line: number, problem: "it is not text" });
        }
        if let Some(comment) = line.strip_prefix(b"#").filter(|_| rule_start.is_none()) {
            depfile.variables.extend(variable_in(comment));
            continue;
        }
        let continued = line.strip_suffix(b"\\");
        words.extend(words_of(continued.unwrap_or(line)));
        let start = *rule_start.get_or_insert(number);
        if continued.is_none() {
            let is_rule = depfile.add_line(std::mem::take(&mut words));
            has_rule |= is_rule.map_err(|problem| Malformed { line: start, problem })?;
            rule_start = None;
        }
    }
    if rule_start.is_some() {
        return Err(Malformed { line: last_line, problem: "the file ends in a continued line" });
    }
    if !has_rule {
        return Err(Malformed { line: last_line, problem: "there is no rule" });
    }
    depfile.prerequisites.retain(|name| !depfile.optional.contains(name));
    Ok(depfile)
}

impl Depfile {
    /// Takes in the words of a line and its continuations, and tells whether they are a rule.
    fn add_line(&mut self, words: Vec<Word>) -> Result<bool, &'static str> {
        match &words[..] {
            [] => return Ok(false),
            [variable, sign, imports @ ..]
                if variable.name == b"CXX_IMPORTS" && sign.name == b"+=" =>
            {
                self.optional.extend(imports.iter().map(|it| it.name.clone()));
                self.prerequisites.extend(imports.iter().map(|it| compiled_module(&it.name)));
                return Ok(false);
            }
            [target, ..] if target.name == b".PHONY:" => {
                self.optional.extend(prerequisites_in(words)?)
            }
            _ => self.prerequisites.extend(prerequisites_in(words)?),
        }
        Ok(true)
    }
}

/// Where gcc keeps the module that it calls `import`, unless it was given a module mapper.
fn compiled_module(import: &[u8]) -> Vec<u8> {
    let import = String::from_utf8_lossy(import);
    let name = import.rsplit_once(".c++").map_or(&*import, |(name, _)| name);
    // A header is named by its path, in which commas stand for the dots of `.` and `..`.
    let parts = name.split('/').map(|part| match part {
        "." | ".." => part.replace('.', ","),
        _ if name.contains('/') => part.to_owned(),
        _ => part.replace(':', "-"),
    });
    format!("gcm.cache/{}.gcm", Vec::from_iter(parts).join("/")).into_bytes()
}

fn variable_in(comment: &[u8]) -> Option<String> {
    let setting = str::from_utf8(comment).ok()?.strip_prefix(" env-dep:")?;
    setting.split('=').next().map(String::from)
}

struct Word {
    name: Vec<u8>,
    /// Where the colons are that no backslash escapes.
    colons: Vec<usize>,
}

/// The words of one line, up to a comment, with their escapes undone.
fn words_of(mut rest: &[u8]) -> impl Iterator<Item = Word> {
    std::iter::from_fn(move || {
        rest = rest.trim_ascii_start();
        let is_over = matches!(rest, [] | [b'#'] | [b'#', b' ' | b'\t', ..]);
        (!is_over).then(|| next_word(&mut rest))
    })
}

fn next_word(rest: &mut &[u8]) -> Word {
    let mut word = Word { name: Vec::new(), colons: Vec::new() };
    loop {
        let backslashes = rest.iter().take_while(|&&byte| byte == b'\\').count();
        let (kept_backslashes, after) = match &rest[backslashes..] {
            // gcc doubles the backslashes that come before a space in a name, and adds one.
            [b' ' | b'\t', ..] if backslashes % 2 == 1 => (backslashes / 2, &rest[backslashes..]),
            [b'#' | b':', ..] if backslashes > 0 => (backslashes - 1, &rest[backslashes..]),
            [b'$', b'$', ..] => (backslashes, &rest[backslashes + 1..]),
            [b':', ..] => {
                word.colons.push(word.name.len());
                (0, *rest)
            }
            [byte, ..] if !byte.is_ascii_whitespace() => (backslashes, &rest[backslashes..]),
            end => {
                word.name.extend_from_slice(&rest[..backslashes]);
                *rest = end;
                return word;
            }
        };
        word.name.extend_from_slice(&rest[..kept_backslashes]);
        word.name.push(after[0]);
        *rest = &after[1..];
    }
}

/// The names after the colon of one rule.
fn prerequisites_in(mut words: Vec<Word>) -> Result<Vec<Vec<u8>>, &'static str> {
    let ends_word = |word: &Word, colon: usize| colon + 1 == word.name.len();
    let is_drive = |word: &Word, colon: usize| colon == 1 && matches!(word.name[2], b'/' | b'\\');
    let colons = || {
        let words = words.iter().enumerate();
        words.flat_map(|(index, word)| word.colons.iter().map(move |&colon| (index, colon)))
    };
    // Compilers write a space after the colon. A colon inside a word may be part of a name.
    let (index, colon) = colons()
        .find(|&(index, colon)| ends_word(&words[index], colon))
        .or_else(|| colons().find(|&(index, colon)| !is_drive(&words[index], colon)))
        .ok_or("a rule has no colon")?;
    if (index, colon) == (0, 0) {
        return Err("a rule has no target");
    }
    words[index].name.drain(..=colon);
    let names = words.drain(index..).map(|word| word.name);
    Ok(names.filter(|name| !name.is_empty() && name != b"|").collect())
}
