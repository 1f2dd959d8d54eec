//! The deserializer for stored values. It reports no size hints, so damaged input cannot make a
//! collection reserve a huge amount of memory.

use std::hash::{DefaultHasher, Hash, Hasher};

use serde::de::value::{BorrowedStrDeserializer, MapDeserializer};
use serde::de::{self, DeserializeOwned, DeserializeSeed, Error as _, IgnoredAny, Visitor};

use super::format::{MAX_DEPTH, ValueError, tag, too_deep};

type Result<T> = std::result::Result<T, ValueError>;

pub(super) struct Decoder<'de> {
    input: &'de [u8],
    depth: usize,
    /// Whether the type may have dropped an item or filled one in. It has not if every struct and
    /// variant had exactly the names that the type expects.
    may_differ: bool,
}

fn malformed() -> ValueError {
    ValueError::custom("the encoding is malformed")
}

impl<'de> Decoder<'de> {
    /// Also tells whether the value may differ from the one that was encoded.
    pub fn run<T: DeserializeOwned>(input: &[u8]) -> Result<(T, bool)> {
        let mut decoder = Decoder { input, depth: 0, may_differ: false };
        let value = T::deserialize(&mut decoder)?;
        if decoder.input.is_empty() { Ok((value, decoder.may_differ)) } else { Err(malformed()) }
    }

    /// A digest of an encoded value, in which the order of a container's items plays no part.
    pub fn unordered_digest(input: &[u8]) -> Result<u64> {
        Decoder { input, depth: 0, may_differ: false }.digest_item()
    }

    fn digest_item(&mut self) -> Result<u64> {
        let start = self.input;
        let mut hasher = DefaultHasher::new();
        match self.byte()? {
            tag::SOME => self.nested(Self::digest_item)?.hash(&mut hasher),
            tag::VARIANT => (self.text()?, self.nested(Self::digest_item)?).hash(&mut hasher),
            tag @ (tag::SEQ | tag::MAP) => {
                let sum = self.container(|decoder| {
                    let mut sum = 0u64;
                    while !decoder.next_is(tag::END) {
                        let key = if tag == tag::MAP { decoder.digest_item()? } else { 0 };
                        sum = sum.wrapping_add((key | 1).wrapping_mul(decoder.digest_item()?));
                    }
                    Ok(sum)
                })?;
                (tag, sum).hash(&mut hasher);
            }
            tag => {
                self.scalar(tag, IgnoredAny)?;
                start[..start.len() - self.input.len()].hash(&mut hasher);
            }
        }
        Ok(hasher.finish())
    }

    fn byte(&mut self) -> Result<u8> {
        self.input.split_off_first().copied().ok_or_else(malformed)
    }

    fn next_is(&self, tag: u8) -> bool {
        self.input.first() == Some(&tag)
    }

    /// Whether the text after the next tag is `name`. For a long name the answer is always no.
    fn next_is_named(&self, name: &str) -> bool {
        matches!(self.input, [_, length @ ..0x80, rest @ ..]
            if rest.get(..usize::from(*length)) == Some(name.as_bytes()))
    }

    fn number<T: TryFrom<u128>>(&mut self) -> Result<T> {
        let mut number = 0;
        for shift in (0..128).step_by(7) {
            let byte = self.byte()?;
            number |= u128::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return T::try_from(number).map_err(|_| malformed());
            }
        }
        Err(malformed())
    }

    fn signed<T: TryFrom<i128>>(&mut self) -> Result<T> {
        let zigzag: u128 = self.number()?;
        T::try_from((zigzag >> 1) as i128 ^ -((zigzag & 1) as i128)).map_err(|_| malformed())
    }

    fn bytes(&mut self) -> Result<&'de [u8]> {
        let length: usize = self.number()?;
        self.input.split_off(..length).ok_or_else(malformed)
    }

    fn text(&mut self) -> Result<&'de str> {
        str::from_utf8(self.bytes()?).map_err(|_| malformed())
    }

    fn nested<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.depth == MAX_DEPTH {
            return Err(too_deep());
        }
        self.depth += 1;
        let value = read(self);
        self.depth -= 1;
        value
    }

    fn container<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let value = self.nested(read)?;
        match self.byte()? {
            tag::END => Ok(value),
            _ => Err(ValueError::custom("it has more items than the type takes")),
        }
    }

    fn item<V: Visitor<'de>>(&mut self, visitor: V) -> Result<V::Value> {
        match self.byte()? {
            tag::SOME => self.nested(|decoder| visitor.visit_some(decoder)),
            tag::SEQ => self.container(|decoder| visitor.visit_seq(decoder)),
            tag::MAP => self.container(|decoder| visitor.visit_map(decoder)),
            // Serde's buffer for `untagged` and `flatten` takes a variant only as a one-entry map.
            tag::VARIANT => {
                let name = BorrowedStrDeserializer::new(self.text()?);
                self.nested(|it| visitor.visit_map(MapDeserializer::new([(name, it)].into_iter())))
            }
            tag => self.scalar(tag, visitor),
        }
    }

    /// This is a function apart from `item`, to keep the stack frames of the recursion small.
    fn scalar<V: Visitor<'de>>(&mut self, tag: u8, visitor: V) -> Result<V::Value> {
        match tag {
            tag::UNIT => visitor.visit_unit(),
            tag::NONE => visitor.visit_none(),
            tag::FALSE | tag::TRUE => visitor.visit_bool(tag == tag::TRUE),
            tag::U8 => visitor.visit_u8(self.number()?),
            tag::U16 => visitor.visit_u16(self.number()?),
            tag::U32 => visitor.visit_u32(self.number()?),
            tag::U64 => visitor.visit_u64(self.number()?),
            tag::U128 => visitor.visit_u128(self.number()?),
            tag::I8 => visitor.visit_i8(self.signed()?),
            tag::I16 => visitor.visit_i16(self.signed()?),
            tag::I32 => visitor.visit_i32(self.signed()?),
            tag::I64 => visitor.visit_i64(self.signed()?),
            tag::I128 => visitor.visit_i128(self.signed()?),
            tag::F32 => visitor.visit_f32(f32::from_bits(self.number()?)),
            tag::F64 => visitor.visit_f64(f64::from_bits(self.number()?)),
            tag::CHAR => visitor.visit_char(char::from_u32(self.number()?).ok_or_else(malformed)?),
            tag::STR | tag::UNIT_VARIANT => visitor.visit_borrowed_str(self.text()?),
            tag::BYTES => visitor.visit_borrowed_bytes(self.bytes()?),
            _ => Err(malformed()),
        }
    }
}

