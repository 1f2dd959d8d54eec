//! Framed records on disk: atomic replacement, locks, in-flight marks and transactions.

mod address;
mod cache_dir;
mod cache_store;
mod clear;
pub mod disk;
mod executable;
mod group;
mod homes;
pub mod lock;
mod marks;
mod miss;
pub mod names;
pub mod record;
mod settings;
mod slot;
pub mod tags;
mod transaction;

pub use cache_dir::CacheDir;
pub use cache_store::CacheStore;
pub use executable::executable_hash;
pub use lock::Access;
pub use miss::Miss;
pub use record::Kind;
pub use settings::Root;
pub use slot::Slot;
