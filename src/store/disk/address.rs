//! Where a store's files are.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::store::names;

/// The directory given to `CacheDir::new`, or one made from it by `sub`.
#[derive(Clone, Debug)]
pub struct Folder {
    pub top: Arc<Path>,
    /// The way down from `top`: empty, or ending in a slash.
    pub prefix: String,
}

impl Folder {
    pub fn path(&self) -> PathBuf {
        self.top.join(self.prefix.trim_end_matches('/')).components().collect()
    }

    pub fn file(&self, stem: &str, suffix: &str) -> PathBuf {
        self.top.join([&self.prefix, stem, suffix].concat())
    }

    pub fn sub(&self, name: &str) -> Folder {
        let prefix = [&self.prefix, &names::stem(name), names::SUB, "/"].concat();
        Folder { top: self.top.clone(), prefix }
    }

    /// How many `sub`s lead here.
    pub fn level(&self) -> usize {
        self.prefix.matches('/').count()
    }

    /// Every folder from the top down to this one.
    pub fn chain(&self) -> impl Iterator<Item = Folder> {
        let ends =
            std::iter::once(0).chain(self.prefix.match_indices('/').map(|(slash, _)| slash + 1));
        ends.map(|end| Folder { top: self.top.clone(), prefix: self.prefix[..end].to_owned() })
    }

    pub fn store(&self, stem: &str) -> Address {
        Address::Inside { folder: self.clone(), key: [&self.prefix, stem].concat() }
    }

    /// The store that has this key, under the same top.
    pub fn store_by_key(&self, key: &str) -> Address {
        let stem_start = key.rfind('/').map_or(0, |slash| slash + 1);
        Folder { top: self.top.clone(), prefix: key[..stem_start].to_owned() }
            .store(&key[stem_start..])
    }
}

#[derive(Clone, Debug)]
pub enum Address {
    /// `key` is the folder's prefix and the store's stem.
    Inside {
        folder: Folder,
        key: String,
    },
    Alone(PathBuf),
}

impl Address {
    pub fn record(&self) -> PathBuf {
        self.file(names::RECORD, "")
    }

    pub fn marks(&self) -> PathBuf {
        self.file(names::MARKS, names::ALONE_MARKS)
    }

    pub fn lock(&self) -> PathBuf {
        self.file(names::LOCK, names::ALONE_LOCK)
    }

    /// Only the holder of the lock writes, so one name serves, and a stray one is easy to find.
    pub fn temp(&self) -> PathBuf {
        self.file(names::TEMP, names::ALONE_TEMP)
    }

    /// The store's name within a group.
    pub fn key(&self) -> &str {
        match self {
            Address::Inside { key, .. } => key,
            Address::Alone(_) => "",
        }
    }

    pub fn folder(&self) -> Option<&Folder> {
        match self {
            Address::Inside { folder, .. } => Some(folder),
            Address::Alone(_) => None,
        }
    }

    /// The folders whose groups may hold this store, outermost first.
    pub fn folders(&self) -> impl Iterator<Item = Folder> {
        self.folder().into_iter().flat_map(Folder::chain)
    }

    fn file(&self, inside_suffix: &str, alone_suffix: &str) -> PathBuf {
        match self {
            Address::Inside { folder, key } => folder.top.join([key, inside_suffix].concat()),
            Address::Alone(file) => {
                let mut path = file.clone().into_os_string();
                path.push(alone_suffix);
                path.into()
            }
        }
    }
}
