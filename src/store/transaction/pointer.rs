//! A pointer: what a store's own file holds while its record is in a group that is not a folder's.
//!
//! Such a group is named after one of its stores, the *founder*. A pointer holds the founder's id.

use crate::error::Result;
use crate::store::disk::address::{self, Address};
use crate::store::disk::{Miss, OpenFile};
use crate::store::record::{self, Kind, Record};

/// A larger file is no pointer, since an id is part of a path.
const MAX_BYTES: u64 = 8 << 10;

/// What a store's own file is.
#[derive(PartialEq, Eq)]
pub enum OwnFile {
    Absent,
    Damaged,
    Record,
    Pointer(String),
}

/// Fails only with [`Miss::Unreadable`]. A large record is not checked.
pub fn peek(address: &Address) -> Result<OwnFile, Miss> {
    let read = || match OpenFile::open(&address.record())? {
        None => Ok(OwnFile::Absent),
        Some(file) if file.length > MAX_BYTES => Ok(OwnFile::Record),
        Some(file) => {
            Ok(founder_in(&Record::read_whole(&file)?).map_or(OwnFile::Record, OwnFile::Pointer))
        }
    };
    read().or_else(|miss| if miss == Miss::Unreadable { Err(miss) } else { Ok(OwnFile::Damaged) })
}

/// The founder that `record` names, if it is a pointer.
pub fn founder_in(record: &Record) -> Option<String> {
    let section = record.sections.first().filter(|_| record.is(Kind::Pointer))?;
    record::unpack::<String>(section).filter(|id| address::is_id(id))
}

pub fn write(address: &Address, founder: &str) -> Result<()> {
    Record::plain(Kind::Pointer, vec![record::pack(founder)])
        .write(&address.record(), &address.temp())
}
