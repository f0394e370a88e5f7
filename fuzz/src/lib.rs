//! What the targets share.

use bytes::BytesMut;
use slotwise_core::resp::{DecodeError, Decoder, Protocol, Value, encode};

/// The values that `pieces` hold, and the error that ended them if one did.
pub fn decode<'a>(
    mut decoder: Decoder,
    pieces: impl IntoIterator<Item = &'a [u8]>,
) -> (Vec<Value>, Option<DecodeError>) {
    let (mut input, mut values) = (BytesMut::new(), Vec::new());
    for piece in pieces {
        input.extend_from_slice(piece);
        while let Some(next) = decoder.decode(&mut input).transpose() {
            match next {
                Ok(value) => values.push(value),
                Err(error) => return (values, Some(error)),
            }
        }
    }
    (values, None)
}

/// `values` on the wire.
pub fn encoded(values: &[Value], protocol: Protocol) -> Vec<u8> {
    let mut wire = Vec::new();
    values.iter().for_each(|value| encode(value, protocol, &mut wire));
    wire
}
