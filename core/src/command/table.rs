use super::spec::{Access, Keys, Spec};

pub(super) static COMMANDS: [Spec; 3] = [
    Spec::new("GET", Access::Cacheable, Keys::First),
    Spec::new("SET", Access::Write, Keys::First),
    Spec::new("INCR", Access::Write, Keys::First),
];
