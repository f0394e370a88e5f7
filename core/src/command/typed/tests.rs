use std::borrow::Cow;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::{Bytes, BytesMut};

use super::*;

#[track_caller]
fn sends(values: impl ToArgs, expected: &[&str]) {
    let command = cmd("X").args(values);
    command.validate().unwrap();
    let sent: Vec<_> =
        command.parts().skip(1).map(|part| part.escape_ascii().to_string()).collect();
    assert_eq!(sent, expected);
}

/// Users have these bytes in their databases, so no release may change them.
mod stored_format {
    use super::*;

    #[test]
    fn text_and_bytes_are_sent_as_they_are() {
        sends(("a b", String::from("a b"), Cow::from("a b")), &["a b"; 3]);
        sends((Box::<str>::from(""), Arc::<str>::from("")), &[""; 2]);
        sends(("é", 'é'), &[r"\xc3\xa9"; 2]);
        let bytes = b"\x00\xff";
        sends((bytes, *bytes, &bytes[..], bytes.to_vec()), &[r"\x00\xff"; 4]);
        sends((Bytes::from_static(bytes), BytesMut::from(&bytes[..])), &[r"\x00\xff"; 2]);
    }

    #[test]
    fn integers_are_sent_in_decimal_and_booleans_as_digits() {
        sends((i8::MIN, i16::MIN, i32::MIN, -1_isize), &["-128", "-32768", "-2147483648", "-1"]);
        sends((u8::MAX, u16::MAX, u32::MAX, 0_usize), &["255", "65535", "4294967295", "0"]);
        sends((i64::MIN, u64::MAX), &["-9223372036854775808", "18446744073709551615"]);
        sends(i128::MIN, &["-170141183460469231731687303715884105728"]);
        sends(u128::MAX, &["340282366920938463463374607431768211455"]);
        sends([true, false], &["1", "0"]);
    }

    #[test]
    fn floats_are_sent_in_the_fewest_digits_with_no_exponent() {
        sends([1.0, -0.0, 0.1, 0.1 + 0.2], &["1", "-0", "0.1", "0.30000000000000004"]);
        sends([1e21, 1.5e-7], &["1000000000000000000000", "0.00000015"]);
        sends([1.0_f32, 0.1, 1e10], &["1", "0.1", "10000000000"]);
        sends([f64::INFINITY, f64::NEG_INFINITY, f64::NAN], &["inf", "-inf", "nan"]);
        sends([f32::INFINITY, f32::NEG_INFINITY, f32::NAN], &["inf", "-inf", "nan"]);
    }

    #[test]
    fn a_stream_id_is_sent_with_both_parts() {
        sends(StreamId::new(5, 0), &["5-0"]);
    }

    #[cfg(feature = "json")]
    #[test]
    fn json_is_compact() {
        let map = std::collections::BTreeMap::from([(7, "é\n")]);
        let value = crate::Json((map, 1.0, None::<u8>, true, f64::NAN, b"a"));
        let command = cmd("X").arg(value);
        let expected = r#"[{"7":"é\n"},1.0,null,true,null,[97]]"#;
        assert_eq!(command.parts().nth(1), Some(expected.as_bytes()));
    }
}

#[test]
fn lists_and_tuples_are_sent_element_by_element() {
    sends(
        ((), None::<i64>, Some(1), vec![2, 3], BTreeSet::from([5, 4])),
        &["1", "2", "3", "4", "5"],
    );
}

#[test]
fn times_are_rounded_up() {
    let [tiny, odd] = [Duration::from_nanos(1), Duration::from_micros(1_000_001)];
    sends([tiny, odd].map(time::millis), &["1", "1001"]);
    sends([tiny, odd].map(time::seconds), &["1", "2"]);
    sends([tiny.into(), odd.into(), Wait::Forever].map(Wait::seconds), &["0.0011", "1.0011", "0"]);
    sends(Timestamp::from(SystemTime::UNIX_EPOCH - odd).millis(), &["1"]);
}

#[test]
fn a_stream_id_is_parsed_from_one_number_or_two() {
    assert_eq!("5".parse::<StreamId>().unwrap(), StreamId::new(5, 0));
    assert_eq!(StreamId::MAX.to_string().parse::<StreamId>().unwrap(), StreamId::MAX);
    for text in ["", "-", "1-", "-1", "1-2-3", "$", "18446744073709551616-0"] {
        assert!(text.parse::<StreamId>().is_err(), "{text}");
    }
}

#[test]
fn options_do_not_show_a_password() {
    assert!(
        !format!("{:?}", MigrateOptions::new().credentials("ada", "hunter2")).contains("hunter2")
    );
}

#[cfg(feature = "json")]
#[test]
fn unreadable_json_is_described_without_being_quoted() {
    for (text, problem) in [("\"hunter2\"", "does not fit `u8`"), ("hunter2", "is not JSON")] {
        let error = crate::Json::<u8>::from_value(text.into()).unwrap_err().to_string();
        assert!(error.contains(problem) && !error.contains("hunter2"), "{error}");
    }
}
