//! The decoder gives the same answer for any bytes, whole or in pieces.

#![no_main]

use libfuzzer_sys::fuzz_target;
use slotwise_core::resp::{Decoder, Limits, Protocol};
use slotwise_fuzz::{decode, encoded};

fuzz_target!(|wire: &[u8]| {
    let tight = Limits::default().depth(4).string_bytes(16).elements(12).reply_bytes(64);
    let decoders: [&dyn Fn() -> Decoder; 2] =
        [&Decoder::default, &|| Decoder::new(tight).without_attributes()];
    for decoder in decoders {
        let (whole, whole_error) = decode(decoder(), [wire]);
        for size in [1, 2 + wire.len() % 31] {
            let (split, split_error) = decode(decoder(), wire.chunks(size));
            // Compared as bytes, since NaN is not equal to itself.
            assert_eq!(encoded(&whole, Protocol::Resp3), encoded(&split, Protocol::Resp3));
            // A line that is both too long and malformed is whichever was seen first.
            assert_eq!(whole_error.is_some(), split_error.is_some());
        }
    }
});
