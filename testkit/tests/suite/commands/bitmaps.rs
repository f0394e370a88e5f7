use super::*;

#[test]
fn bits_are_set_counted_and_found() {
    everywhere(|c| {
        gives!(c.bitpos("b", true), None);
        c.set("b", b"\x00\xff").done().unwrap();
        gives!(c.setbit("b", 6, true), false);
        gives!(c.getbit("b", 6), true);
        gives!(c.bitcount("b"), 9);
        gives!(c.bitcount_with("b", BitRange::FromByte(1)), 8);
        gives!(c.bitcount_with("b", BitRange::Bits(6, 9)), 3);
        gives!(c.bitpos("b", true), Some(6));
        gives!(c.bitpos_with("b", false, BitRange::Bytes(1, -1)), None);
        gives!(c.bitpos_with("b", false, BitRange::FromByte(1)), Some(16));
    });
}

fn combine(c: &Client, operation: BitOp, keys: &[&str], expected: u8) {
    c.mset([("{b}1", [0b1100_u8]), ("{b}2", [0b1010])]).done().unwrap();
    gives!(c.bitop(operation, "{b}", keys), 1);
    gives!(c.get::<[u8; 1]>("{b}"), Some([expected]));
}

#[test]
fn bitmaps_are_combined() {
    let both = &["{b}1", "{b}2"];
    everywhere(|c| {
        combine(c, BitOp::And, both, 0b1000);
        combine(c, BitOp::Or, both, 0b1110);
        combine(c, BitOp::Xor, both, 0b0110);
        combine(c, BitOp::Not, &["{b}1"], !0b1100);
    });
    on(Redis82, |c| {
        combine(c, BitOp::Diff, both, 0b0100);
        combine(c, BitOp::Diff1, both, 0b0010);
        combine(c, BitOp::AndOr, both, 0b1000);
        combine(c, BitOp::One, both, 0b0110);
    });
}

#[test]
fn packed_integers_overflow_as_told() {
    everywhere(|c| {
        let field = BitField::unsigned(4).nth(1);
        let steps = BitFieldSteps::new()
            .set(field, 14)
            .overflow(Overflow::Fail)
            .incrby(field, 3)
            .overflow(Overflow::Wrap)
            .incrby(field, 3)
            .overflow(Overflow::Saturate)
            .incrby(field, 99)
            .get(field);
        gives!(c.bitfield("b", steps), [Some(0), None, Some(1), Some(15), Some(15)]);
        gives!(c.bitfield_ro("b", [BitField::signed(4).at(4), BitField::signed(8)]), [-1, 15]);
    });
}
