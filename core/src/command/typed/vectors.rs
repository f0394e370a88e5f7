//! Vector sets, which Redis has from 8.0 on.

use alloc::{string::String, vec::Vec};

use bytes::Bytes;

use super::args::{Kept, Options, options, words};
use super::reply::{self, record};
use crate::{Command, Error, FromValue, ToArg, Value};

macro_rules! methods {
    () => {
        /// `VADD`: gives `element` its vector, adding it if it is new. Gives whether it is. Needs
        /// Redis 8.0, as do all the commands for vector sets.
        fn vadd(self, key: impl ToArg, element: impl ToArg, vector: &[f32]) -> Self::Output<bool> {
            self.vadd_with(key, element, vector, VAddOptions::new())
        }

        /// `VADD` with attributes, or with settings for the index.
        fn vadd_with(
            self,
            key: impl ToArg,
            element: impl ToArg,
            vector: &[f32],
            options: VAddOptions,
        ) -> Self::Output<bool> {
            send(
                self,
                options.before_element(cmd("VADD").arg(key), vector).arg(element).with(options),
            )
        }

        /// `VREM`: removes `element`. Gives whether it was in the set.
        fn vrem(self, key: impl ToArg, element: impl ToArg) -> Self::Output<bool> {
            send(self, cmd("VREM").arg(key).arg(element))
        }

        /// `VSIM`: the elements most like the query, best first.
        fn vsim<V: FromValue>(self, key: impl ToArg, query: VectorQuery) -> Self::Output<Vec<V>> {
            send(self, cmd("VSIM").arg(key).with(query))
        }

        /// `VSIM … WITHSCORES`: the elements most like the query, each with a score from 0
        /// (opposite) to 1 (alike).
        fn vsim_withscores<V: FromValue>(
            self,
            key: impl ToArg,
            query: VectorQuery,
        ) -> Self::Output<Vec<(V, f64)>> {
            send(self, cmd("VSIM").arg(key).with(query).arg("WITHSCORES"))
        }

        /// `VSIM … WITHSCORES WITHATTRIBS`: the elements most like the query, each with its score
        /// and its attributes, which are read as an `A`. Needs Redis 8.2.
        fn vsim_withattribs<V: FromValue, A: FromValue>(
            self,
            key: impl ToArg,
            query: VectorQuery,
        ) -> Self::Output<Vec<(V, f64, Option<A>)>> {
            self.dispatch(
                cmd("VSIM").arg(key).with(query).args(["WITHSCORES", "WITHATTRIBS"]),
                vectors::with_attributes,
            )
        }

        /// `VCARD`: how many elements the vector set has.
        fn vcard(self, key: impl ToArg) -> Self::Output<u64> {
            send(self, cmd("VCARD").arg(key))
        }

        /// `VDIM`: how many dimensions the vectors have. The set must exist.
        fn vdim(self, key: impl ToArg) -> Self::Output<u64> {
            send(self, cmd("VDIM").arg(key))
        }

        /// `VISMEMBER`: whether `element` is in the set.
        fn vismember(self, key: impl ToArg, element: impl ToArg) -> Self::Output<bool> {
            send(self, cmd("VISMEMBER").arg(key).arg(element))
        }

        /// `VEMB`: the vector of `element`, as nearly as the set's quantization has kept it.
        fn vemb(self, key: impl ToArg, element: impl ToArg) -> Self::Output<Option<Vec<f32>>> {
            // The server keeps `f32`s, and prints more digits than they have.
            self.dispatch(cmd("VEMB").arg(key).arg(element), |value| {
                let wide = Option::<Vec<f64>>::from_value(value)?;
                Ok(wide.map(|wide| wide.into_iter().map(|number| number as f32).collect()))
            })
        }

        /// `VEMB … RAW`: the vector of `element`, as the server stores it.
        fn vemb_raw(self, key: impl ToArg, element: impl ToArg) -> Self::Output<Option<RawVector>> {
            send(self, cmd("VEMB").arg(key).arg(element).arg("RAW"))
        }

        /// `VSETATTR`: sets the attributes of `element`, as JSON; an empty string removes them.
        /// Gives whether it is in the set.
        fn vsetattr(
            self,
            key: impl ToArg,
            element: impl ToArg,
            attributes: impl ToArg,
        ) -> Self::Output<bool> {
            send(self, cmd("VSETATTR").arg(key).arg(element).arg(attributes))
        }

        /// `VGETATTR`: the attributes of `element`, if it has any.
        fn vgetattr<A: FromValue>(
            self,
            key: impl ToArg,
            element: impl ToArg,
        ) -> Self::Output<Option<A>> {
            send(self, cmd("VGETATTR").arg(key).arg(element))
        }

        /// `VLINKS … WITHSCORES`: the neighbours of `element` in each layer of the index, with how
        /// like it they are.
        fn vlinks<V: FromValue>(
            self,
            key: impl ToArg,
            element: impl ToArg,
        ) -> Self::Output<Option<Vec<Vec<(V, f64)>>>> {
            send(self, cmd("VLINKS").arg(key).arg(element).arg("WITHSCORES"))
        }

        /// `VRANDMEMBER`: some element, or `None` if the set does not exist.
        fn vrandmember<V: FromValue>(self, key: impl ToArg) -> Self::Output<Option<V>> {
            send(self, cmd("VRANDMEMBER").arg(key))
        }

        /// `VRANDMEMBER`: several elements, chosen at random.
        fn vrandmember_count<V: FromValue>(
            self,
            key: impl ToArg,
            sample: Sample,
        ) -> Self::Output<Vec<V>> {
            send(self, cmd("VRANDMEMBER").arg(key).arg(sample))
        }

        /// `VINFO`: a summary of the vector set, if it exists.
        fn vinfo(self, key: impl ToArg) -> Self::Output<Option<VectorSetInfo>> {
            send(self, cmd("VINFO").arg(key))
        }
    };
}
pub(super) use methods;

