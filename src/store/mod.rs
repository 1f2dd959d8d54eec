//! Framed records on disk: atomic replacement, locks, in-flight marks and transactions.

mod cache_dir;
mod cache_store;
mod clear;
pub mod disk;
mod executable;
pub mod lock;
mod locked_record;
pub mod record;
mod settings;
mod transaction;

pub use cache_dir::CacheDir;
pub use cache_store::CacheStore;
use disk::address;
pub use disk::{Miss, names, tags};
pub use executable::executable_hash;
pub use lock::Access;
pub use locked_record::LockedRecord;
pub use record::Kind;
use record::marks;
pub use settings::Root;
use transaction::{group, location};
