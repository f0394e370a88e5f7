//! Filling a [`Draft`] from the parts of a URL, each of which stands for named options.

use alloc::{format, vec::Vec};

use percent_encoding::percent_decode_str;

use super::draft::Draft;
use super::values::Raw;
use super::{Kind, decode, foreign, is_word, options};
use crate::Error;

pub(super) fn is_option(name: &str) -> bool {
    options::find(name).is_some() || foreign::find(name).is_some()
}

impl Draft {
    pub(super) fn userinfo(&mut self, userinfo: &str) -> Result<(), Error> {
        let (user, password) = userinfo.split_once(':').unwrap_or((userinfo, ""));
        let parts = [("user", user), ("password", password)];
        parts
            .iter()
            .filter(|(_, text)| !text.is_empty())
            .try_for_each(|(n, v)| self.set_escaped(n, v))
    }

    pub(super) fn path(&mut self, path: &str) -> Result<(), Error> {
        let mut database = path.trim_end_matches('/');
        if self.scheme.kind == Kind::Sentinel && self.service.is_none() {
            let (service, rest) = database.split_once('/').unwrap_or((database, ""));
            if service.is_empty() {
                return Err(Error::config(
                    "the service name is missing, as in `redis+sentinel://host:26379/mymaster`",
                ));
            }
            (self.service, database) = (Some(decode(service, "the service name")?), rest);
        }
        if database.is_empty() {
            return Ok(());
        }
        if self.given.contains(&"database") {
            return Err(twice("database"));
        }
        self.set_escaped("database", database).map_err(|_| {
            Error::config("the path must be a database number, as in `/0`; options follow a `?`")
        })
    }

    pub(super) fn query(mut self, query: &str) -> Result<Self, Error> {
        // An unescaped `&` or `?` in a password makes what follows it look like an option.
        let mut may_be_secret = query.contains('@');
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            if !is_option(name) {
                return Err(unknown(Some(name).filter(|name| is_word(name) && !may_be_secret)));
            }
            self.set_escaped(name, value)?;
            may_be_secret |= name.to_ascii_lowercase().contains("pass");
        }
        Ok(self)
    }

    pub(super) fn set_escaped(&mut self, name: &str, value: &str) -> Result<(), Error> {
        self.set(name, &Vec::from_iter(percent_decode_str(value)))
    }

    /// Sets one of our options, or whichever of them another client's stands for.
    pub(super) fn set(&mut self, name: &str, value: &[u8]) -> Result<(), Error> {
        match (options::find(name), foreign::find(name)) {
            (None, Some(option)) => self.set_foreign(option, value),
            _ => self.set_own(name, value),
        }
    }

    pub(super) fn set_foreign(
        &mut self,
        option: foreign::Foreign,
        value: &[u8],
    ) -> Result<(), Error> {
        let own = foreign::translate(option, Raw(value))?;
        own.map_or(Ok(()), |(name, value)| self.set_own(name, &value))
    }

    fn set_own(&mut self, name: &str, value: &[u8]) -> Result<(), Error> {
        let (name, set) = options::find(name).ok_or_else(|| unknown(Some(name)))?;
        for (family, kind) in [("sentinel", Kind::Sentinel), ("ring", Kind::Ring)] {
            if name.starts_with(family) && self.scheme.kind != kind {
                return Err(Error::config(format!("`{name}` needs a redis+{family}:// URL")));
            }
        }
        let is_path_service = name == "sentinel_service" && self.service.is_some();
        if self.given.contains(&name) || is_path_service {
            return Err(twice(name));
        }
        self.given.push(name);
        set(self, Raw(value)).map_err(|what| Error::config(format!("`{name}` must be {what}")))
    }
}

fn twice(name: &str) -> Error {
    Error::config(format!("`{name}` is given twice"))
}

fn unknown(name: Option<&str>) -> Error {
    let known = options::names().collect::<Vec<_>>().join(", ");
    Error::config(match name.map(|name| (name, options::nearest(name))) {
        Some((name, Some(nearest))) => {
            format!(
                "`{name}` is not an option; the nearest is `{nearest}`, and the options are {known}"
            )
        }
        Some((name, None)) => format!("`{name}` is not an option; the options are {known}"),
        None => format!(
            "an option is unknown, or a password holds an `&` that should be written %26; the \
             options are {known}"
        ),
    })
}
