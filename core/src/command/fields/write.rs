//! From a struct to names and values.

use alloc::string::{String, ToString};
use alloc::{collections::BTreeSet, format, vec::Vec};
use core::fmt;

use bytes::Bytes;
use serde::ser::{self, Impossible, Serialize, Serializer};

use super::is_byte;
use crate::ToArg;
use crate::resp::Text;

pub(super) fn fields(value: &impl Serialize) -> Result<Vec<(Bytes, Bytes)>, Fault> {
    let fields = value.serialize(Record::default())?;
    let mut names = BTreeSet::new();
    match fields.iter().find(|(name, _)| !names.insert(name)) {
        Some((name, _)) => Err(Fault::Said(format!("it has the field {:?} twice", Text(name)))),
        None if fields.is_empty() => Err(Fault::Said("none of its fields has a value".into())),
        None => Ok(fields),
    }
}

#[derive(Debug)]
pub(super) enum Fault {
    /// The value is not of a kind that this serializer takes.
    Kind,
    Said(String),
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Kind => "only a struct, a map or an enum with `#[serde(tag = \"…\")]` has fields",
            Self::Said(reason) => reason,
        })
    }
}

impl core::error::Error for Fault {}

impl ser::Error for Fault {
    fn custom<T: fmt::Display>(reason: T) -> Self {
        Self::Said(reason.to_string())
    }
}

/// One field's bytes, or `None` if it is left out.
fn encode<T: Serialize + ?Sized>(value: &T) -> Result<Option<Bytes>, Fault> {
    match value.serialize(Scalar) {
        Err(Fault::Kind) => {
            serde_json::to_vec(value).map(|text| Some(text.into())).map_err(ser::Error::custom)
        }
        flat => flat,
    }
}

/// Declares the methods of a serializer for the kinds that it does not take.
macro_rules! refuse {
    ($($method:ident $(<$value:ident>)? ($($argument:ty),*) -> $output:ident;)*) => {$(
        fn $method $(<$value: Serialize + ?Sized>)? (self, $(_: $argument),*) -> Result<Self::$output, Fault> {
            Err(Fault::Kind)
        }
    )*};
}

/// Serializes the whole: a struct or a map.
#[derive(Default)]
struct Record {
    fields: Vec<(Bytes, Bytes)>,
    /// The name whose value comes next.
    name: Bytes,
}

impl Record {
    fn push<T: Serialize + ?Sized>(&mut self, name: Bytes, value: &T) -> Result<(), Fault> {
        let explain = |fault| Fault::Said(format!("field {:?}: {fault}", Text(&name)));
        let value = encode(value).map_err(explain)?;
        self.fields.extend(value.map(|value| (name, value)));
        Ok(())
    }
}

impl Serializer for Record {
    type Ok = Vec<(Bytes, Bytes)>;
    type Error = Fault;
    type SerializeMap = Self;
    type SerializeStruct = Self;
    type SerializeSeq = Impossible<Self::Ok, Fault>;
    type SerializeTuple = Impossible<Self::Ok, Fault>;
    type SerializeTupleStruct = Impossible<Self::Ok, Fault>;
    type SerializeTupleVariant = Impossible<Self::Ok, Fault>;
    type SerializeStructVariant = Impossible<Self::Ok, Fault>;

