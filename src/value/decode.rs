//! The deserializer for stored values. It reports no size hints, so damaged input cannot make a
//! collection reserve a huge amount of memory.

use serde::de::value::BorrowedStrDeserializer;
use serde::de::{self, DeserializeOwned, DeserializeSeed, Error as _, Visitor};

use super::format::{MAX_DEPTH, ValueError, tag};

type Result<T> = std::result::Result<T, ValueError>;

pub(super) struct Decoder<'de> {
    input: &'de [u8],
    depth: usize,
}

fn malformed() -> ValueError {
    ValueError::custom("the encoding is malformed")
}

impl<'de> Decoder<'de> {
    pub fn run<T: DeserializeOwned>(input: &[u8]) -> Result<T> {
        let mut decoder = Decoder { input, depth: 0 };
        let value = T::deserialize(&mut decoder)?;
        if decoder.input.is_empty() { Ok(value) } else { Err(malformed()) }
    }

    fn byte(&mut self) -> Result<u8> {
        self.input.split_off_first().copied().ok_or_else(malformed)
    }

    fn next_is(&self, tag: u8) -> bool {
        self.input.first() == Some(&tag)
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
            return Err(ValueError::too_deep());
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

    /// This is a function apart from `deserialize_any`, to keep the stack frames of the recursion
    /// small.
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

impl<'de> de::Deserializer<'de> for &mut Decoder<'de> {
    type Error = ValueError;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.byte()? {
            tag::SOME => self.nested(|decoder| visitor.visit_some(decoder)),
            tag::SEQ => self.container(|decoder| visitor.visit_seq(decoder)),
            tag::MAP => self.container(|decoder| visitor.visit_map(decoder)),
            // Serde's buffer for `untagged` and `flatten` accepts a variant only as a map of one
            // entry.
            tag::VARIANT => {
                let name = Some(self.text()?);
                self.nested(|decoder| visitor.visit_map(VariantAsMap { name, decoder }))
            }
            tag => self.scalar(tag, visitor),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.input.first() {
            Some(&(tag::NONE | tag::SOME | tag::UNIT)) | None => self.deserialize_any(visitor),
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
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        // A derived visitor would mistake a list's items for the struct's fields.
        if self.next_is(tag::SEQ) {
            return Err(ValueError::custom(format_args!("it is a list, not a {name}")));
        }
        self.deserialize_any(visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        match self.byte()? {
            tag::UNIT_VARIANT | tag::STR => {
                visitor.visit_enum(BorrowedStrDeserializer::new(self.text()?))
            }
            tag::VARIANT => self.nested(|decoder| visitor.visit_enum(decoder)),
            _ => Err(ValueError::custom(format_args!("it is not a variant of {name}"))),
        }
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf
        unit unit_struct seq tuple tuple_struct map identifier ignored_any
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

struct VariantAsMap<'a, 'de> {
    name: Option<&'de str>,
    decoder: &'a mut Decoder<'de>,
}

impl<'de> de::MapAccess<'de> for VariantAsMap<'_, 'de> {
    type Error = ValueError;

    fn next_key_seed<K: DeserializeSeed<'de>>(&mut self, seed: K) -> Result<Option<K::Value>> {
        self.name
            .take()
            .map(|name| seed.deserialize(BorrowedStrDeserializer::new(name)))
            .transpose()
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value> {
        seed.deserialize(&mut *self.decoder)
    }
}
