//! Where places really are, when a directory on the way is a link.

use std::cell::OnceCell;
use std::collections::HashMap;

use crate::platform;
use crate::stamp::ByteList;
use crate::task::{Site, Spec, tree};

/// It asks the system once about each directory.
pub struct Aliases<'a> {
    site: &'a Site,
    specs: &'a [Spec<'a>],
    /// A link in one of these is not followed, since its task may be about to replace it.
    outputs: OnceCell<ByteList>,
    real_dirs: HashMap<&'a [u8], Option<Vec<u8>>>,
}

impl<'a> Aliases<'a> {
    pub fn new(site: &'a Site, specs: &'a [Spec]) -> Aliases<'a> {
        Aliases { site, specs, outputs: OnceCell::new(), real_dirs: HashMap::new() }
    }

    /// The key that `key` has once the links above it are followed, if that is another.
    pub fn of_file(&mut self, key: &'a [u8]) -> Option<Vec<u8>> {
        let parent = tree::parents(key).next_back().filter(|parent| !parent.is_empty())?;
        Some(moved(key, parent, &self.of_dir(parent)?))
    }

    /// As `of_file`, where `dir` itself may be a link too.
    pub fn of_dir(&mut self, dir: &'a [u8]) -> Option<Vec<u8>> {
        if let Some(real) = self.real_dirs.get(dir) {
            return real.clone();
        }
        let above = self.of_file(dir);
        let real = self.target(above.as_deref().unwrap_or(dir)).or(above);
        self.real_dirs.insert(dir, real.clone());
        real
    }

    fn target(&self, link: &[u8]) -> Option<Vec<u8>> {
        let path = self.site.path_of(link);
        let target = path.with_file_name(path.read_link().ok()?);
        let outputs = || tree::sorted(self.specs.iter().flat_map(|spec| spec.outputs.iter()));
        if tree::holder(self.outputs.get_or_init(outputs), link).is_some() {
            return None;
        }
        // Before the first build, a link to an output leads nowhere.
        self.site.key(&platform::canonical_so_far(&target)?).ok()
    }
}

/// The key of what is at or below `from`, when that is called `to`.
pub fn moved(key: &[u8], from: &[u8], to: &[u8]) -> Vec<u8> {
    let rest = if from == b"." { key } else { key.get(from.len() + 1..).unwrap_or_default() };
    match (to, rest) {
        (_, []) => to.to_vec(),
        (b".", _) => rest.to_vec(),
        _ => [to, b"/", rest].concat(),
    }
}
