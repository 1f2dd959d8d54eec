//! What the encoder and the decoder share: the tags, the limit on nesting, and their error.

use serde::de::Error as _;

/// How deep containers, enum variants and `Some`s may nest in a key or a value.
pub const MAX_DEPTH: usize = 256;

/// The first byte of each encoded item.
pub mod tag {
    pub const UNIT: u8 = 0;
    pub const FALSE: u8 = 1;
    pub const TRUE: u8 = 2;
    pub const U8: u8 = 3;
    pub const U16: u8 = 4;
    pub const U32: u8 = 5;
    pub const U64: u8 = 6;
    pub const U128: u8 = 7;
    pub const I8: u8 = 8;
    pub const I16: u8 = 9;
    pub const I32: u8 = 10;
    pub const I64: u8 = 11;
    pub const I128: u8 = 12;
    pub const F32: u8 = 13;
    pub const F64: u8 = 14;
    pub const CHAR: u8 = 15;
    pub const STR: u8 = 16;
    pub const BYTES: u8 = 17;
    pub const NONE: u8 = 18;
    pub const SOME: u8 = 19;
    pub const SEQ: u8 = 20;
    pub const MAP: u8 = 21;
    pub const END: u8 = 22;
    pub const UNIT_VARIANT: u8 = 23;
    pub const VARIANT: u8 = 24;
    pub const TYPE_NAME: u8 = 25;
}

/// Why a value does not encode or decode.
pub type ValueError = serde::de::value::Error;

pub fn too_deep() -> ValueError {
    ValueError::custom(format_args!("it is nested more than {MAX_DEPTH} levels deep"))
}
