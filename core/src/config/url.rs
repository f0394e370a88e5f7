use super::Config;
use crate::Error;

impl Config {
    /// Reads a URL.
    pub fn from_url(url: &str) -> Result<Self, Error> {
        Ok(Self::new([url.parse()?]))
    }
}
