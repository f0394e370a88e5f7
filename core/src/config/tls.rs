/// How connections are encrypted.
#[derive(Clone, Debug, Default)]
pub struct Tls {}
