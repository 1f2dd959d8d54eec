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
        let ends = [0].into_iter().chain(self.prefix.match_indices('/').map(|(at, _)| at + 1));
        ends.map(|end| Folder { top: self.top.clone(), prefix: self.prefix[..end].to_owned() })
    }

    pub fn store(&self, stem: &str) -> Address {
        let id = [&self.prefix, stem].concat();
        Address { stem: self.top.join(&id), folder: Some(self.clone()), id }
    }

    /// The address of the store with this id, anywhere under the same top.
    pub fn store_by_id(&self, id: &str) -> Address {
        let (prefix, stem) = id.split_at(id.rfind('/').map_or(0, |slash| slash + 1));
        Folder { top: self.top.clone(), prefix: prefix.to_owned() }.store(stem)
    }
}

#[derive(Clone, Debug)]
pub struct Address {
    /// What the path of each of the store's files starts with.
    pub stem: PathBuf,
    /// A store from `CacheStore::new` stands alone, and has none.
    pub folder: Option<Folder>,
    /// The path of `stem` below the top, by which groups and transactions know the store.
    pub id: String,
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

    pub fn data(&self) -> PathBuf {
        self.file(names::DATA, names::DATA)
    }

    pub fn lock(&self) -> PathBuf {
        self.file(names::LOCK, names::STANDALONE_LOCK)
    }

    /// The file that a new record is written to and renamed from. Only the holder of the store's
    /// lock writes, so one fixed name is enough, and the next run finds what a killed one left.
    pub fn temp(&self) -> PathBuf {
        self.file(names::TEMP, names::STANDALONE_TEMP)
    }

    fn file(&self, inside_suffix: &str, standalone_suffix: &str) -> PathBuf {
        let mut path = self.stem.clone().into_os_string();
        path.push(if self.folder.is_some() { inside_suffix } else { standalone_suffix });
        path.into()
    }
}

/// Whether text that was read from the disk can be a store's id. An id becomes a path, so one that
/// could lead out of the cache, such as `..`, is damage.
pub fn is_id(text: &str) -> bool {
    text.split('/').all(|name| name.contains('-') && !name.contains(['\\', ':']))
}
