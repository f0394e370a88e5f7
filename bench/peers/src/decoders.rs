//! The peers' decoders.

use std::io::{self, Read};

use anyhow::Result;
use bytes::BytesMut;
use harness::worker::decode::{Decoder, Input, weight};
use redis_protocol::resp3::decode::complete::decode_bytes_mut;
use redis_protocol::resp3::types::BytesFrame;

#[derive(Default)]
pub struct RedisProtocol(BytesMut);

impl Decoder for RedisProtocol {
    fn decode(&mut self, input: &Input) -> Result<u64> {
        fn walk(frame: &BytesFrame) -> u64 {
            match frame {
                BytesFrame::BlobString { data, .. } => weight(data),
                BytesFrame::Array { data, .. } => data.iter().map(walk).sum(),
                BytesFrame::Map { data, .. } => data.iter().map(|(k, v)| walk(k) + walk(v)).sum(),
                _ => 0,
            }
        }
        let mut total = 0;
        for piece in input.bytes.chunks(input.piece) {
            self.0.extend_from_slice(piece);
            while let Some((frame, ..)) = decode_bytes_mut(&mut self.0)? {
                total += walk(&frame);
            }
        }
        Ok(total)
    }
}

#[derive(Default)]
pub struct RedisRs(redis::Parser);

impl Decoder for RedisRs {
    fn decode(&mut self, input: &Input) -> Result<u64> {
        fn walk(value: &redis::Value) -> u64 {
            match value {
                redis::Value::BulkString(string) => weight(string),
                redis::Value::Array(items) => items.iter().map(walk).sum(),
                redis::Value::Map(pairs) => pairs.iter().map(|(k, v)| walk(k) + walk(v)).sum(),
                _ => 0,
            }
        }
        let mut reader = Pieces { rest: &input.bytes, piece: input.piece };
        (0..input.replies).map(|_| Ok(walk(&self.0.parse_value(&mut reader)?))).sum()
    }
}

struct Pieces<'a> {
    rest: &'a [u8],
    piece: usize,
}

impl Read for Pieces<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = buffer.len().min(self.piece);
        self.rest.read(&mut buffer[..length])
    }
}
