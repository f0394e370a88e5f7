use Unit::{Feet, Kilometers, Meters, Miles};

use super::*;

/// Three places on the equator, where a degree is about 111 km.
const PLACES: [(char, Position); 3] = [('a', east(10.0)), ('b', east(11.0)), ('c', east(13.0))];

const fn east(longitude: f64) -> Position {
    Position::new(longitude, 0.0)
}

#[test]
fn places_are_stored_and_measured() {
    everywhere(|c| {
        let new = GeoAddOptions::new;
        gives!(c.geoadd("g", PLACES), 3);
        gives!(c.geoadd_with("g", [('a', east(0.0))], new().if_absent().count_changed()), 0);
        let moved = [('c', Position::new(-5.6, 42.6)), ('x', east(0.0))];
        gives!(c.geoadd_with("g", moved, new().if_present().count_changed()), 1);
        let [Some(at), None] = c.geopos("g", ['c', 'x']).done().unwrap()[..] else { panic!() };
        assert!((at.longitude + 5.6).abs() < 1e-4 && (at.latitude - 42.6).abs() < 1e-4);
        let [Some(hash), None] = &c.geohash("g", ['c', 'x']).done().unwrap()[..] else { panic!() };
        assert!(hash.starts_with("ezs42"));
        for (unit, about) in
            [(Meters, 111_226.0), (Kilometers, 111.2), (Feet, 364_915.0), (Miles, 69.1)]
        {
            let distance = c.geodist("g", 'a', 'b', unit).done().unwrap().unwrap();
            assert!((distance / about - 1.0).abs() < 0.001, "{distance} {unit:?}");
        }
        gives!(c.geodist("g", 'a', 'x', Meters), None);
    });
}

#[test]
fn an_area_is_searched() {
    everywhere(|c| {
        c.geoadd("{g}", PLACES).done().unwrap();
        let near_b = |km| GeoSearch::circle(Center::member('b'), km, Kilometers);
        gives!(c.geosearch::<char>("{g}", near_b(150.0).nearest_first()), ['b', 'a']);
        gives!(c.geosearch::<char>("{g}", near_b(300.0).farthest_first().count(2)), ['c', 'a']);
        gives!(c.geosearch::<char>("{g}", near_b(1.0).any(5)), ['b']);
        let strip = GeoSearch::rectangle(east(12.1), 300.0, 10.0, Kilometers).nearest_first();
        gives!(c.geosearch::<char>("{g}", strip), ['c', 'b']);

        let found =
            c.geosearch_details::<char>("{g}", near_b(150.0).nearest_first()).done().unwrap();
        let a = &found[1];
        assert_eq!(
            (a.member, a.distance.round(), a.position.longitude.round()),
            ('a', 111.0, 10.0)
        );
        gives!(c.zscore("{g}", 'a'), Some(a.hash as f64));

        gives!(c.geosearchstore("{g}out", "{g}", near_b(150.0)), 2);
        gives!(c.zscore("{g}out", 'a'), Some(a.hash as f64));
        gives!(c.geosearchstore_distances("{g}out", "{g}", near_b(150.0)), 2);
        gives!(c.zscore("{g}out", 'b'), Some(0.0));
    });
}

#[test]
fn valkey_searches_a_polygon() {
    on(Valkey91, |c| {
        c.geoadd("g", PLACES).done().unwrap();
        let corners = [Position::new(10.5, 1.0), Position::new(10.5, -1.0), east(12.0)];
        gives!(c.geosearch::<char>("g", GeoSearch::polygon(corners)), ['b']);
    });
}
