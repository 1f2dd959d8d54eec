//! The serializer for keys and stored values.

use serde::ser::{self, Serialize};

use super::format::{MAX_DEPTH, ValueError, tag, too_deep};

type Encoded = Result<(), ValueError>;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    /// Includes the names of types, so that `Feet(1)` and `Metres(1)` differ.
    Key,
    Value,
}

pub(super) struct Encoder {
    out: Vec<u8>,
    purpose: Purpose,
    depth: usize,
}

impl Encoder {
    pub fn run<T: Serialize + ?Sized>(value: &T, purpose: Purpose) -> Result<Vec<u8>, ValueError> {
        let mut encoder = Encoder { out: Vec::with_capacity(64), purpose, depth: 0 };
        value.serialize(&mut encoder)?;
        Ok(encoder.out)
    }

    fn tag(&mut self, tag: u8) {
        self.out.push(tag);
    }

    fn number(&mut self, tag: u8, mut number: u128) {
        self.tag(tag);
        while number >= 0x80 {
            self.out.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.out.push(number as u8);
    }

    fn signed(&mut self, tag: u8, number: i128) {
        self.number(tag, ((number << 1) ^ (number >> 127)) as u128);
    }

    fn text(&mut self, tag: u8, bytes: &[u8]) {
        self.number(tag, bytes.len() as u128);
        self.out.extend_from_slice(bytes);
    }

    fn type_name(&mut self, name: &str) -> &mut Encoder {
        if self.purpose == Purpose::Key {
            self.text(tag::TYPE_NAME, name.as_bytes());
        }
        self
    }

    fn variant(&mut self, name: &str, variant: &str) -> &mut Encoder {
        self.type_name(name).text(tag::VARIANT, variant.as_bytes());
        self
    }

    fn descend(&mut self) -> Encoded {
        self.depth += 1;
        if self.depth > MAX_DEPTH { Err(too_deep()) } else { Ok(()) }
    }

    fn nested<T: Serialize + ?Sized>(&mut self, value: &T) -> Encoded {
        self.descend()?;
        value.serialize(&mut *self)?;
        self.depth -= 1;
        Ok(())
    }

    fn open(&mut self, tag: u8) -> Result<&mut Encoder, ValueError> {
        self.tag(tag);
        self.descend()?;
        Ok(self)
    }

    fn close(&mut self) -> Encoded {
        self.tag(tag::END);
        self.depth -= 1;
        Ok(())
    }

    fn collect<I: IntoIterator>(
        &mut self,
        tag: u8,
        items: I,
        mut write: impl FnMut(&mut Encoder, I::Item) -> Encoded,
    ) -> Encoded {
        self.open(tag)?;
        if !has_random_order(std::any::type_name::<I>()) {
            items.into_iter().try_for_each(|item| write(self, item))?;
            return self.close();
        }
        let first = self.out.len();
        let mut ranges = Vec::new();
        for item in items {
            let start = self.out.len() - first;
            write(self, item)?;
            ranges.push(start..self.out.len() - first);
        }
        let encoded = self.out.split_off(first);
        ranges.sort_unstable_by_key(|range| &encoded[range.clone()]);
        ranges.into_iter().for_each(|range| self.out.extend_from_slice(&encoded[range]));
        self.close()
    }
}

/// Serde does not say that a collection is hashed. But a collection passes itself to `collect_map`
/// or `collect_seq`, where its type's name can be read. Only types known to be hashed are sorted,
/// since sorting an ordered collection would make different keys equal.
fn has_random_order(type_name: &str) -> bool {
    const HASHED: [&str; 3] = ["std::collections::hash::", "hashbrown::map::", "hashbrown::set::"];
    HASHED.iter().any(|module| type_name.trim_start_matches('&').starts_with(module))
}

/// Each row gives a method of `Serializer`, and the call of the encoder that writes its value.
macro_rules! scalars {
    ($($method:ident($($value:ident: $type:ty)?) => $write:ident($($argument:expr),*);)*) => {$(
        fn $method(self, $($value: $type)?) -> Encoded {
            self.$write($($argument),*);
            Ok(())
        }
    )*};
}

// The format stays human-readable, because serde's buffer for `untagged` and `flatten` always
// claims to be. Otherwise a type with two forms, such as `IpAddr`, would not read back there.
impl ser::Serializer for &mut Encoder {
    type Ok = ();
    type Error = ValueError;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeMap = Self;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    scalars! {
        serialize_unit() => tag(tag::UNIT);
        serialize_none() => tag(tag::NONE);
        serialize_bool(value: bool) => tag(if value { tag::TRUE } else { tag::FALSE });
        serialize_u8(value: u8) => number(tag::U8, value.into());
        serialize_u16(value: u16) => number(tag::U16, value.into());
        serialize_u32(value: u32) => number(tag::U32, value.into());
        serialize_u64(value: u64) => number(tag::U64, value.into());
        serialize_u128(value: u128) => number(tag::U128, value);
        serialize_i8(value: i8) => signed(tag::I8, value.into());
        serialize_i16(value: i16) => signed(tag::I16, value.into());
        serialize_i32(value: i32) => signed(tag::I32, value.into());
        serialize_i64(value: i64) => signed(tag::I64, value.into());
        serialize_i128(value: i128) => signed(tag::I128, value);
        serialize_f32(value: f32) => number(tag::F32, value.to_bits().into());
        serialize_f64(value: f64) => number(tag::F64, value.to_bits().into());
        serialize_char(value: char) => number(tag::CHAR, value.into());
        serialize_str(value: &str) => text(tag::STR, value.as_bytes());
        serialize_bytes(value: &[u8]) => text(tag::BYTES, value);
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Encoded {
        self.tag(tag::SOME);
        self.nested(value)
    }

    fn serialize_unit_struct(self, name: &'static str) -> Encoded {
        self.type_name(name).serialize_unit()
    }

    fn serialize_unit_variant(self, name: &'static str, _: u32, variant: &'static str) -> Encoded {
        self.type_name(name).text(tag::UNIT_VARIANT, variant.as_bytes());
        Ok(())
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        name: &'static str,
        value: &T,
    ) -> Encoded {
        value.serialize(self.type_name(name))
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        name: &'static str,
        _: u32,
        variant: &'static str,
        value: &T,
    ) -> Encoded {
        self.variant(name, variant).nested(value)
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Self, ValueError> {
        self.open(tag::SEQ)
    }

    fn serialize_tuple(self, _: usize) -> Result<Self, ValueError> {
        self.open(tag::SEQ)
    }

    fn serialize_tuple_struct(self, name: &'static str, _: usize) -> Result<Self, ValueError> {
        self.type_name(name).open(tag::SEQ)
    }

    fn serialize_tuple_variant(
        self,
        name: &'static str,
        _: u32,
        variant: &'static str,
        _: usize,
    ) -> Result<Self, ValueError> {
        self.variant(name, variant).descend()?;
        self.open(tag::SEQ)
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Self, ValueError> {
        self.open(tag::MAP)
    }

    fn serialize_struct(self, name: &'static str, _: usize) -> Result<Self, ValueError> {
        self.type_name(name).open(tag::MAP)
    }

    fn serialize_struct_variant(
        self,
        name: &'static str,
        _: u32,
        variant: &'static str,
        _: usize,
    ) -> Result<Self, ValueError> {
        self.variant(name, variant).descend()?;
        self.open(tag::MAP)
    }

    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, items: I) -> Encoded {
        self.collect(tag::SEQ, items, |encoder, item| item.serialize(encoder))
    }

    fn collect_map<K: Serialize, V: Serialize, I: IntoIterator<Item = (K, V)>>(
        self,
        entries: I,
    ) -> Encoded {
        self.collect(tag::MAP, entries, |encoder, (key, value)| {
            key.serialize(&mut *encoder)?;
            value.serialize(encoder)
        })
    }
}

/// `$variants` is 1 where the container is inside an enum variant, which is a level of its own.
macro_rules! containers {
    ($($name:ident { $($method:ident($($field:ident)?)),* } $variants:literal;)*) => {$(
        impl ser::$name for &mut Encoder {
            type Ok = ();
            type Error = ValueError;

            $(fn $method<T: Serialize + ?Sized>(&mut self, $($field: &'static str,)? value: &T) -> Encoded {
                $(self.text(tag::STR, $field.as_bytes());)?
                value.serialize(&mut **self)
            })*

            fn end(self) -> Encoded {
                self.depth -= $variants;
                self.close()
            }
        }
    )*};
}

containers! {
    SerializeSeq { serialize_element() } 0;
    SerializeTuple { serialize_element() } 0;
    SerializeTupleStruct { serialize_field() } 0;
    SerializeTupleVariant { serialize_field() } 1;
    SerializeMap { serialize_key(), serialize_value() } 0;
    SerializeStruct { serialize_field(field) } 0;
    SerializeStructVariant { serialize_field(field) } 1;
}