    fn serialize_struct(self, _: &'static str, _: usize) -> Result<Self, Fault> {
        Ok(self)
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Self, Fault> {
        Ok(self)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        value: &T,
    ) -> Result<Self::Ok, Fault> {
        value.serialize(self)
    }

    refuse! {
        serialize_bool(bool) -> Ok;
        serialize_i8(i8) -> Ok;
        serialize_i16(i16) -> Ok;
        serialize_i32(i32) -> Ok;
        serialize_i64(i64) -> Ok;
        serialize_u8(u8) -> Ok;
        serialize_u16(u16) -> Ok;
        serialize_u32(u32) -> Ok;
        serialize_u64(u64) -> Ok;
        serialize_f32(f32) -> Ok;
        serialize_f64(f64) -> Ok;
        serialize_char(char) -> Ok;
        serialize_str(&str) -> Ok;
        serialize_bytes(&[u8]) -> Ok;
        serialize_none() -> Ok;
        serialize_some<T>(&T) -> Ok;
        serialize_unit() -> Ok;
        serialize_unit_struct(&'static str) -> Ok;
        serialize_unit_variant(&'static str, u32, &'static str) -> Ok;
        serialize_newtype_variant<T>(&'static str, u32, &'static str, &T) -> Ok;
        serialize_seq(Option<usize>) -> SerializeSeq;
        serialize_tuple(usize) -> SerializeTuple;
        serialize_tuple_struct(&'static str, usize) -> SerializeTupleStruct;
        serialize_tuple_variant(&'static str, u32, &'static str, usize) -> SerializeTupleVariant;
        serialize_struct_variant(&'static str, u32, &'static str, usize) -> SerializeStructVariant;
    }
}

impl ser::SerializeStruct for Record {
    type Ok = Vec<(Bytes, Bytes)>;
    type Error = Fault;

    fn serialize_field<T: Serialize + ?Sized>(
        &mut self,
        name: &'static str,
        value: &T,
    ) -> Result<(), Fault> {
        self.push(name.into(), value)
    }

    fn end(self) -> Result<Self::Ok, Fault> {
        Ok(self.fields)
    }
}

impl ser::SerializeMap for Record {
    type Ok = Vec<(Bytes, Bytes)>;
    type Error = Fault;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, name: &T) -> Result<(), Fault> {
        self.name = encode(name)?.ok_or_else(|| Fault::Said("a field's name is `None`".into()))?;
        Ok(())
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Fault> {
        self.push(self.name.clone(), value)
    }

    fn end(self) -> Result<Self::Ok, Fault> {
        Ok(self.fields)
    }
}

/// Serializes a value that needs no JSON.
struct Scalar;

macro_rules! as_argument {
    ($($method:ident($type:ty)),*) => {$(
        fn $method(self, value: $type) -> Result<Self::Ok, Fault> {
            value.to_arg().into_bytes().map(Some).map_err(Fault::Said)
        }
    )*};
}

impl Serializer for Scalar {
    type Ok = Option<Bytes>;
    type Error = Fault;
    type SerializeSeq = ByteList;
    type SerializeTuple = ByteList;
    type SerializeMap = Impossible<Self::Ok, Fault>;
    type SerializeStruct = Impossible<Self::Ok, Fault>;
    type SerializeTupleStruct = Impossible<Self::Ok, Fault>;
    type SerializeTupleVariant = Impossible<Self::Ok, Fault>;
    type SerializeStructVariant = Impossible<Self::Ok, Fault>;

    as_argument! {
        serialize_bool(bool), serialize_char(char), serialize_str(&str), serialize_bytes(&[u8]),
        serialize_i8(i8), serialize_i16(i16), serialize_i32(i32), serialize_i64(i64),
        serialize_u8(u8), serialize_u16(u16), serialize_u32(u32), serialize_u64(u64),
        serialize_i128(i128), serialize_u128(u128), serialize_f32(f32), serialize_f64(f64)
    }

    fn serialize_none(self) -> Result<Self::Ok, Fault> {
        Ok(None)
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<Self::Ok, Fault> {
        let lost = || Fault::Said("`Some(None)` would be read back as `None`".into());
        encode(value)?.ok_or_else(lost).map(Some)
    }

    fn serialize_unit(self) -> Result<Self::Ok, Fault> {
        self.serialize_str("")
    }

    fn serialize_unit_struct(self, _: &'static str) -> Result<Self::Ok, Fault> {
        self.serialize_unit()
    }

    fn serialize_unit_variant(
        self,
        _: &'static str,
        _: u32,
        name: &'static str,
    ) -> Result<Self::Ok, Fault> {
        self.serialize_str(name)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        value: &T,
    ) -> Result<Self::Ok, Fault> {
        encode(value)
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<ByteList, Fault> {
        Ok(ByteList(Vec::new()))
    }

    fn serialize_tuple(self, _: usize) -> Result<ByteList, Fault> {
        Ok(ByteList(Vec::new()))
    }

    refuse! {
        serialize_newtype_variant<T>(&'static str, u32, &'static str, &T) -> Ok;
        serialize_map(Option<usize>) -> SerializeMap;
        serialize_struct(&'static str, usize) -> SerializeStruct;
        serialize_tuple_struct(&'static str, usize) -> SerializeTupleStruct;
        serialize_tuple_variant(&'static str, u32, &'static str, usize) -> SerializeTupleVariant;
        serialize_struct_variant(&'static str, u32, &'static str, usize) -> SerializeStructVariant;
    }
}

struct ByteList(Vec<u8>);

macro_rules! byte_lists {
    ($($trait:ident),*) => {$(
        impl ser::$trait for ByteList {
            type Ok = Option<Bytes>;
            type Error = Fault;

            fn serialize_element<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Fault> {
                let number = is_byte::<T>().then(|| serde_json::to_value(value).ok()?.as_u64());
                self.0.push(number.flatten().ok_or(Fault::Kind)? as u8);
                Ok(())
            }

            fn end(self) -> Result<Self::Ok, Fault> {
                Ok(Some(self.0.into()))
            }
        }
    )*};
}
byte_lists!(SerializeSeq, SerializeTuple);
