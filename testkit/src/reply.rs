//! RESP2 values and how to read them.

use std::fmt;
use std::io::{self, BufRead, ErrorKind, Read};

/// A RESP2 reply. The accessors panic, showing the reply, when it has another shape.
#[derive(Clone, PartialEq, Eq)]
pub enum Reply {
    /// A null string or array.
    Nil,
    /// A status line.
    Status(String),
    /// An error line.
    Error(String),
    /// An integer.
    Int(i64),
    /// A bulk string.
    Bulk(Vec<u8>),
    /// An array.
    Array(Vec<Reply>),
}

impl Reply {
    /// Whether this is a null.
    pub fn is_nil(&self) -> bool {
        *self == Self::Nil
    }

    /// The bytes of a string or status.
    #[track_caller]
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Bulk(bytes) => bytes,
            Self::Status(text) => text.as_bytes(),
            other => panic!("expected a string, not {other:?}"),
        }
    }

    /// A string, status or integer as text.
    #[track_caller]
    pub fn text(&self) -> String {
        match self {
            Self::Int(number) => number.to_string(),
            other => String::from_utf8_lossy(other.bytes()).into_owned(),
        }
    }

    /// An integer, or a string that spells one.
    #[track_caller]
    pub fn int(&self) -> i64 {
        let Ok(number) = self.text().parse() else { panic!("expected an integer, not {self:?}") };
        number
    }

    /// The elements of an array.
    #[track_caller]
    pub fn items(&self) -> &[Reply] {
        let Self::Array(items) = self else { panic!("expected an array, not {self:?}") };
        items
    }

    /// The elements of an array as text.
    #[track_caller]
    pub fn texts(&self) -> Vec<String> {
        self.items().iter().map(Self::text).collect()
    }

    /// The value after `name` in an array of names and values.
    #[track_caller]
    pub fn field(&self, name: &str) -> Option<&Reply> {
        self.items().chunks_exact(2).find(|pair| pair[0].text() == name).map(|pair| &pair[1])
    }

    pub(crate) fn read(from: &mut impl BufRead) -> io::Result<Self> {
        let mut line = Vec::new();
        from.read_until(b'\n', &mut line)?;
        let line = line.strip_suffix(b"\r\n").ok_or(ErrorKind::UnexpectedEof)?;
        let malformed = || {
            io::Error::new(ErrorKind::InvalidData, format!("not RESP2: {}", line.escape_ascii()))
        };
        let (&kind, rest) = line.split_first().ok_or_else(malformed)?;
        let rest = String::from_utf8_lossy(rest);
        let length = || rest.parse::<u64>().map_err(|_| malformed());
        Ok(match kind {
            b'+' => Self::Status(rest.into_owned()),
            b'-' => Self::Error(rest.into_owned()),
            b':' => Self::Int(rest.parse().map_err(|_| malformed())?),
            b'$' | b'*' if rest == "-1" => Self::Nil,
            b'$' => {
                let mut bytes = Vec::new();
                from.take(length()?).read_to_end(&mut bytes)?;
                from.read_exact(&mut [0; 2])?;
                Self::Bulk(bytes)
            }
            b'*' => {
                Self::Array((0..length()?).map(|_| Self::read(from)).collect::<Result<_, _>>()?)
            }
            _ => return Err(malformed()),
        })
    }

    /// The reply as a server would send it.
    pub fn encode(&self) -> Vec<u8> {
        match self {
            Self::Nil => b"$-1\r\n".to_vec(),
            Self::Status(text) => format!("+{text}\r\n").into_bytes(),
            Self::Error(text) => format!("-{text}\r\n").into_bytes(),
            Self::Int(number) => format!(":{number}\r\n").into_bytes(),
            Self::Bulk(bytes) => {
                [format!("${}\r\n", bytes.len()).as_bytes(), bytes, b"\r\n"].concat()
            }
            Self::Array(items) => {
                let mut out = format!("*{}\r\n", items.len()).into_bytes();
                items.iter().for_each(|item| out.append(&mut item.encode()));
                out
            }
        }
    }
}

impl From<&str> for Reply {
    fn from(text: &str) -> Self {
        Self::Bulk(text.into())
    }
}

impl fmt::Debug for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Nil => f.write_str("nil"),
            Self::Status(text) => write!(f, "+{text}"),
            Self::Error(text) => write!(f, "-{text}"),
            Self::Int(number) => write!(f, "{number}"),
            Self::Bulk(bytes) => write!(f, "\"{}\"", bytes.escape_ascii()),
            Self::Array(items) => f.debug_list().entries(items).finish(),
        }
    }
}
