use alloc::{format, string::String};

use bytes::BufMut;

use super::{Protocol, Value};

/// Appends `value` to `out`.
///
/// Under RESP2, RESP3's types take the forms that servers give them: a map is a flat array, a
/// double is a string, and so on. Text that cannot stand on one line is sent with a length.
pub fn encode(value: &Value, protocol: Protocol, out: &mut impl BufMut) {
    let resp3 = protocol == Protocol::Resp3;
    let tag = |new: u8, old: u8| if resp3 { new } else { old };
    match value {
        Value::Null if resp3 => out.put_slice(b"_\r\n"),
        Value::Null => out.put_slice(b"$-1\r\n"),
        Value::Simple(text) if is_line(text) => line(b'+', text, out),
        Value::Simple(text) | Value::Bulk(text) => blob(b'$', text, out),
        Value::Int(number) => line(b':', itoa::Buffer::new().format(*number).as_bytes(), out),
        Value::Double(number) if resp3 => line(b',', format_double(*number).as_bytes(), out),
        Value::Double(number) => blob(b'$', format_double(*number).as_bytes(), out),
        Value::Bool(flag) if resp3 => line(b'#', if *flag { b"t" } else { b"f" }, out),
        Value::Bool(flag) => line(b':', if *flag { b"1" } else { b"0" }, out),
        Value::BigNumber(digits) if resp3 && is_line(digits) => line(b'(', digits, out),
        Value::Verbatim { format, text } if resp3 => {
            blob(b'=', &[&format[..], b":", text].concat(), out);
        }
        Value::BigNumber(text) | Value::Verbatim { text, .. } => blob(b'$', text, out),
        Value::Error(error) if is_line(error.as_bytes()) => line(b'-', error.as_bytes(), out),
        Value::Error(error) if resp3 => blob(b'!', error.as_bytes(), out),
        Value::Error(error) => {
            let mut text = error.as_bytes().to_vec();
            text.iter_mut().filter(|byte| matches!(byte, b'\r' | b'\n')).for_each(|b| *b = b' ');
            line(b'-', &text, out);
        }
        Value::Array(items) => list(b'*', items, protocol, out),
        Value::Set(items) => list(tag(b'~', b'*'), items, protocol, out),
        Value::Push(items) => list(tag(b'>', b'*'), items, protocol, out),
        Value::Map(pairs) => map(tag(b'%', b'*'), pairs, protocol, out),
        Value::Attributed { attributes, value } => {
            if resp3 {
                map(b'|', attributes, protocol, out);
            }
            encode(value, protocol, out);
        }
    }
}

fn is_line(text: &[u8]) -> bool {
    memchr::memchr2(b'\r', b'\n', text).is_none()
}

fn line(tag: u8, text: &[u8], out: &mut impl BufMut) {
    out.put_u8(tag);
    out.put_slice(text);
    out.put_slice(b"\r\n");
}

fn blob(tag: u8, bytes: &[u8], out: &mut impl BufMut) {
    out.put_slice(Header::new(tag, bytes.len()).as_bytes());
    out.put_slice(bytes);
    out.put_slice(b"\r\n");
}

fn list(tag: u8, items: &[Value], protocol: Protocol, out: &mut impl BufMut) {
    out.put_slice(Header::new(tag, items.len()).as_bytes());
    items.iter().for_each(|item| encode(item, protocol, out));
}

fn map(tag: u8, pairs: &[(Value, Value)], protocol: Protocol, out: &mut impl BufMut) {
    let count = if tag == b'*' { 2 * pairs.len() } else { pairs.len() };
    out.put_slice(Header::new(tag, count).as_bytes());
    for (key, value) in pairs {
        encode(key, protocol, out);
        encode(value, protocol, out);
    }
}

/// The shortest decimal that reads back as `number`, with no exponent; or `inf`, `-inf`, `nan`.
///
/// Users store these bytes, so the form is fixed.
pub(crate) fn format_double(number: f64) -> String {
    if number.is_nan() { "nan".into() } else { format!("{number}") }
}

/// A tag, a length and a line end, such as `$64\r\n`, built on the stack.
pub(crate) struct Header {
    bytes: [u8; Self::MAX],
    start: usize,
}

impl Header {
    /// A tag, the twenty digits of `u64::MAX` and a line end.
    const MAX: usize = 23;

    #[inline]
    pub(crate) fn new(tag: u8, mut length: usize) -> Self {
        let mut bytes = [b'\n'; Self::MAX];
        let mut start = Self::MAX - 2;
        bytes[start] = b'\r';
        loop {
            start -= 1;
            bytes[start] = b'0' + (length % 10) as u8;
            length /= 10;
            if length == 0 {
                break;
            }
        }
        bytes[start - 1] = tag;
        Self { bytes, start: start - 1 }
    }

    #[inline]
    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.bytes[self.start..]
    }
}
