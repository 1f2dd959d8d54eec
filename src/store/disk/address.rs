//! Where a store's files are.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::names;

/// The directory given to `CacheDir::new`, or one made from it by `sub`.
#[derive(Clone, Debug)]
pub struct Folder {
    pub top: Arc<Path>,
    /// The path from `top` to this folder. It is empty or ends in a slash.
    pub prefix: String,
}

impl Folder {
    pub fn path(&self) -> PathBuf {
        self.top.join(self.prefix.trim_end_matches('/')).components().collect()
    }

    pub fn file(&self, stem: &str, suffix: &str) -> PathBuf {
        self.top.join([&self.prefix, stem, suffix].concat())
    }

    /// The lock that a tracker shares and a transaction holds alone. Each depth of nested
    /// transactions has its own, since the enclosing transaction holds that of the depth before.
    pub fn lock(&self, depth: usize) -> PathBuf {
        self.file(&format!("depth{depth}"), names::LOCK)
    }

    /// The lock for writing the files that the folder's stores share: its groups and its tags. The
    /// holder acquires no other lock, so a wait for it is brief and cannot deadlock.
    pub fn write_lock(&self) -> PathBuf {
        self.file("folder", names::LOCK)
    }

    /// The temporary file of the holder of [`Folder::write_lock`].
    pub fn temp(&self) -> PathBuf {
        self.file("folder", names::TEMP)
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
        Address::Inside { folder: self.clone(), id: [&self.prefix, stem].concat() }
    }

    /// The address of the store with this id, anywhere under the same top.
    pub fn store_by_id(&self, id: &str) -> Address {
        let stem_start = id.rfind('/').map_or(0, |slash| slash + 1);
        Folder { top: self.top.clone(), prefix: id[..stem_start].to_owned() }
            .store(&id[stem_start..])
    }
}

#[derive(Clone, Debug)]
pub enum Address {
    /// A store of a `CacheDir`. Its `id` is the folder's prefix followed by the store's stem.
    Inside { folder: Folder, id: String },
    /// A store from `CacheStore::new`, with the path of its record.
    Standalone(PathBuf),
}

impl Address {
    pub fn record(&self) -> PathBuf {
        self.file(names::RECORD, "")
    }

    pub fn marks(&self) -> PathBuf {
        self.file(names::MARKS, names::STANDALONE_MARKS)
    }

    pub fn journal(&self) -> PathBuf {
        self.file(names::JOURNAL, names::STANDALONE_JOURNAL)
    }

    pub fn lock(&self) -> PathBuf {
        self.file(names::LOCK, names::STANDALONE_LOCK)
    }

    /// The file that a new record is written to before it is renamed. Only the holder of the
    /// store's lock writes, so one fixed name is enough, and the next run finds what a killed one
    /// left.
    pub fn temp(&self) -> PathBuf {
        self.file(names::TEMP, names::STANDALONE_TEMP)
    }

    /// The id by which a group or a transaction knows this store.
    pub fn id(&self) -> &str {
        match self {
            Address::Inside { id, .. } => id,
            Address::Standalone(_) => "",
        }
    }

    pub fn folder(&self) -> Option<&Folder> {
        match self {
            Address::Inside { folder, .. } => Some(folder),
            Address::Standalone(_) => None,
        }
    }

    /// The folders whose groups may hold this store, outermost first.
    pub fn folders(&self) -> impl Iterator<Item = Folder> {
        self.folder().into_iter().flat_map(Folder::chain)
    }

    fn file(&self, inside_suffix: &str, standalone_suffix: &str) -> PathBuf {
        match self {
            Address::Inside { folder, id } => folder.top.join([id, inside_suffix].concat()),
            Address::Standalone(file) => {
                let mut path = file.clone().into_os_string();
                path.push(standalone_suffix);
                path.into()
            }
        }
    }
}

/// Whether text that was read from the disk can be a store's id. An id becomes a path, so one that
/// could lead out of the cache, such as `..`, is damage.
pub fn is_id(text: &str) -> bool {
    text.split('/').all(|name| name.contains('-') && !name.contains(['\\', ':']))
}