/// A vector as `FP32` takes it.
fn packed(vector: &[f32]) -> Vec<u8> {
    vector.iter().flat_map(|number| number.to_le_bytes()).collect()
}

words! {
    /// How a vector set stores each number. Its first element decides.
    pub enum Quantization {
        /// Whole, as an `f32`.
        None = "NOQUANT",
        /// In eight bits. This is the default.
        Int8 = "Q8",
        /// As its sign alone.
        Binary = "BIN",
    }
}

options! {
    /// The options of [`vadd_with`](super::Commands::vadd_with).
    pub struct VAddOptions {
        reduce: Option<u32>,
        background: bool,
        quantization: Option<Quantization>,
        effort: Option<u32>,
        attributes: Option<Kept>,
        links: Option<u32>,
    }
    impl {
        /// Projects vectors down to this many dimensions (`REDUCE`).
        fn reduce(dimensions: u32) => reduce = Some(dimensions);
        /// Has the server look for neighbours on another thread (`CAS`).
        fn in_background() => background = true;
        /// Says how the set stores numbers.
        fn quantization(quantization: Quantization) => quantization = Some(quantization);
        /// How many candidates the server weighs in linking the element (`EF`).
        fn effort(candidates: u32) => effort = Some(candidates);
        /// Sets the element's attributes, as JSON (`SETATTR`).
        fn attributes(json: impl ToArg) => attributes = Some(Kept::new(json));
        /// How many neighbours each element may have (`M`).
        fn links(count: u32) => links = Some(count);
    }
}

impl VAddOptions {
    pub(super) fn before_element(&self, command: Command, vector: &[f32]) -> Command {
        command.option("REDUCE", self.reduce).arg("FP32").arg(packed(vector))
    }
}

impl Options for VAddOptions {
    fn append(self, command: Command) -> Command {
        command
            .flag("CAS", self.background)
            .args(self.quantization)
            .option("EF", self.effort)
            .option("SETATTR", self.attributes)
            .option("M", self.links)
    }
}

