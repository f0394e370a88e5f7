//! Decoding undoes encoding, for any value and any size of piece.

#![no_main]

use arbitrary::{Result, Unstructured};
use bytes::Bytes;
use libfuzzer_sys::fuzz_target;
use slotwise_core::resp::{Decoder, Protocol, ServerError, Value};
use slotwise_fuzz::{decode, encoded};

fuzz_target!(|data: &[u8]| {
    let mut source = Unstructured::new(data);
    let Ok(size) = source.int_in_range(1..=256) else { return };
    let Ok(value) = value(&mut source, 0) else { return };
    let values = vec![value];

    let wire = encoded(&values, Protocol::Resp3);
    let size = size.max(wire.len() / 256);
    assert_eq!(decode(Decoder::default(), wire.chunks(size)), (values.clone(), None));

    // RESP2 has fewer types, so only the bytes survive.
    let wire = encoded(&values, Protocol::Resp2);
    let (decoded, error) = decode(Decoder::default(), wire.chunks(size));
    assert_eq!((decoded.len(), error), (1, None));
    assert_eq!(encoded(&decoded, Protocol::Resp2), wire);
});

fn value(source: &mut Unstructured<'_>, depth: usize) -> Result<Value> {
    let last_kind = if depth < 32 { 14 } else { 9 };
    Ok(match source.int_in_range(0..=last_kind)? {
        0 => Value::Null,
        1 => Value::Simple(bytes(source)?.into_iter().filter(|b| !b"\r\n".contains(b)).collect()),
        2 => Value::Bulk(bytes(source)?),
        // Long enough to be split off the buffer instead of copied.
        3 if depth < 2 => Value::Bulk(vec![b'\r'; source.arbitrary::<u16>()?.into()].into()),
        3 | 4 => Value::Int(source.arbitrary()?),
        5 => Value::Double(Some(source.arbitrary()?).filter(|n: &f64| !n.is_nan()).unwrap_or(0.0)),
        6 => Value::Bool(source.arbitrary()?),
        7 => Value::BigNumber(source.arbitrary::<i128>()?.to_string().into()),
        8 => Value::Verbatim { format: source.arbitrary()?, text: bytes(source)? },
        9 => Value::Error(ServerError::new(bytes(source)?)),
        10 => Value::Array(list(source, depth)?),
        11 => Value::Set(list(source, depth)?),
        12 => Value::Push(list(source, depth)?),
        13 => Value::Map(pairs(source, depth)?),
        _ => Value::Attributed {
            attributes: pairs(source, depth)?,
            value: Box::new(value(source, depth + 1)?),
        },
    })
}

fn bytes(source: &mut Unstructured<'_>) -> Result<Bytes> {
    let len = source.int_in_range(0..=40)?.min(source.len());
    source.bytes(len).map(Bytes::copy_from_slice)
}

fn list(source: &mut Unstructured<'_>, depth: usize) -> Result<Vec<Value>> {
    (0..source.int_in_range(0..=12)?).map(|_| value(source, depth + 1)).collect()
}

fn pairs(source: &mut Unstructured<'_>, depth: usize) -> Result<Vec<(Value, Value)>> {
    let count = source.int_in_range(0..=6)?;
    (0..count).map(|_| Ok((value(source, depth + 1)?, value(source, depth + 1)?))).collect()
}
