//! Where an output may be. Everything that restamp deletes or restores passes through here first.

use super::tree::{self, Flat};
use super::{Site, Spec};
use crate::error::Result;
use crate::platform::{self, FileKind};
use crate::stamp::{ByteList, Snapshot};
use crate::store::names;

const LEADS_OUTSIDE: &str = "a link on the way leads outside the project's root";

/// Why no task may own `key`, going by its name alone.
pub fn objection(key: &[u8], caches: &[Vec<u8>]) -> Option<&'static str> {
    let names = || key.split(|&byte| byte == b'/');
    Some(match () {
        _ if key == b"." => "it is the project's root",
        _ if platform::is_absolute(key) || !platform::is_plain(key) => {
            "it lies outside the project's root"
        }
        _ if key.contains(&0) || !platform::representable(key) => "no file can have that name",
        _ if names().any(|name| name.eq_ignore_ascii_case(b".git")) => "`.git` is git's own",
        _ if names().any(|name| names::suffix_of(name).is_some()) => "it is restamp's own",
        _ if caches.iter().any(|cache| tree::is_within(cache, key)) => "it holds the cache",
        _ => return None,
    })
}

/// Judges places by what is on disk now.
pub struct Bounds<'a> {
    site: &'a Site,
    /// The cache's directories, as spelled and as they resolve.
    caches: Vec<Vec<u8>>,
    /// The last parent that was found to have no link on its way.
    plain_parent: Vec<u8>,
}

impl<'a> Bounds<'a> {
    pub fn new(site: &'a Site) -> Bounds<'a> {
        let resolved = site.cache.directories().filter_map(platform::canonical_so_far);
        let resolved = resolved.filter_map(|dir| site.key(&dir).ok());
        let caches = resolved.chain(site.cache_keys.iter().cloned()).collect();
        Bounds { site, caches, plain_parent: Vec::new() }
    }

    /// Checks the outputs and areas that a task names up front.
    pub fn check_declared(&mut self, spec: &Spec, recorded: &Snapshot) -> Result<()> {
        for key in spec.outputs.iter() {
            let real = self.resolve(key).map_err(|why| spec.bad_output(key, why))?;
            spec.check_output(&real, &self.caches)?;
            let is_recorded = |index| recorded.listed.stamp(index).stat.kind == FileKind::Symlink;
            if self.kind(key) == FileKind::Symlink
                && !recorded.listed.paths.find(key).is_some_and(is_recorded)
                && platform::canonical(&self.site.path_of(key))
                    .is_ok_and(|target| !target.starts_with(self.site.base()))
            {
                return Err(
                    spec.bad_output(key, "it is a link that leads outside the project's root")
                );
            }
        }
        for area in spec.areas.iter() {
            let real = self.resolve(area).map_err(|why| spec.bad_output(area, why))?;
            if let Some(why) = objection(&real, &[]) {
                return Err(spec.bad_output(area, why));
            }
            if !matches!(self.kind(area), FileKind::Dir | FileKind::Missing) {
                return Err(spec.bad_output(area, "an area must be a directory, and not a link"));
            }
        }
        Ok(())
    }

    /// Refuses an input that is one of the outputs by way of a link.
    pub fn check_linked_inputs(&mut self, spec: &Spec, inputs: &Snapshot) -> Result<()> {
        for (key, stamp) in Flat::of(inputs).0 {
            let real = match stamp.stat.kind {
                FileKind::File | FileKind::Dir if stamp.symlink_digest != 0 => {
                    let target = platform::canonical(&self.site.path_of(key)).ok();
                    target.and_then(|target| self.site.key(&target).ok())
                }
                _ => self.resolve(key).ok(),
            };
            if let Some(real) = real.filter(|real| tree::holder(&spec.outputs, real).is_some()) {
                return Err(spec.reads_own_output(&real));
            }
        }
        Ok(())
    }

    /// Checks an output that a closure or a stored entry names. What is in its way is no objection
    /// if it is one of `replaced`.
    pub fn check_in_area(&mut self, spec: &Spec, key: &[u8], replaced: &ByteList) -> Result<()> {
        spec.check_output(key, &self.caches)?;
        let area = spec.area_of(key).ok_or_else(|| spec.in_no_area(key))?;
        let key = tree::holder(replaced, key).map_or(key, |index| replaced.get(index));
        let real = self.resolve(key).map_err(|why| spec.bad_output(key, why))?;
        if real == key {
            return Ok(());
        }
        let mut inside = tree::parents(key).filter(|parent| parent.len() >= area.len());
        if inside.any(|parent| self.kind(parent) == FileKind::Symlink) {
            return Err(spec.bad_output(key, "the way to it goes through a link"));
        }
        spec.check_output(&real, &self.caches)
    }

    /// Whether an output that an earlier run recorded may still be touched.
    pub fn allows(&mut self, key: &[u8]) -> bool {
        objection(key, &self.caches).is_none()
            && self.resolve(key).is_ok_and(|real| objection(&real, &self.caches).is_none())
    }

    /// The key that `key` has once the links above it are followed.
    fn resolve(&mut self, key: &[u8]) -> Result<Vec<u8>, &'static str> {
        let Some(parent) = tree::parents(key).next_back() else { return Ok(key.to_vec()) };
        if parent == self.plain_parent {
            return Ok(key.to_vec());
        }
        let Some(link) = tree::parents(key).rfind(|up| self.kind(up) == FileKind::Symlink) else {
            parent.clone_into(&mut self.plain_parent);
            return Ok(key.to_vec());
        };
        let target = platform::canonical(&self.site.path_of(link))
            .map_err(|_| "a link on the way leads nowhere")?;
        let inside = target.strip_prefix(self.site.base()).map_err(|_| LEADS_OUTSIDE)?;
        let real = inside.join(platform::as_path(&key[link.len() + 1..]));
        Ok(platform::slash_bytes(&real).into_owned())
    }

    fn kind(&self, key: &[u8]) -> FileKind {
        platform::lstat(&self.site.path_of(key)).map_or(FileKind::Missing, |stat| stat.kind)
    }
}