/// What [`vsim`](super::Commands::vsim) looks for, and how hard.
#[derive(Clone, Debug)]
#[must_use]
pub struct VectorQuery {
    like: (&'static str, Kept),
    count: Option<u64>,
    epsilon: Option<f64>,
    effort: Option<u32>,
    filter: Option<Kept>,
    filter_effort: Option<u32>,
    exact: bool,
    main_thread: bool,
}

impl VectorQuery {
    /// Elements like `vector`.
    pub fn vector(vector: &[f32]) -> Self {
        Self::new("FP32", Kept::new(packed(vector)))
    }

    /// Elements like one that is in the set, itself included.
    pub fn element(element: impl ToArg) -> Self {
        Self::new("ELE", Kept::new(element))
    }

    fn new(kind: &'static str, like: Kept) -> Self {
        Self {
            like: (kind, like),
            count: None,
            epsilon: None,
            effort: None,
            filter: None,
            filter_effort: None,
            exact: false,
            main_thread: false,
        }
    }

    /// Gives at most this many, instead of ten (`COUNT`).
    pub fn count(self, count: u64) -> Self {
        Self { count: Some(count), ..self }
    }

    /// Gives only those whose score is within `distance` of 1 (`EPSILON`).
    pub fn within(self, distance: f64) -> Self {
        Self { epsilon: Some(distance), ..self }
    }

    /// How many candidates the server weighs (`EF`).
    pub fn effort(self, candidates: u32) -> Self {
        Self { effort: Some(candidates), ..self }
    }

    /// Gives only those whose attributes satisfy `expression`, such as `.year > 1980` (`FILTER`).
    pub fn filter(self, expression: impl ToArg) -> Self {
        Self { filter: Some(Kept::new(expression)), ..self }
    }

    /// How many candidates the server tries against the filter (`FILTER-EF`).
    pub fn filter_effort(self, candidates: u32) -> Self {
        Self { filter_effort: Some(candidates), ..self }
    }

    /// Compares with every element instead of using the index (`TRUTH`).
    pub fn exact(self) -> Self {
        Self { exact: true, ..self }
    }

    /// Has the server search on its main thread (`NOTHREAD`).
    pub fn on_main_thread(self) -> Self {
        Self { main_thread: true, ..self }
    }
}

impl Options for VectorQuery {
    fn append(self, command: Command) -> Command {
        command
            .pairs([self.like])
            .option("COUNT", self.count)
            .option("EPSILON", self.epsilon)
            .option("EF", self.effort)
            .option("FILTER", self.filter)
            .option("FILTER-EF", self.filter_effort)
            .flag("TRUTH", self.exact)
            .flag("NOTHREAD", self.main_thread)
    }
}

/// RESP2 has flat triples, where RESP3 maps each element to a pair.
pub(super) fn with_attributes<V: FromValue, A: FromValue>(
    value: Value,
) -> Result<Vec<(V, f64, A)>, Error> {
    let Value::Map(_) = value else { return Vec::from_value(value) };
    let matches = Vec::from_value(value)?.into_iter();
    Ok(matches.map(|(element, (score, attributes))| (element, score, attributes)).collect())
}

/// The reply to [`vemb_raw`](super::Commands::vemb_raw).
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct RawVector {
    /// The server's name for the quantization, such as `int8`.
    pub quantization: String,
    /// The vector, scaled to length one and quantized.
    pub data: Bytes,
    /// Its length before it was scaled.
    pub norm: f64,
    /// For `int8`, the number that 127 stands for.
    pub range: Option<f64>,
}

impl FromValue for RawVector {
    fn from_value(value: Value) -> Result<Self, Error> {
        let (quantization, data, norm, range) = FromValue::from_value(reply::resized(value, 4))?;
        Ok(Self { quantization, data, norm, range })
    }
}

record! {
    /// The reply to [`vinfo`](super::Commands::vinfo).
    pub struct VectorSetInfo {
        /// How many elements it has.
        len: u64 = "size",
        /// How many dimensions its vectors have.
        dimensions: u64 = "vector-dim",
        /// The server's name for its quantization, such as `int8`.
        quantization: String = "quant-type",
        /// How many neighbours each element may have.
        links: u64 = "hnsw-m",
        /// The highest layer of its index.
        max_level: u64 = "max-level",
        /// How many of its elements have attributes.
        with_attributes: u64 = "attributes-count",
    }
}
