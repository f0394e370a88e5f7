//! Sorted sets as indexes of places.

use alloc::vec::Vec;

use super::args::{Kept, Options, options, words};
use crate::{Command, Error, FromValue, ToArg, Value};

macro_rules! methods {
    () => {
        /// `GEOADD`: gives each member its position, adding those that are new. Gives how many are
        /// new.
        fn geoadd(
            self,
            key: impl ToArg,
            members: impl IntoIterator<Item = (impl ToArg, Position)>,
        ) -> Self::Output<u64> {
            self.geoadd_with(key, members, GeoAddOptions::new())
        }

        /// `GEOADD` on a condition, which is checked for each member.
        fn geoadd_with(
            self,
            key: impl ToArg,
            members: impl IntoIterator<Item = (impl ToArg, Position)>,
            options: GeoAddOptions,
        ) -> Self::Output<u64> {
            let add = |command: Command, (member, position)| command.with(position).arg(member);
            send(self, members.into_iter().fold(cmd("GEOADD").arg(key).with(options), add))
        }

        /// `GEOPOS`: the position of each of `members`, to within about a metre.
        fn geopos(
            self,
            key: impl ToArg,
            members: impl ToArgs,
        ) -> Self::Output<Vec<Option<Position>>> {
            send(self, cmd("GEOPOS").arg(key).args(members))
        }

        /// `GEODIST`: the distance between two members, or `None` if either is missing.
        fn geodist(
            self,
            key: impl ToArg,
            from: impl ToArg,
            to: impl ToArg,
            unit: Unit,
        ) -> Self::Output<Option<f64>> {
            send(self, cmd("GEODIST").arg(key).arg(from).arg(to).arg(unit))
        }

        /// `GEOHASH`: the eleven-character geohash of each of `members`.
        fn geohash(
            self,
            key: impl ToArg,
            members: impl ToArgs,
        ) -> Self::Output<Vec<Option<String>>> {
            send(self, cmd("GEOHASH").arg(key).args(members))
        }

        /// `GEOSEARCH`: the members that are in an area.
        #[doc(alias("georadius", "georadius_ro", "georadiusbymember", "georadiusbymember_ro"))]
        fn geosearch<V: FromValue>(
            self,
            key: impl ToArg,
            search: GeoSearch,
        ) -> Self::Output<Vec<V>> {
            send(self, cmd("GEOSEARCH").arg(key).with(search))
        }

        /// `GEOSEARCH … WITHDIST WITHHASH WITHCOORD`: the members that are in an area, and where
        /// they are.
        fn geosearch_details<V: FromValue>(
            self,
            key: impl ToArg,
            search: GeoSearch,
        ) -> Self::Output<Vec<GeoMatch<V>>> {
            send(
                self,
                cmd("GEOSEARCH").arg(key).with(search).args(["WITHDIST", "WITHHASH", "WITHCOORD"]),
            )
        }

        /// `GEOSEARCHSTORE`: replaces `destination` with an index of the members of `key` that are
        /// in an area. Gives how many there are.
        fn geosearchstore(
            self,
            destination: impl ToArg,
            key: impl ToArg,
            search: GeoSearch,
        ) -> Self::Output<u64> {
            send(self, cmd("GEOSEARCHSTORE").arg(destination).arg(key).with(search))
        }

        /// `GEOSEARCHSTORE … STOREDIST`: like [`geosearchstore`](Self::geosearchstore), but each
        /// member's score is its distance from the centre.
        fn geosearchstore_distances(
            self,
            destination: impl ToArg,
            key: impl ToArg,
            search: GeoSearch,
        ) -> Self::Output<u64> {
            send(
                self,
                cmd("GEOSEARCHSTORE").arg(destination).arg(key).with(search).arg("STOREDIST"),
            )
        }
    };
}
pub(super) use methods;

/// A point on the Earth.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Position {
    /// Degrees east, from -180 to 180.
    pub longitude: f64,
    /// Degrees north. Servers take from about -85.05 to 85.05.
    pub latitude: f64,
}

impl Position {
    /// The point at these coordinates. Longitude comes first, as it does for the server.
    pub const fn new(longitude: f64, latitude: f64) -> Self {
        Self { longitude, latitude }
    }
}

impl Options for Position {
    fn append(self, command: Command) -> Command {
        command.arg(self.longitude).arg(self.latitude)
    }
}

impl FromValue for Position {
    fn from_value(value: Value) -> Result<Self, Error> {
        FromValue::from_value(value).map(|(longitude, latitude)| Self { longitude, latitude })
    }
}

words! {
    /// A unit of distance.
    pub enum Unit {
        /// Metres.
        Meters = "M",
        /// Kilometres.
        Kilometers = "KM",
        /// Feet.
        Feet = "FT",
        /// Miles.
        Miles = "MI",
    }
}

