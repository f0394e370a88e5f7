//! The `SCAN` family as streams.

mod coverage;
mod keys;

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::{fmt, future::poll_fn, vec};

use futures_core::Stream;

use self::keys::KeyScan;
use super::BoxFuture;
use super::shared::Handle;
use crate::command::ScanOptions;
use crate::config::ReadFrom;
use crate::engine::Witness;
use crate::{Command, Error, FromValue, Value};

/// A server's own default of 10 would spend a long scan on round trips. This many take it well
/// under a millisecond.
const PAGE: u64 = 500;

/// The keys of a deployment, or the members of one key, fetched a page at a time.
///
/// Whatever is there from start to end is found, through migrations and failovers. It may be found
/// more than once. An item that is not a `T` fails alone; any other error ends the scan.
#[must_use = "a scan does nothing until it is read"]
pub struct Scan<T> {
    page: vec::IntoIter<Result<T, Error>>,
    source: Option<Source>,
    fetch: Option<BoxFuture<(Source, Page)>>,
    read: fn(Value) -> Vec<Result<T, Error>>,
}

/// `None` at the end.
type Page = Result<Option<Value>, Error>;

enum Source {
    Keys(Box<KeyScan>),
    Members(Box<MemberScan>),
}

impl<T: FromValue> Scan<T> {
    pub(super) fn keys(handle: Handle, options: ScanOptions) -> Self {
        Self::new(Source::Keys(Box::new(KeyScan::new(handle, options.or_count(PAGE)))), singly)
    }

    /// `start` is the command up to its cursor.
    pub(super) fn members(handle: Handle, start: Command, options: ScanOptions) -> Self {
        Self::new(MemberScan::source(handle, start, options), singly)
    }
}

impl<A: FromValue, B: FromValue> Scan<(A, B)> {
    pub(super) fn pairs(handle: Handle, start: Command, options: ScanOptions) -> Self {
        Self::new(MemberScan::source(handle, start, options), in_pairs)
    }
}

impl<T> Scan<T> {
    fn new(source: Source, read: fn(Value) -> Vec<Result<T, Error>>) -> Self {
        Self { page: Vec::new().into_iter(), source: Some(source), fetch: None, read }
    }

    /// The next item; `None` at the end.
    pub async fn next(&mut self) -> Option<Result<T, Error>> {
        poll_fn(|cx| Pin::new(&mut *self).poll_next(cx)).await
    }
}

impl<T> Unpin for Scan<T> {}

impl<T> Stream for Scan<T> {
    type Item = Result<T, Error>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        loop {
            if let Some(item) = self.page.next() {
                return Poll::Ready(Some(item));
            }
            if let Some(source) = self.source.take() {
                self.fetch = Some(Box::pin(source.page()));
            }
            let Some(fetch) = &mut self.fetch else { return Poll::Ready(None) };
            let (source, page) = ready!(fetch.as_mut().poll(cx));
            self.fetch = None;
            match page {
                Ok(Some(page)) => {
                    (self.page, self.source) = ((self.read)(page).into_iter(), Some(source))
                }
                Ok(None) => {}
                Err(error) => return Poll::Ready(Some(Err(error))),
            }
        }
    }
}

impl<T> fmt::Debug for Scan<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scan").finish_non_exhaustive()
    }
}

impl Source {
    async fn page(mut self) -> (Self, Result<Option<Value>, Error>) {
        let page = match &mut self {
            Self::Members(scan) => scan.page().await,
            Self::Keys(scan) => {
                let as_value =
                    |keys: Vec<_>| Value::Array(keys.into_iter().map(Value::Bulk).collect());
                scan.page().await.map(|keys| keys.map(as_value))
            }
        };
        (self, page)
    }
}

/// An item that cannot be read fails alone.
fn singly<T: FromValue>(page: Value) -> Vec<Result<T, Error>> {
    match Vec::<Value>::from_value(page) {
        Ok(items) => items.into_iter().map(T::from_value).collect(),
        Err(error) => vec![Err(error)],
    }
}

fn in_pairs<A: FromValue, B: FromValue>(page: Value) -> Vec<Result<(A, B), Error>> {
    match Vec::<(Value, Value)>::from_value(page) {
        Ok(pairs) => {
            pairs.into_iter().map(|(a, b)| Ok((A::from_value(a)?, B::from_value(b)?))).collect()
        }
        Err(error) => vec![Err(error)],
    }
}

struct MemberScan {
    handle: Handle,
    start: Command,
    options: ScanOptions,
    /// `None` at the end.
    cursor: Option<u64>,
    /// The server that the cursor came from. It means nothing to any other.
    issuer: Option<Witness>,
}

impl MemberScan {
    fn source(mut handle: Handle, start: Command, options: ScanOptions) -> Source {
        handle.options = handle.options.read_from(ReadFrom::Primary).bypass_cache(true);
        let options = options.or_count(PAGE);
        Source::Members(Box::new(Self { handle, start, options, cursor: Some(0), issuer: None }))
    }

    async fn page(&mut self) -> Result<Option<Value>, Error> {
        let Some(cursor) = self.cursor else { return Ok(None) };
        let (command, mut witness) = (self.options.append_to(self.start.clone().arg(cursor)), None);
        let reply = self.handle.caller().submit(command).witnessed(&mut witness).await;
        let (next, page) = reply.read(<(u64, Value)>::from_value)?;
        self.cursor = match cursor != 0 && witness != self.issuer {
            true => Some(0),
            false => (next != 0).then_some(next),
        };
        self.issuer = witness;
        Ok(Some(page))
    }
}
