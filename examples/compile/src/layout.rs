//! Where the sources and the products are, and changing the products on disk.

use std::io::ErrorKind::{IsADirectory, NotADirectory, NotFound};
use std::path::{Path, PathBuf};
use std::sync::RwLock;
use std::{fs, io};

use anyhow::{Context, Result, ensure};

pub struct Layout {
    /// The nearest directory that holds both of the others, so that they can move together.
    pub root: PathBuf,
    pub src: PathBuf,
    out: PathBuf,
    /// `src` and `out` as the user spelled them.
    spelled: [PathBuf; 2],
    /// Keeps one thread from removing an empty directory that another is about to write in.
    directories: RwLock<()>,
}

impl Layout {
    pub fn new(src: &Path, out: &Path) -> Result<Layout> {
        let spelled = [src, out].map(Path::to_owned);
        let cannot = |action: &str, path: &Path| format!("cannot {action} {}", path.display());
        let src = src.canonicalize().with_context(|| cannot("read", src))?;
        ensure!(src.is_dir(), "{}: it is not a directory", cannot("compile", &spelled[0]));
        let made = fs::create_dir_all(out).and_then(|()| out.canonicalize());
        let out = made.with_context(|| cannot("make the directory", out))?;
        ensure!(
            out != src,
            "{}: it is the sources' directory, where a product could replace a file of yours",
            cannot("compile into", &spelled[1])
        );
        let root = src.ancestors().find(|above| out.starts_with(above)).unwrap_or(&src).to_owned();
        Ok(Layout { root, src, out, spelled, directories: RwLock::default() })
    }

    /// Tells this build from others that share its cache.
    pub fn name(&self) -> String {
        format!(
            "{:?}",
            [&self.src, &self.out].map(|dir| dir.strip_prefix(&self.root).unwrap_or(dir))
        )
    }

    /// A source or product, below its directory as the user spelled that.
    pub fn shown(&self, file: &Path) -> PathBuf {
        let mut places = [&self.src, &self.out].into_iter().zip(&self.spelled);
        let respelled =
            places.find_map(|(dir, spelled)| Some(spelled.join(file.strip_prefix(dir).ok()?)));
        respelled.unwrap_or_else(|| file.to_owned())
    }

    /// A declaration file has none.
    pub fn product_of(&self, source: &Path) -> Option<PathBuf> {
        let below = source.strip_prefix(&self.src).ok().filter(|_| !is_declaration(source))?;
        // `with_extension` would turn the name `..ts` into `..`.
        let mut product = self.out.join(below);
        product.set_extension("js");
        Some(product)
    }

    /// Leaves a product alone if it already has these bytes, so that nothing downstream reruns.
    pub fn write(&self, product: &Path, code: &str) -> Result<()> {
        let is_file = product.symlink_metadata().is_ok_and(|metadata| metadata.is_file());
        if is_file && fs::read(product).is_ok_and(|old| old == code.as_bytes()) {
            return Ok(());
        }
        let write = || {
            // Never through a link, which could lead to a source.
            remove_file(product)?;
            let _in_use = self.directories.read();
            product.parent().map_or(Ok(()), fs::create_dir_all)?;
            fs::write(product, code)
        };
        write().with_context(|| format!("cannot write {}", self.shown(product).display()))
    }

    /// Deletes a product and the directories that this empties. Gives it back if it was there.
    pub fn delete(&self, product: PathBuf) -> Result<Option<PathBuf>> {
        let was_there = remove_file(&product)
            .with_context(|| format!("cannot delete {}", self.shown(&product).display()))?;
        let above = product.ancestors().skip(1);
        let mut ours = above.take_while(|dir| *dir != self.out && !self.src.starts_with(dir));
        let _alone = self.directories.write();
        let _ = ours.try_for_each(fs::remove_dir);
        Ok(was_there.then_some(product))
    }
}

pub fn is_declaration(source: &Path) -> bool {
    source.as_os_str().as_encoded_bytes().ends_with(b".d.ts")
}

/// Whether there was a file to remove.
fn remove_file(file: &Path) -> io::Result<bool> {
    match fs::remove_file(file) {
        Err(error) if matches!(error.kind(), NotFound | NotADirectory | IsADirectory) => Ok(false),
        outcome => outcome.map(|()| true),
    }
}