options! {
    /// The options of [`geoadd_with`](super::Commands::geoadd_with).
    pub struct GeoAddOptions {
        presence: Option<&'static str>,
        count_changed: bool,
    }
    impl {
        /// Only adds new members (`NX`).
        fn if_absent() => presence = Some("NX");
        /// Only moves members that exist (`XX`).
        fn if_present() => presence = Some("XX");
        /// Counts members that moved along with those that are new (`CH`).
        fn count_changed() => count_changed = true;
    }
}

impl Options for GeoAddOptions {
    fn append(self, command: Command) -> Command {
        command.args(self.presence).flag("CH", self.count_changed)
    }
}

/// The centre of a [`GeoSearch`]. A [`Position`] converts to one.
#[derive(Clone, Debug)]
pub struct Center(Place);

#[derive(Clone, Debug)]
enum Place {
    Member(Kept),
    Position(Position),
}

impl Center {
    /// Wherever `member` is, in the index that is searched.
    pub fn member(member: impl ToArg) -> Self {
        Self(Place::Member(Kept::new(member)))
    }
}

impl From<Position> for Center {
    fn from(position: Position) -> Self {
        Self(Place::Position(position))
    }
}

impl Options for Center {
    fn append(self, command: Command) -> Command {
        match self.0 {
            Place::Member(member) => command.arg("FROMMEMBER").arg(member),
            Place::Position(position) => command.arg("FROMLONLAT").with(position),
        }
    }
}

/// An area to search, and which of its members to give.
#[derive(Clone, Debug)]
#[must_use]
pub struct GeoSearch {
    area: Area,
    order: Option<&'static str>,
    count: Option<u64>,
    any: bool,
}

#[derive(Clone, Debug)]
enum Area {
    Circle(Center, f64, Unit),
    Rectangle(Center, [f64; 2], Unit),
    Polygon(Vec<Position>),
}

impl GeoSearch {
    /// Within `radius` of `center` (`BYRADIUS`).
    pub fn circle(center: impl Into<Center>, radius: f64, unit: Unit) -> Self {
        Self::new(Area::Circle(center.into(), radius, unit))
    }

    /// Within a rectangle around `center`, whose width runs from east to west (`BYBOX`).
    pub fn rectangle(center: impl Into<Center>, width: f64, height: f64, unit: Unit) -> Self {
        Self::new(Area::Rectangle(center.into(), [width, height], unit))
    }

    /// Within the polygon that has these corners (`BYPOLYGON`). Needs Valkey 9.0.
    pub fn polygon(corners: impl IntoIterator<Item = Position>) -> Self {
        Self::new(Area::Polygon(corners.into_iter().collect()))
    }

    fn new(area: Area) -> Self {
        Self { area, order: None, count: None, any: false }
    }

    /// Sorts the members from the centre outwards (`ASC`).
    pub fn nearest_first(self) -> Self {
        Self { order: Some("ASC"), ..self }
    }

    /// Sorts the members from the edge inwards (`DESC`).
    pub fn farthest_first(self) -> Self {
        Self { order: Some("DESC"), ..self }
    }

    /// Gives only the first `count` members, which are the nearest unless sorted otherwise
    /// (`COUNT`).
    pub fn count(self, count: u64) -> Self {
        Self { count: Some(count), any: false, ..self }
    }

    /// Stops as soon as it has found any `count` members (`COUNT … ANY`).
    pub fn any(self, count: u64) -> Self {
        Self { count: Some(count), any: true, ..self }
    }
}

impl Options for GeoSearch {
    fn append(self, command: Command) -> Command {
        let command = match self.area {
            Area::Circle(center, radius, unit) => {
                command.with(center).arg("BYRADIUS").arg(radius).arg(unit)
            }
            Area::Rectangle(center, size, unit) => {
                command.with(center).arg("BYBOX").args(size).arg(unit)
            }
            Area::Polygon(corners) => {
                let command = command.arg("BYPOLYGON").arg(corners.len());
                corners.into_iter().fold(command, Command::with)
            }
        };
        command.args(self.order).option("COUNT", self.count).flag("ANY", self.any)
    }
}

/// A member that [`geosearch_details`](super::Commands::geosearch_details) found.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct GeoMatch<V> {
    /// The member.
    pub member: V,
    /// How far it is from the centre, in the search's unit.
    pub distance: f64,
    /// Its 52-bit geohash, which is its score in the sorted set.
    pub hash: u64,
    /// Where it is.
    pub position: Position,
}

impl<V: FromValue> FromValue for GeoMatch<V> {
    fn from_value(value: Value) -> Result<Self, Error> {
        let (member, distance, hash, position) = FromValue::from_value(value)?;
        Ok(Self { member, distance, hash, position })
    }
}
