//! Test code that has to live inside the crate. None of it is in a release build.
//!
//! `fuzzing` holds the bodies of the targets in `fuzz/`, which call private decoders. `pages` runs
//! the snippets of the README and the manual as doc tests.

#[cfg(all(feature = "_test-hooks", debug_assertions))]
#[doc(hidden)]
pub mod fuzzing;
#[cfg(doctest)]
mod pages;
