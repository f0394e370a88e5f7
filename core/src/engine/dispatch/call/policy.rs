//! A call's [`Options`], with the defaults filled in.

use crate::config::{ReadFrom, Retry, WhenDown, WhenFull};
use crate::{Config, Options};

#[derive(Clone, Copy, Debug)]
pub(in crate::engine) struct Policy {
    pub(in crate::engine) max_attempts: u32,
    pub(in crate::engine) retry: Retry,
    pub(in crate::engine) read_from: ReadFrom,
    pub(in crate::engine) when_full: WhenFull,
    pub(in crate::engine) when_down: WhenDown,
    pub(in crate::engine) use_cache: bool,
}

impl Policy {
    #[inline]
    pub(in crate::engine::dispatch) fn of(options: &Options, config: &Config) -> Self {
        Self {
            max_attempts: options.max_attempts.unwrap_or(config.max_attempts),
            retry: options.retry.unwrap_or(config.retry),
            read_from: options.read_from.unwrap_or(config.read_from),
            when_full: options.when_full.unwrap_or(config.when_full),
            when_down: options.when_down.unwrap_or(config.when_down),
            use_cache: options.bypass_cache != Some(true),
        }
    }
}
