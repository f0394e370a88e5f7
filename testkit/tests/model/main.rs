//! The simulator's model servers, held against real ones.
//!
//! Each story is told twice, to a model and to real processes, over bare sockets. The two
//! transcripts must be the same, once addresses are replaced by names.

use slotwise_core::Value;

/// For the few places where real servers differ among themselves.
#[track_caller]
fn expect_either(reply: &Value, codes: [&str; 2]) {
    let fits = matches!(reply, Value::Error(error) if codes.contains(&error.code()));
    assert!(fits, "{reply:?} is neither of {codes:?}");
}

#[track_caller]
fn assert_alike(model: &[String], real: &[String], setting: &str) {
    let differing = model.iter().zip(real).filter(|(model, real)| model != real);
    let differences: String =
        differing.map(|(model, real)| format!("model: {model}\n real: {real}\n")).collect();
    assert!(differences.is_empty() && model.len() == real.len(), "{setting}:\n{differences}");
}

/// Tells `$story` on both stages: under both protocols on the server that is under test, or under RESP3
/// on each of `$flavours`.
macro_rules! compare {
    ($story:ident) => {
        compare!($story in [(2_u8, None), (3, None)])
    };
    ($story:ident on $flavours:expr) => {
        compare!($story in $flavours.map(|flavour| (3_u8, Some(flavour))))
    };
    ($story:ident in $settings:expr) => {
        for (protocol, flavour) in $settings {
            let mut model = Telling::new(crate::stage::Model::start(u64::from(protocol), flavour));
            let mut real = Telling::new(crate::stage::Real::start(flavour));
            $story(&mut model, protocol);
            $story(&mut real, protocol);
            let setting = format!("under RESP{protocol}, on {flavour:?}");
            crate::assert_alike(&model.transcript, &real.transcript, &setting);
        }
    };
}

mod commands;
mod faults;
mod sentinels;
mod stage;
mod telling;
