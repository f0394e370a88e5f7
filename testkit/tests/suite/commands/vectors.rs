use super::*;

#[test]
fn vectors_are_stored_and_described() {
    on(Redis82, |c| {
        gives!(c.vinfo("v"), None);
        let options = VAddOptions::new().quantization(Quantization::None).links(8).effort(50);
        gives!(c.vadd_with("v", 'a', &[0.0, 2.0], options.clone().attributes("{}")), true);
        gives!(c.vrandmember::<char>("v"), Some('a'));
        gives!(c.vrandmember_count::<char>("v", Sample::Repeating(2)), ['a', 'a']);
        gives!(c.vadd_with("v", 'b', &[1.0, 0.0], options.in_background()), true);
        gives!(c.vcard("v"), 2);
        gives!(c.vdim("v"), 2);
        gives!(c.vemb("v", 'a'), Some(vec![0.0, 2.0]));
        gives!(c.vemb("v", 'x'), None);
        let raw = c.vemb_raw("v", 'a').done().unwrap().unwrap();
        assert_eq!(
            (&*raw.quantization, raw.data.len(), raw.norm, raw.range),
            ("f32", 8, 2.0, None)
        );
        assert_eq!(c.vlinks::<char>("v", 'a').done().unwrap().unwrap().concat()[0], ('b', 0.5));
        let info = c.vinfo("v").done().unwrap().unwrap();
        assert_eq!((info.len, info.dimensions, info.links, info.with_attributes), (2, 2, 8, 1));
        gives!(c.vgetattr::<String>("v", 'a'), some("{}"));
        gives!(c.vrem("v", 'a'), true);
        gives!(c.vismember("v", 'a'), false);
        gives!(c.key_type("v"), Some(KeyType::VectorSet));

        let small = VAddOptions::new().reduce(2).quantization(Quantization::Int8);
        gives!(c.vadd_with("w", 'a', &[1.0, 2.0, 3.0], small), true);
        gives!(c.vdim("w"), 2);
        assert!(c.vemb_raw("w", 'a').done().unwrap().unwrap().range.is_some());
        let signs = VAddOptions::new().quantization(Quantization::Binary);
        gives!(c.vadd_with("x", 'a', &[3.0, -2.0], signs), true);
        gives!(c.vemb("x", 'a'), Some(vec![1.0, -1.0]));
    });
}

#[test]
fn similar_vectors_are_found() {
    on(Redis82, |c| {
        for (element, vector) in [('a', [1.0, 0.0]), ('b', [0.0, 1.0]), ('c', [-1.0, 0.0])] {
            gives!(c.vadd("v", element, &vector), true);
        }
        gives!(c.vsetattr("v", 'b', Json(BTreeMap::from([("year", 1990)]))), true);
        let like_a = || VectorQuery::element('a');
        gives!(
            c.vsim::<char>("v", VectorQuery::vector(&[-1.0, 0.1]).count(2).effort(9)),
            ['c', 'b']
        );
        gives!(c.vsim::<char>("v", like_a().filter(".year > 1980").filter_effort(9)), ['b']);
        gives!(c.vsim::<char>("v", like_a().within(0.1).on_main_thread()), ['a']);
        gives!(c.vsim_withscores::<char>("v", like_a().exact().count(2)), [('a', 1.0), ('b', 0.5)]);
        let found = [('a', 1.0, None), ('b', 0.5, some(r#"{"year":1990}"#))];
        gives!(c.vsim_withattribs::<char, String>("v", like_a().count(2)), found);
    });
}
