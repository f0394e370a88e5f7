//! The values that options take.

use alloc::{format, string::String, vec::Vec};
use core::{str, str::FromStr, time::Duration};

/// A value, or a description of what was expected in its place.
pub(super) type Parsed<T> = Result<T, String>;

/// What follows an option's `=`, unescaped.
#[derive(Clone, Copy)]
pub(super) struct Raw<'a>(pub(super) &'a [u8]);

impl<'a> Raw<'a> {
    pub(super) fn text(self) -> Parsed<&'a str> {
        let text = str::from_utf8(self.0).ok().filter(|text| !text.is_empty());
        text.ok_or_else(|| "some text, in UTF-8".into())
    }

    pub(super) fn number<T: FromStr>(self) -> Parsed<T> {
        let number = self.text().ok().and_then(|text| text.parse().ok());
        number.ok_or_else(|| "a whole number that is neither negative nor enormous".into())
    }

    pub(super) fn flag(self) -> Parsed<bool> {
        let is_any = |words: [&str; 4]| words.iter().any(|word| self.is(word));
        match (is_any(["true", "yes", "on", "1"]), is_any(["false", "no", "off", "0"])) {
            (false, false) => Err("`true` or `false`".into()),
            (on, _) => Ok(on),
        }
    }

    pub(super) fn one_of<T: Copy>(self, choices: &[(&str, T)]) -> Parsed<T> {
        let found = choices.iter().find(|(name, _)| self.is(name));
        found.map(|&(_, value)| value).ok_or_else(|| {
            let names: Vec<_> = choices.iter().map(|&(name, _)| name).collect();
            format!("one of {}", names.join(", "))
        })
    }

    pub(super) fn list<T>(self, item: impl Fn(Self) -> Parsed<T>) -> Parsed<Vec<T>> {
        let items = self.0.split(|&byte| byte == b',').map(|bytes| item(Self(bytes)));
        items.collect::<Parsed<_>>().map_err(|each| format!("a list with commas, each {each}"))
    }

    /// Clients disagree on whether a bare number is seconds or milliseconds, so a unit is needed.
    pub(super) fn duration(self) -> Parsed<Duration> {
        const SECOND: u64 = 1_000_000_000;
        let units = [
            ("us", 1_000),
            ("ms", 1_000_000),
            ("s", SECOND),
            ("m", 60 * SECOND),
            ("min", 60 * SECOND),
            ("h", 3600 * SECOND),
            ("d", 86400 * SECOND),
        ];
        let nanos = if self.is("0") { Some(0) } else { self.quantity(&units) };
        nanos.map(Duration::from_nanos).ok_or_else(|| {
            "a duration with a unit (us, ms, s, m, h or d), such as `250ms` or `1.5s`".into()
        })
    }

    pub(super) fn duration_or_off(self) -> Parsed<Option<Duration>> {
        match self.flag() {
            Ok(false) => Ok(None),
            _ => self.duration().map(Some).map_err(|expected| format!("`off` or {expected}")),
        }
    }

    /// As in the servers' own settings, `mb` is 2^20 bytes.
    pub(super) fn size(self) -> Parsed<usize> {
        let units = [
            ("", 1),
            ("b", 1),
            ("kb", 1 << 10),
            ("kib", 1 << 10),
            ("mb", 1 << 20),
            ("mib", 1 << 20),
            ("gb", 1 << 30),
            ("gib", 1 << 30),
        ];
        let bytes = self.quantity(&units).and_then(|bytes| bytes.try_into().ok());
        bytes.ok_or_else(|| "a number of bytes, or a size such as `512KiB` or `64MiB`".into())
    }

    /// A decimal number times the unit that follows it.
    fn quantity(self, units: &[(&str, u64)]) -> Option<u64> {
        let text = self.text().ok()?;
        let number = text.trim_end_matches(char::is_alphabetic);
        let unit = Raw(&self.0[number.len()..]).one_of(units).ok()?;
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        let digits: u128 = [whole, fraction].concat().parse().ok()?;
        let scale = 10_u128.checked_pow(fraction.len().try_into().ok()?)?;
        (digits.checked_mul(unit.into())? / scale).try_into().ok()
    }

    /// Compares in any case, and with or without `-` and `_` between the words.
    pub(super) fn is(self, name: &str) -> bool {
        fn letters(text: &[u8]) -> impl Iterator<Item = u8> {
            let inner = move |at: usize| at != 0 && at + 1 != text.len();
            let kept = move |&(at, byte): &(usize, &u8)| !(inner(at) && b"-_".contains(byte));
            text.iter().enumerate().filter(kept).map(|(_, byte)| byte.to_ascii_lowercase())
        }
        letters(self.0).eq(letters(name.as_bytes()))
    }
}