macro_rules! forward_to_item {
    ($($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
            self.item(visitor)
        }
    )*};
}

impl<'de> de::Deserializer<'de> for &mut Decoder<'de> {
    type Error = ValueError;

    /// A type that asks for whatever comes, as with `untagged` and `flatten`, does not tell what it
    /// expects.
    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.may_differ = true;
        self.item(visitor)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.input.first() {
            Some(&(tag::NONE | tag::SOME)) | None => self.item(visitor),
            Some(&tag::UNIT) => self.deserialize_any(visitor),
            // A `serialize_with` function may have written the content bare.
            Some(_) => self.nested(|decoder| visitor.visit_some(decoder)),
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        expected: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        if self.next_is(tag::MAP) {
            self.byte()?;
            return self.container(|decoder| visitor.visit_map(StructFields { expected, decoder }));
        }
        // A derived visitor would mistake a list's items for the struct's fields.
        if self.next_is(tag::SEQ) {
            return Err(ValueError::custom(format_args!("it is a list, not a {name}")));
        }
        self.deserialize_any(visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        self.may_differ |= !variants.iter().any(|variant| self.next_is_named(variant));
        match self.byte()? {
            tag::UNIT_VARIANT | tag::STR => {
                visitor.visit_enum(BorrowedStrDeserializer::new(self.text()?))
            }
            tag::VARIANT => self.nested(|decoder| visitor.visit_enum(decoder)),
            _ => Err(ValueError::custom(format_args!("it is not a variant of {name}"))),
        }
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value> {
        self.item(visitor)
    }

    forward_to_item! {
        deserialize_bool deserialize_char deserialize_f32 deserialize_f64
        deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64 deserialize_i128
        deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64 deserialize_u128
        deserialize_str deserialize_string deserialize_bytes deserialize_byte_buf
        deserialize_unit deserialize_seq deserialize_map
    }

    serde::forward_to_deserialize_any! { unit_struct tuple_struct identifier ignored_any }
}

impl<'de> de::IntoDeserializer<'de, ValueError> for &mut Decoder<'de> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

impl<'de> de::SeqAccess<'de> for Decoder<'de> {
    type Error = ValueError;

    fn next_element_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<Option<T::Value>> {
        if self.next_is(tag::END) { Ok(None) } else { seed.deserialize(self).map(Some) }
    }
}

impl<'de> de::MapAccess<'de> for Decoder<'de> {
    type Error = ValueError;

    fn next_key_seed<K: DeserializeSeed<'de>>(&mut self, seed: K) -> Result<Option<K::Value>> {
        de::SeqAccess::next_element_seed(self, seed)
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value> {
        seed.deserialize(self)
    }
}

impl<'de> de::EnumAccess<'de> for &mut Decoder<'de> {
    type Error = ValueError;
    type Variant = Self;

    fn variant_seed<V: DeserializeSeed<'de>>(self, seed: V) -> Result<(V::Value, Self)> {
        let name = BorrowedStrDeserializer::<ValueError>::new(self.text()?);
        Ok((seed.deserialize(name)?, self))
    }
}

impl<'de> de::VariantAccess<'de> for &mut Decoder<'de> {
    type Error = ValueError;

    fn unit_variant(self) -> Result<()> {
        de::Deserialize::deserialize(self)
    }

    fn newtype_variant_seed<T: DeserializeSeed<'de>>(self, seed: T) -> Result<T::Value> {
        seed.deserialize(self)
    }

    fn tuple_variant<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value> {
        de::Deserializer::deserialize_any(self, visitor)
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        de::Deserializer::deserialize_struct(self, "variant with named fields", fields, visitor)
    }
}

/// The fields of a struct, which are checked against those that its type has yet to get.
struct StructFields<'a, 'de> {
    expected: &'static [&'static str],
    decoder: &'a mut Decoder<'de>,
}

impl<'de> de::MapAccess<'de> for StructFields<'_, 'de> {
    type Error = ValueError;

    fn next_key_seed<K: DeserializeSeed<'de>>(&mut self, seed: K) -> Result<Option<K::Value>> {
        let is_expected = match self.expected.split_off_first() {
            Some(name) => self.decoder.next_is(tag::STR) && self.decoder.next_is_named(name),
            None => self.decoder.next_is(tag::END),
        };
        // Reading the name sets the flag, so its right value is put back afterwards.
        let may_differ = self.decoder.may_differ || !is_expected;
        let key = self.decoder.next_key_seed(seed);
        self.decoder.may_differ = may_differ;
        key
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value> {
        seed.deserialize(&mut *self.decoder)
    }
}
